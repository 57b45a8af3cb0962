"""Turns the messages of a topic into events. `formats` has the stores' logs, and `files` reads traces."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from controller.config.source import SourceSection
from controller.sources.demand import DemandFilter
from controller.sources.event_json import EventParser, RejectedError, check_length
from controller.sources.formats import FORMATS
from controller.sources.requests import Ignored, LoggedRequest
from policies.events import Event

# Returns None for a message that is no demand, and raises `RejectedError` for a bad one.
Parse = Callable[[bytes | None], Event | None]


class Parsers(NamedTuple):
    one: Parse
    # The same events for many messages at less cost, or None unless each is an event of the usual shape.
    usual: Callable[[list[bytes | None]], list[Event] | None]


def make_parser(source: SourceSection, sites: Iterable[str]) -> Parse:
    """The parser of the controller and the audit. Its result depends on the message alone, so they agree."""
    return make_parsers(source, sites).one


def make_parsers(source: SourceSection, sites: Iterable[str]) -> Parsers:
    sites = list(sites)
    events = EventParser(sites)
    if source.format == "dynrep":
        return Parsers(events.parse, events.parse_usual)
    parser = MessageParser(source, events, DemandFilter(source, sites, live=True))
    return Parsers(parser.parse, lambda _: None)


class MessageParser:
    """Reads a topic of log records. Agents, `import` and `publish` send dynrep's own events to it too."""

    def __init__(self, source: SourceSection, events: EventParser, demand: DemandFilter) -> None:
        self._format = FORMATS[source.format]
        self._events = events
        self._demand = demand

    def parse(self, message: bytes | None) -> Event | None:
        text = check_length(message).decode("utf-8-sig", "surrogateescape").strip()
        if not text.startswith("{"):
            return self._parse_log(text)
        if not self._format.recognises(text):
            return self._events.parse(message)
        try:
            return self._events.parse(message)  # an event whose names only look like the log's keys
        except RejectedError:
            return self._parse_log(text)

    def _parse_log(self, text: str) -> Event | None:
        entries = self._format.parse(text)
        requests = [entry for entry in entries if isinstance(entry, LoggedRequest)]
        if len(requests) > 1:  # the catalog and the audit know an event by its offset
            raise RejectedError("malformed", f"holds {len(requests)} requests; send one per message")
        if requests:
            return self._demand.event(requests[0])
        return self._demand.event(entries[0] if entries else Ignored.OTHER_OPERATION)
