"""CSV and its kin, with the delimiter and the header found by the names of the columns."""

import csv
import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import msgspec

from controller.errors import UsageError
from controller.sources.event_json import RejectedError
from controller.sources.files.lines import Lines
from controller.sources.files.rows import Rows
from controller.sources.files.tally import Tally
from controller.sources.files.values import parse_time
from policies.events import Event

MAX_TITLE_LINES = 50
# Each delimiter, with the decimal mark that goes with it.
_DELIMITERS = {",": ".", ";": ",", "\t": "", "|": ""}
_decode_times = msgspec.json.Decoder(list[float]).decode
_decode_sent = msgspec.json.Decoder(list[int | None]).decode
_decode_sizes = msgspec.json.Decoder(list[int]).decode


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    positions: dict[str, int]
    padded: bool  # as in "time, object": a space after a delimiter is no part of a name


def find_header(lines: Lines, rows: Rows) -> Header:
    """The first line that names every needed column."""
    best: tuple[int, str] = (0, f"{lines.label}, line 1: no header that names time, object, site and size")
    for number, line in enumerate(lines.peek(MAX_TITLE_LINES), 1):
        for delimiter in _DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                positions, lacking = rows.locate(cells), rows.lacking(cells)
            except csv.Error:
                continue
            except RejectedError as error:
                raise UsageError(f"{lines.label}, line {number}: {error}") from None
            if lacking is None:
                return Header(number, delimiter, cells, positions, f"{delimiter} " in line)
            if (score := 2 * len(positions) + (len(cells) > 2)) > best[0]:
                best = score, f"{lines.label}, line {number}: {lacking}"
    raise UsageError(best[1])


def read_delimited(lines: Lines, rows: Rows, tally: Tally) -> Iterator[list[Event]]:
    header = find_header(lines, rows)
    for _ in range(header.line):
        next(lines)
    while block := lines.take_block():
        events = _read_plain(block, header, rows)
        if events is None:
            lines.put_back(block)
            events = _read_rows(lines, header, rows, tally)
        else:
            lines.number += len(events)
        yield events


def _read_plain(block: str, header: Header, rows: Rows) -> list[Event] | None:
    """A block with no blank row or fault, by the column. This is several times faster than by the row."""
    count = block.count("\n")
    columns = _split_columns(block, header, count)
    if columns is None or "site" not in columns:
        return None
    if any(any(columns.get(field, ())) for field in ("version", "served_by", "via")):
        return None
    try:
        sent = _decode_sent(f"[{','.join([cell or 'null' for cell in columns.get('sent', ())])}]")
        sizes = _decode_sizes(f"[{','.join(columns['size'])}]")
        if ":" in columns["time"][0]:
            times = [parse_time(text, _DELIMITERS[header.delimiter]) for text in columns["time"]]
        else:
            times = _decode_times(f"[{','.join(columns['time'])}]")
    except (msgspec.MsgspecError, UnicodeError, RejectedError):
        return None
    if not len(times) == len(sizes) == count or len(sent) not in (0, count):  # a comma inside a number
        return None
    return rows.plain_events(times, columns["object"], columns["site"], sizes, columns.get("op"), sent)


def _split_columns(block: str, header: Header, count: int) -> dict[str, list[str]] | None:
    """None unless each of the `count` lines is one row, as wide as the header."""
    delimiter, width = header.delimiter, len(header.cells)
    if header.padded or '"' in block:
        try:
            table = list(_parse(io.StringIO(block, newline="\n"), header))
        except csv.Error:
            return None
        if len(table) != count or set(map(len, table)) != {width}:
            return None
        return {field: [row[at] for row in table] for field, at in header.positions.items()}
    # Each line end becomes a cell of its own, and must then lie in the last column.
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    cells.pop()
    if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\n") != count:
        return None
    return {field: cells[at :: width + 1] for field, at in header.positions.items()}


def _parse(lines: Iterable[str], header: Header) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=header.delimiter, skipinitialspace=header.padded, strict=True)


def _read_rows(lines: Lines, header: Header, rows: Rows, tally: Tally) -> list[Event]:
    reader = _parse(lines, header)
    events: list[Event] = []
    decimal_mark, width = _DELIMITERS[header.delimiter], len(header.cells)
    least = 1 + max(header.positions[field] for field in rows.required)
    while lines.in_block and len(events) < 10_000:
        number = lines.number + 1
        try:
            cells = next(reader)
        except csv.Error as error:
            problem = f"{lines.label}, line {number}: a quote is not closed, or text follows it ({error})"
            if lines.number > number:
                raise UsageError(problem) from None  # it swallowed other rows, which a skip would hide
            tally.bad_row(
                f"{lines.label}, line {number}", RejectedError("malformed", f"bad quoting ({error})")
            )
            continue
        try:
            if len(cells) != width and (len(cells) < least or "".join(cells[width:]).strip()):
                raise RejectedError("malformed", f"{len(cells)} cells, where the header has {width}")
            cells += [""] * (width - len(cells))
            events.append(
                rows.event({field: cells[at] for field, at in header.positions.items()}, decimal_mark)
            )
        except RejectedError as error:
            # Blank rows, and the header again where files were joined.
            if "".join(cells).strip() and cells != header.cells:
                tally.bad_row(f"{lines.label}, line {number}", error)
    return events
