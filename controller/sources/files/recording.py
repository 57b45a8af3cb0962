"""The lines that `dynrep record` writes: an event with its place in the topic, or a rejected message."""

from base64 import b64encode
from typing import Any

import msgspec

from controller.errors import UsageError
from controller.sources.event_json import RejectedError, TraceEvent
from policies.events import Event

# Format 2 added fields that change a price. A line without them is still marked 1, so that an older dynrep
# reads what it can price rightly, and refuses the rest.
FORMAT = 2
_FIELDS_OF_FORMAT_2 = {"sent", "served_by", "via"}


def event_fields(event: Event, served_remotely: bool = False) -> dict[str, Any]:
    """An event as it is written in JSON, without its defaults. `served_remotely` marks one from a log."""
    fields = {"time": event.time, "object": event.object, "site": event.site, "size": event.size}
    if event.op != "read":
        fields["op"] = event.op
    if isinstance(event, TraceEvent) and event.replay_only:
        fields["op"] = "replay_delete"
    for key in ("version", "sent", "served_by", "via"):
        if (value := getattr(event, key)) is not None:
            fields[key] = value
    if served_remotely:
        fields["served_remotely"] = True
    return fields


def recorded_line(record: Any, outcome: Event | RejectedError, served_remotely: bool) -> bytes:
    fields: dict[str, Any] = {"format": 1, "partition": record.partition, "offset": record.offset}
    if isinstance(outcome, RejectedError):
        raw = None if record.value is None else b64encode(record.value).decode()
        fields |= {"rejected": outcome.reason, "detail": str(outcome), "raw": raw}
    else:
        fields |= event_fields(outcome, served_remotely)
        if fields.keys() & _FIELDS_OF_FORMAT_2 or isinstance(outcome, TraceEvent):
            fields["format"] = 2
    return msgspec.json.encode(fields) + b"\n"


def is_recorded(fields: dict[str, Any], place: str) -> bool:
    """Whether a line is a recording's. In other files `format` is just another column."""
    version = fields.get("format")
    if type(version) is not int or "partition" not in fields or "offset" not in fields:
        return False
    if version > FORMAT:
        raise UsageError(f"{place}: recorded in format {version} by a newer dynrep; this one reads {FORMAT}")
    return True
