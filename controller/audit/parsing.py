"""Reads a partition's records as the controller did, even one from before real bills.

Such a controller knew nothing of `sent`, `served_by` and `via`, so they are left out. It also read logs with
other parsers, which took a few records that today's ignore, and the other way round. That shows in the count
of events at the next checkpoint. The one difference that would not show is caught here.
"""

from functools import partial

import msgspec
from msgspec.structs import replace

from controller.audit.position import Position, TrailLostError
from controller.config.source import SourceSection
from controller.core.state import terms_from_json
from controller.sources import Parse, make_parser
from offline_audit.journal import has_real_bills
from policies.events import Event

_NEWER_KEYS = ("sent", "served_by", "via")
_decode_keys = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def parser_at(position: Position) -> Parse:
    """The parser for the records at `position`, until the terms or the source change."""
    source = SourceSection.model_validate_json(position.source)
    parse = make_parser(source, terms_from_json(position.terms).prices.sites)
    if has_real_bills(position.terms):
        return parse
    if source.format == "dynrep":
        return partial(_parse_older_event, parse)
    return partial(_parse_older_log, parse, position)


def _parse_older_event(parse: Parse, message: bytes | None) -> Event | None:
    # Removed before parsing, because a bad value in one of them was no reason to reject an event.
    if message and any(f'"{key}"'.encode() in message for key in _NEWER_KEYS):
        try:
            keys = _decode_keys(message)
        except ValueError:
            return _without_newer_fields(parse(message))
        message = msgspec.json.encode({key: value for key, value in keys.items() if key not in _NEWER_KEYS})
    return parse(message)


def _parse_older_log(parse: Parse, position: Position, message: bytes | None) -> Event | None:
    position.doubtful = True
    event = parse(message)
    if event is not None and event.op == "delete" and " " in event.object:
        detail = "an older controller may have read a plus where a logged delete now has a space"
        raise TrailLostError("upgraded", detail)
    return _without_newer_fields(event)


def _without_newer_fields(event: Event | None) -> Event | None:
    return None if event is None else replace(event, sent=None, served_by=None, via=None)
