"""Rows of numbers as bytes: little-endian doubles, one after another.

A version's state is a few such rows. Packed, they take a third of the memory of lists, and many of them go
into an array and back with no work for each number.
"""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_DOUBLE = "<f8"


def pack(numbers: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(numbers)}d", *numbers)


def unpack(row: bytes) -> list[float]:
    return list(struct.unpack(f"<{len(row) // 8}d", row))


def as_columns(rows: Sequence[bytes]) -> Floats:
    """A new array with a column for each of these rows, which are equally long."""
    return np.frombuffer(b"".join(rows), _DOUBLE).reshape(len(rows), -1).T.astype(np.float64, order="C")


def as_rows(columns: Floats) -> list[bytes]:
    """The reverse of `as_columns`."""
    rows: list[bytes] = columns.T.astype(_DOUBLE, order="C").view(f"V{8 * len(columns)}").ravel().tolist()
    return rows
