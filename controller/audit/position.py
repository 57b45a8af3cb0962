"""A place in one partition's journal and records."""

from math import inf
from zlib import crc32

from msgspec import Struct

from controller.errors import DynrepError
from offline_audit.windows import BaselineReason


class TrailLostError(DynrepError):
    """What the controller did from here on can no longer be told."""

    def __init__(self, reason: BaselineReason, detail: str) -> None:
        super().__init__(detail)
        self.reason: BaselineReason = reason


class Position(Struct):
    """How far a partition has been followed. Stored: a new field needs a default."""

    seq: int = 0  # the journal's row
    left: int = 0  # of its entries
    checksum: int = 0  # of its entries: a restored catalog writes other ones under the same `seq`
    offset: int = 0  # the next record
    clock: float = -inf
    terms: str = ""
    source: str = ""
    doubtful: bool = False  # since the last checkpoint, logs were read that an older parser had read first


def checksum(stored_entries: bytes) -> int:
    """Of the bytes as they are stored: encoded again, they would change whenever an entry gains a field."""
    return crc32(stored_entries)
