"""A place in one partition's journal and records."""

from math import inf
from zlib import crc32

from msgspec import Struct


class Position(Struct):
    """How far a partition has been followed. Stored: a new field needs a default."""

    seq: int = 0  # the journal's row
    left: int = 0  # of its entries
    checksum: int = 0  # of its entries: a restored catalog writes other ones under the same `seq`
    offset: int = 0  # the next record
    clock: float = -inf
    terms: str = ""
    source: str = ""


def checksum(stored_entries: bytes) -> int:
    """Of the bytes as they are stored: encoded again, they would change whenever an entry gains a field."""
    return crc32(stored_entries)
