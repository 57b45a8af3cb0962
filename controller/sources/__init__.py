"""Turns the messages of each supported format into events."""

from collections.abc import Callable, Iterable

from controller.config.source import SourceSection
from controller.event_json import EventParser
from policies.events import Event

# Returns None for a message that is no demand, and raises `RejectedError` for a bad one.
Parse = Callable[[bytes | None], Event | None]


def make_parser(source: SourceSection, sites: Iterable[str]) -> Parse:
    """The result depends on the message alone, so the controller, the audit and a replay agree."""
    return EventParser(sites).parse
