"""Files of JSON objects and of log lines."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from controller.sources.event_json import RejectedError, parse_json
from controller.sources.files.columns import Layout
from controller.sources.files.lines import MAX_LINE_CHARS, Lines
from controller.sources.files.recording import is_recorded
from controller.sources.files.rows import PLAIN_JSON_KEYS, SAMPLE_ROWS, Rows
from controller.sources.files.tally import Tally
from controller.sources.formats.fields import parse_document
from policies.events import Event

BATCH_EVENTS = 4096
# `record` puts this first, and the raw message, which may pass the limit on an event's size, last.
_REJECTED = re.compile(r'\{"format":1,"partition":\d+,"offset":\d+,"rejected":"(\w+)"')
_OPEN_LIST = re.compile(r'\{\s*"[Rr]ecords"\s*:\s*\[\s*\{?')
_CLOSED_LIST = re.compile(r"\]\s*\}\s*$")


def read_documents(lines: Lines, parse: Callable[[str], list[Event]], tally: Tally) -> Iterator[list[Event]]:
    """Gives `parse` each line, or each JSON object that is laid out over many lines."""
    events: list[Event] = []
    for line in lines:
        number = lines.number
        text = line.strip()
        if not text:
            continue
        if text == "{" or (text[-1] in "[{" and _OPEN_LIST.fullmatch(text)):
            text = _indented(text, lines)
        try:
            events += parse(text)
        except RejectedError as error:
            place = f"{lines.label}, line {number}"
            joined = _split_joined(text)
            if len(joined) < 2:
                tally.bad_row(place, error)
            else:
                events += _parse_each(joined, parse, place, tally)
        if len(events) >= BATCH_EVENTS:
            yield events
            events = []
    yield events


def _split_joined(text: str) -> list[str]:
    """The JSON objects of a line that holds nothing else. `cat` and Firehose join files with no line end."""
    documents = []
    start = 0
    while text.startswith("{", start):
        try:
            _, end = json.JSONDecoder().raw_decode(text, start)
        except (ValueError, RecursionError):
            return []
        documents.append(text[start:end])
        start = end
    return documents if start == len(text) else []


def _parse_each(
    documents: list[str], parse: Callable[[str], list[Event]], place: str, tally: Tally
) -> Iterator[Event]:
    for document in documents:
        try:
            yield from parse(document)
        except RejectedError as error:
            tally.bad_row(place, error)


def _indented(first: str, lines: Lines) -> str:
    """The whole object. It ends with a brace in the first column, or with the list that `first` opens."""
    parts = [first]
    length = 0
    for line in lines:
        parts.append(line)
        length += len(line)
        is_last = line.startswith("}") if first == "{" else _CLOSED_LIST.search("".join(parts[-2:])[-80:])
        if length > MAX_LINE_CHARS or (is_last and (first == "{" or _is_json("".join(parts)))):
            break
    return "".join(parts)


def _is_json(text: str) -> bool:
    try:
        parse_document(text)
    except RejectedError:
        return False
    return True


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Gives nested values names such as `request.uri`."""
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


class JsonRows:
    """Reads JSON objects as the rows of a table. A recording's lines are such rows too."""

    def __init__(self, lines: Lines, partitions: Mapping[str, str], rows: Rows, tally: Tally) -> None:
        self._lines = lines
        self._partitions = partitions
        self._rows = rows
        self._tally = tally
        self._may_be_plain = not partitions and not rows.columns.are_named
        self._layout = lru_cache(maxsize=64)(self._find_layout)

    def parse(self, text: str) -> list[Event]:
        if self._may_be_plain and (event := self._rows.plain_json_event(text)):
            return [event]
        if rejected := _REJECTED.match(text):
            return self._reject(rejected[1])
        fields = parse_json(text)
        self._may_be_plain &= isinstance(fields, dict) and fields.keys() <= PLAIN_JSON_KEYS
        if not isinstance(fields, dict):
            raise RejectedError("malformed", "not a JSON object")
        if "format" in fields and is_recorded(fields, self._place):
            if "rejected" in fields:
                return self._reject(fields["rejected"])
            self._tally.served_remotely |= fields.get("served_remotely") is True
        if self._rows.columns.are_nested:
            fields = dict(_flattened(fields))
        keys = tuple(fields)
        values = list(fields.values())
        layout = self._layout(keys)
        if self._lines.number <= SAMPLE_ROWS:
            self._rows.look_for_ops(keys, values, layout)
        event = self._rows.event(values, layout)
        return [] if event is None else [event]

    @property
    def _place(self) -> str:
        return f"{self._lines.label}, line {self._lines.number}"

    def _find_layout(self, keys: tuple[str, ...]) -> Layout:
        layout = self._rows.layout(keys, self._partitions)
        if not {"time", "object"} <= {*layout.positions, *layout.constants}:
            lacking = self._rows.columns.lacking(self._rows.with_partitions(keys, self._partitions))
            raise RejectedError("malformed", lacking or "")
        self._rows.look_at_headers(keys, layout)
        return layout

    def _reject(self, reason: object) -> list[Event]:
        error = RejectedError("malformed", f"was rejected as {reason!r:.40} when it was recorded")
        self._tally.reject(self._place, error)
        return []
