"""Packed rows as arrays. It is apart from `packing.py`, so that a controller need not load NumPy."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_DOUBLE = "<f8"


def as_columns(rows: Sequence[bytes]) -> Floats:
    """A new array with a column for each of these rows, which are equally long."""
    return np.frombuffer(b"".join(rows), _DOUBLE).reshape(len(rows), -1).T.astype(np.float64, order="C")


def as_rows(columns: Floats) -> list[bytes]:
    """The reverse of `as_columns`."""
    rows: list[bytes] = columns.T.astype(_DOUBLE, order="C").view(f"V{8 * len(columns)}").ravel().tolist()
    return rows
