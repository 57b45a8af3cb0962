"""Parquet files, a batch at a time."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from controller.errors import UsageError
from controller.sources.event_json import RejectedError
from controller.sources.files.rows import Rows
from controller.sources.files.tally import Tally
from policies.events import Event

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_parquet(
    content: IO[bytes], file: IO[bytes], label: str, rows: Rows, tally: Tally
) -> Iterator[list[Event]]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise UsageError(f"{label} is a Parquet file; install dynrep with its `parquet` extra") from None
    with ExitStack() as stack:
        try:
            table = pyarrow.parquet.ParquetFile(_seekable(content, file, stack))
            headers = table.schema_arrow.names
            if lacking := rows.lacking(headers):
                raise UsageError(f"{label}: {lacking}")
            wanted = {field: headers[position] for field, position in rows.locate(headers).items()}
            number = 0
            for batch in table.iter_batches(8192, columns=list(set(wanted.values()))):
                events = []
                for cells in zip(*(_values(batch.column(name)) for name in wanted.values()), strict=True):
                    number += 1
                    try:
                        events.append(rows.event(dict(zip(wanted, cells, strict=True))))
                    except RejectedError as error:
                        if any(cell is not None for cell in cells):
                            tally.bad_row(f"{label}, row {number}", error)
                yield events
        except (pyarrow.ArrowException, RejectedError, ValueError, OverflowError) as error:
            raise UsageError(f"{label} cannot be read as Parquet: {error}") from None


def _seekable(content: IO[bytes], file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Parquet's index is at its end, so a pipe or a compressed file is saved first."""
    if file.seekable():
        position = file.tell()
        file.seek(0)
        if file.read(4) == b"PAR1":
            return file
        file.seek(position)
    saved = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(content, saved)
    return saved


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
