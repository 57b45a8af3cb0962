"""CSV and its kin, with the delimiter and the header found by the names of the columns."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec

from controller.errors import UsageError
from controller.event_json import RejectedError
from controller.traces.lines import Lines
from controller.traces.rows import Rows
from controller.traces.tally import Tally
from policies.events import Event

MAX_TITLE_LINES = 50
# Each delimiter, with the decimal mark that goes with it.
_DELIMITERS = {",": ".", ";": ",", "\t": "", "|": ""}
_decode_times = msgspec.json.Decoder(list[float]).decode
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
    """A block with no quote, blank or fault, by the column. This is several times faster than by the row."""
    delimiter, positions, width = header.delimiter, header.positions, len(header.cells) + 1
    if header.padded or '"' in block or "site" not in positions or "version" in positions:
        return None
    count = block.count("\n")
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    cells.pop()
    if len(cells) != count * width or cells[width - 1 :: width].count("\n") != count:
        return None
    columns = {field: cells[position::width] for field, position in positions.items()}
    try:
        times = _decode_times(f"[{','.join(columns['time'])}]")
        sizes = _decode_sizes(f"[{','.join(columns['size'])}]")
    except (msgspec.MsgspecError, UnicodeError):
        return None
    if not len(times) == len(sizes) == count:  # a decimal comma
        return None
    return rows.plain_events(times, columns["object"], columns["site"], sizes, columns.get("op"))


def _read_rows(lines: Lines, header: Header, rows: Rows, tally: Tally) -> list[Event]:
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=header.padded, strict=True)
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
