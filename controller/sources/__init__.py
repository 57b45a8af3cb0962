"""Turns the messages of each supported format into events."""

from collections.abc import Callable, Iterable

from controller.config.source import SourceSection
from controller.sources.event_json import EventParser, RejectedError, check_length
from controller.sources.ibm import parse_ibm
from controller.sources.minio import parse_minio
from controller.sources.requests import Request, Requests
from controller.sources.s3 import parse_s3
from policies.events import Event

# Returns None for a message that is no demand, and raises `RejectedError` for a bad one.
Parse = Callable[[bytes | None], Event | None]

LOG_PARSERS: dict[str, Callable[[str], Request | None]] = {
    "minio": parse_minio,
    "s3": parse_s3,
    "ibm": parse_ibm,
}


def make_parser(source: SourceSection, sites: Iterable[str]) -> Parse:
    """The result depends on the message alone, so the controller, the audit and a replay agree."""
    sites = list(sites)
    parse_event = EventParser(sites).parse
    if source.format == "dynrep":
        return parse_event
    parse_log, requests = LOG_PARSERS[source.format], Requests(source, sites)

    def parse(message: bytes | None) -> Event | None:
        # Agents, `import` and `publish` send dynrep's own events to the same topic.
        text = check_length(message).decode("utf-8-sig", "surrogateescape").strip()
        if text.startswith("{") and (source.format != "minio" or '"Records"' not in text):
            return parse_event(message)
        try:
            request = parse_log(text)
        except RejectedError as error:
            if not text.startswith("{"):
                raise
            try:
                return parse_event(message)  # of an object named Records
            except RejectedError:
                raise error from None
        return requests.event(request)

    return parse
