"""Rows of numbers as bytes: little-endian doubles, one after another.

A version's state is a few such rows. Packed, they take a third of the memory of lists, and many of them go
into an array and back with no work for each number.
"""

import struct
from collections.abc import Sequence


def pack(numbers: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(numbers)}d", *numbers)


def unpack(row: bytes) -> list[float]:
    return list(struct.unpack(f"<{len(row) // 8}d", row))
