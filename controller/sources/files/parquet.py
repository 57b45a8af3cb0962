"""Parquet files, a batch at a time."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from typing import IO, Any

from controller.errors import UsageError
from controller.sources.event_json import RejectedError
from controller.sources.files.listing import TraceFile
from controller.sources.files.opening import Content
from controller.sources.files.rows import SAMPLE_ROWS, Rows
from controller.sources.files.tally import Tally
from policies.events import Event

BATCH_ROWS = 8192
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_parquet(file: TraceFile, content: Content, rows: Rows, tally: Tally) -> Iterator[list[Event]]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UsageError(f"{file.label} is a Parquet file; install dynrep with its `parquet` extra") from None
    with ExitStack() as stack:
        try:
            table = pyarrow.parquet.ParquetFile(_seekable(content, stack))
            yield from _read_table(table, file, rows, tally)
        except (pyarrow.ArrowException, RejectedError, ValueError, OverflowError) as error:
            raise UsageError(f"{file.label} cannot be read as Parquet: {error}") from None


def _read_table(table: Any, file: TraceFile, rows: Rows, tally: Tally) -> Iterator[list[Event]]:
    headers = table.schema_arrow.names
    partitions = file.partitions()
    if lacking := rows.columns.lacking(rows.with_partitions(headers, partitions)):
        raise UsageError(f"{file.label}: {lacking}")
    # Only the columns in use are read, so the positions are found again among those.
    whole_layout = rows.layout(headers, partitions)
    rows.look_at_headers(headers, whole_layout)
    wanted = list(dict.fromkeys(headers[at] for at in whole_layout.positions.values()))
    layout = rows.layout(wanted, partitions)
    others = [
        column.name for column in table.schema_arrow if _is_text(column.type) and column.name not in wanted
    ]
    if others and "op" not in layout.positions:
        for sample in islice(table.iter_batches(SAMPLE_ROWS, columns=others), 1):
            for row in sample.to_pylist():
                rows.look_for_ops([*wanted, *row], [*[None] * len(wanted), *row.values()], layout)
    number = 0
    for batch in table.iter_batches(BATCH_ROWS, columns=wanted):
        events = []
        for values in zip(*(_values(batch.column(name)) for name in wanted), strict=True):
            number += 1
            if all(value is None for value in values):
                continue
            try:
                if (event := rows.event(values, layout)) is not None:
                    events.append(event)
            except RejectedError as error:
                tally.bad_row(f"{file.label}, row {number}", error)
        yield events


def _seekable(content: Content, stack: ExitStack) -> IO[bytes]:
    """Parquet's index is at its end, so a pipe or a compressed file is saved first."""
    packed = content.packed
    if packed.seekable():
        position = packed.tell()
        packed.seek(0)
        if packed.read(4) == b"PAR1":
            return packed
        packed.seek(position)
    saved = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(content.stream, saved)
    return saved


def _is_text(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_dictionary(kind))


def _values(column: Any) -> list[Any]:
    """Text, numbers or None."""
    from pyarrow import types

    kind = column.type
    if types.is_timestamp(kind):
        ticks = column.cast("int64").to_pylist()
        return [None if tick is None else tick / _PER_SECOND[kind.unit] for tick in ticks]
    if types.is_decimal(kind) or types.is_date(kind) or types.is_binary(kind) or types.is_large_binary(kind):
        column = column.cast("string")
    return list(column.to_pylist())
