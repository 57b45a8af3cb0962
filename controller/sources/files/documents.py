"""Files of JSON objects and of log lines."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache

from controller.sources.event_json import MAX_EVENT_BYTES, RejectedError, parse_json
from controller.sources.files.lines import Lines
from controller.sources.files.recording import is_recorded
from controller.sources.files.rows import Rows
from controller.sources.files.tally import Tally
from policies.events import Event

BATCH_EVENTS = 4096
# `record` puts this first, and the raw message, which may pass the limit on an event's size, last.
_REJECTED = re.compile(r'\{"format":1,"partition":\d+,"offset":\d+,"rejected":"(\w+)"')


def read_documents(lines: Lines, parse: Callable[[str], list[Event]], tally: Tally) -> Iterator[list[Event]]:
    events: list[Event] = []
    for line in lines:
        number, text = lines.number, line.strip()
        if not text:
            continue
        if text == "{":
            text = _indented(lines)
        try:
            events += parse(text)
        except RejectedError as error:
            tally.bad_row(f"{lines.label}, line {number}", error)
            continue
        if len(events) >= BATCH_EVENTS:
            yield events
            events = []
    yield events


def _indented(lines: Lines) -> str:
    """The rest of an object that is laid out over many lines, up to the brace in the first column."""
    text = "{"
    for line in lines:
        text += line
        if line.startswith("}") or len(text) > MAX_EVENT_BYTES:
            break
    return text


def json_parser(lines: Lines, rows: Rows, tally: Tally) -> Callable[[str], list[Event]]:
    """For dynrep's own events, with the leeway of a table's rows."""

    @lru_cache(maxsize=64)
    def keys_of(keys: tuple[str, ...]) -> dict[str, str]:
        found = rows.locate(keys)
        if "time" not in found or "object" not in found:
            raise RejectedError("malformed", rows.lacking(keys) or "")
        return {field: keys[position] for field, position in found.items()}

    def parse(text: str) -> list[Event]:
        if rejected := _REJECTED.match(text):
            return reject(rejected[1])
        fields = parse_json(text)
        if not isinstance(fields, dict):
            raise RejectedError("malformed", "not a JSON object")
        if "format" in fields and is_recorded(fields, f"{lines.label}, line {lines.number}"):
            if "rejected" in fields:
                return reject(fields["rejected"])
            tally.served_remotely |= fields.get("served_remotely") is True
        return [rows.event({field: fields[key] for field, key in keys_of(tuple(fields)).items()})]

    def reject(reason: object) -> list[Event]:
        error = RejectedError("malformed", f"was rejected as {reason!r:.40} when it was recorded")
        tally.reject(f"{lines.label}, line {lines.number}", error)
        return []

    return parse
