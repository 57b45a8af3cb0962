"""CSV and its kin, with the delimiter and the header found by the names of the columns."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

import msgspec

from controller.errors import UsageError
from controller.sources.event_json import RejectedError
from controller.sources.files.columns import Layout
from controller.sources.files.lines import Lines
from controller.sources.files.rows import SAMPLE_ROWS, Rows
from controller.sources.files.tally import Tally
from controller.sources.files.values import parse_time
from policies.events import Event

MAX_TITLE_LINES = 50
BATCH_ROWS = 10_000
_DECIMAL_MARKS = {",": ".", ";": ",", "\t": "", "|": ""}  # by the delimiter that each goes with
_PLAIN_FIELDS = {"time", "object", "site", "size"}
_CLOSER_LOOK_FIELDS = ("version", "served_by", "via", "status", "error_code", "cache_status")
_decode_times = msgspec.json.Decoder(list[float]).decode
_decode_sizes = msgspec.json.Decoder(list[int]).decode
_decode_sent = msgspec.json.Decoder(list[int | None]).decode


class NoHeaderError(UsageError):
    """A file is no table of events, and was not recognised as anything else."""


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    layout: Layout
    padded: bool  # as in "time, object": a space after a delimiter is no part of a name


def read_delimited(
    lines: Lines, partitions: Mapping[str, str], rows: Rows, tally: Tally
) -> Iterator[list[Event]]:
    header = _find_header(lines, partitions, rows)
    for _ in range(header.line):
        next(lines)
    rows.look_at_headers(header.cells, header.layout)
    if len(header.cells) > len(header.layout.positions):
        with suppress(csv.Error):  # reported below, with its line
            for cells in _parse(lines.peek(SAMPLE_ROWS), header):
                rows.look_for_ops(header.cells, cells, header.layout)
    while block := lines.take_block():
        events = _read_plain(block, header, rows)
        if events is None:
            lines.put_back(block)
            events = _read_rows(lines, header, rows, tally)
        else:
            lines.number += len(events)
        yield events


def _find_header(lines: Lines, partitions: Mapping[str, str], rows: Rows) -> Header:
    """The first line that names every needed column. The error is about the line that came closest."""
    best_score = 0
    problem = "line 1: no header that names time, object, site and size, and no known log; see --format"
    for number, line in enumerate(lines.peek(MAX_TITLE_LINES), 1):
        for delimiter, decimal_mark in _DECIMAL_MARKS.items():
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                layout = rows.layout(cells, partitions, decimal_mark)
                lacking = rows.columns.lacking(rows.with_partitions(cells, partitions))
            except csv.Error:
                continue
            except RejectedError as error:
                raise UsageError(f"{lines.label}, line {number}: {error}") from None
            if lacking is None:
                return Header(number, delimiter, cells, layout, padded=f"{delimiter} " in line)
            score = 2 * len(layout.positions) + (len(cells) > 2)
            if score > best_score:
                best_score = score
                problem = f"line {number}: {lacking}"
    raise NoHeaderError(f"{lines.label}, {problem}")


def _read_plain(block: str, header: Header, rows: Rows) -> list[Event] | None:
    """A block with no blank row or fault, by the column. This is several times faster than by the row."""
    count = block.count("\n")
    columns = _split_columns(block, header, count)
    if columns is None:
        return None
    columns |= {field: [value] * count for field, value in header.layout.constants.items()}
    if not columns.keys() >= _PLAIN_FIELDS or header.layout.size_is_sent:
        return None
    if any(any(columns.get(field, ())) for field in _CLOSER_LOOK_FIELDS):
        return None
    if header.layout.guessed_op_column is not None and "delete" in columns["op"]:
        return None
    try:
        sizes = _decode_sizes(f"[{','.join(columns['size'])}]")
        sent = _decode_sent(f"[{','.join([cell or 'null' for cell in columns.get('sent', ())])}]")
        if ":" in columns["time"][0]:
            times = [parse_time(text, header.layout.decimal_mark) for text in columns["time"]]
        else:
            times = _decode_times(f"[{','.join(columns['time'])}]")
    except (msgspec.MsgspecError, UnicodeError, RejectedError):
        return None
    if not len(times) == len(sizes) == count or len(sent) not in (0, count):  # a comma inside a number
        return None
    return rows.plain_events(times, columns["object"], columns["site"], sizes, columns.get("op"), sent)


def _split_columns(block: str, header: Header, count: int) -> dict[str, list[str]] | None:
    """None unless each of the `count` lines is one row, as wide as the header."""
    delimiter = header.delimiter
    width = len(header.cells)
    positions = header.layout.positions
    if header.padded or '"' in block:
        try:
            table = list(_parse(io.StringIO(block, newline="\n"), header))
        except csv.Error:
            return None
        if len(table) != count or set(map(len, table)) != {width}:
            return None
        return {field: [row[at] for row in table] for field, at in positions.items()}
    # Each line end becomes a cell of its own, and must then lie in the last column.
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    cells.pop()
    if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\n") != count:
        return None
    return {field: cells[at :: width + 1] for field, at in positions.items()}


def _parse(lines: Iterable[str], header: Header, escape: str | None = None) -> Iterator[list[str]]:
    return csv.reader(
        lines, delimiter=header.delimiter, skipinitialspace=header.padded, escapechar=escape, strict=True
    )


def _read_rows(lines: Lines, header: Header, rows: Rows, tally: Tally) -> list[Event]:
    reader = _parse(lines, header)
    events: list[Event] = []
    width = len(header.cells)
    positions = header.layout.positions
    least_width = 1 + max((positions.get(field, 0) for field in rows.columns.required(positions)), default=0)
    while lines.in_block and len(events) < BATCH_ROWS:
        number = lines.number + 1
        place = f"{lines.label}, line {number}"
        try:
            cells = _backslashed_row(lines, header) or next(reader)
        except csv.Error as error:
            if lines.number > number:  # it swallowed other rows, which a skip would hide
                raise UsageError(f"{place}: a quote is not closed, or text follows it ({error})") from None
            tally.bad_row(place, RejectedError("malformed", f"bad quoting ({error})"))
            continue
        # Blank rows, and the header again where files were joined.
        if not "".join(cells).strip() or cells == header.cells:
            continue
        try:
            if len(cells) < least_width or "".join(cells[width:]).strip():
                raise RejectedError("malformed", f"{len(cells)} cells, where the header has {width}")
            event = rows.event(cells + [""] * (width - len(cells)), header.layout)
        except RejectedError as error:
            tally.bad_row(place, error)
            continue
        if event is not None:
            events.append(event)
    return events


def _backslashed_row(lines: Lines, header: Header) -> list[str] | None:
    """Takes the next line if it is a row only when its quotes are escaped as Spark does, with a backslash."""
    [line] = lines.peek(1)
    if '\\"' not in line or _whole_row(line, header, escape=None):
        return None
    cells = _whole_row(line, header, escape="\\")
    if cells:
        next(lines)
    return cells


def _whole_row(line: str, header: Header, escape: str | None) -> list[str] | None:
    try:
        cells = next(_parse([line], header, escape))
    except csv.Error:
        return None
    return cells if len(cells) == len(header.cells) else None
