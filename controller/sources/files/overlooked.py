"""Warns of a table's columns that no field uses, or that may be misread, where that would change a price."""

import re
from collections.abc import Sequence
from typing import Any

from controller.sources.files.columns import Columns, Layout
from controller.sources.files.operations import TELLING_WORDS
from controller.sources.files.tally import Tally

_UNIT = re.compile(r"(?<![a-z])([kmgt]i?b|(?:kilo|mega|giga|tera)bytes)(?![a-z])")
_PART_OF_A_READ = re.compile(r"^bytes$|(?<![a-z])range(?![a-z])|^length$")
_REPEATS = re.compile(r"^(count|hits|requests|reads|downloads|(request|read|download)_?count)$")


def look_at_headers(headers: Sequence[str], layout: Layout, columns: Columns, tally: Tally) -> None:
    may_lack_sent = "sent" not in layout.positions and not layout.size_is_sent and not columns.has_no("sent")
    for at, header in enumerate(headers):
        name = header.strip().casefold()
        if at == layout.positions.get("size") and (unit := _UNIT.search(name)):
            tally.assume(
                f"Read the column {header[:80]!r} as bytes, though its name says {unit[1].upper()}."
                " Convert it to bytes.",
                doubt="sizes in an unknown unit",
            )
        if at in layout.positions.values():
            continue
        if may_lack_sent and _PART_OF_A_READ.search(name):
            tally.assume(
                f"Took every read for a whole object, though the column {header[:80]!r} may say otherwise."
                " Name the column of the bytes sent with --column sent=NAME, or none with --column sent=.",
                doubt="reads that may be ranges",
            )
        if _REPEATS.match(name):
            tally.assume(f"Took each row for one request, whatever its {header[:80]!r} says.")


def look_for_ops(
    headers: Sequence[str], values: Sequence[Any], layout: Layout, columns: Columns, tally: Tally
) -> None:
    """Warns if a table has no column of operations, and this row seems to hold one all the same."""
    if "op" in layout.positions or "op" in layout.constants or columns.has_no("op"):
        return
    for at, (header, value) in enumerate(zip(headers, values, strict=False)):
        is_telling = isinstance(value, str) and value.strip().lower() in TELLING_WORDS
        if is_telling and at not in layout.positions.values():
            tally.assume(
                f"Took every row for a read, though the column {header[:80]!r} seems to hold writes or"
                " deletes. If it does, name it with --column op=NAME; if not, give --column op=.",
                doubt="rows that may not be reads",
            )
