"""Turns a site's range reads into whole reads, so that demand is counted in bytes and not in requests.

Ranges add up, and each object's worth of them counts as one read. A client that splits a download into parts
therefore counts once, and small ranges count when they have come to as much.

A copy is cheapest at the first part of a download, since it then serves all the others. So the partition
learns, for each size of part, how much of the object tends to follow, and counts that share in advance.
"""

from typing import NamedTuple

from msgspec import Struct

PAUSE_SECONDS = 300  # a range that comes later than this after the site's previous one starts a new download
MEMORY_DOWNLOADS = 64


class Sequel(Struct, array_like=True):
    """Of the bytes that downloads had left after their first part, how many followed. Stored."""

    left_bytes: float = 0.0
    followed_bytes: float = 0.0


class Part(NamedTuple):
    counts_as_read: bool
    following_bytes: float  # expected in the rest of this download


class _Keys(NamedTuple):
    """One site's keys in an object's memo."""

    uncounted: str  # the share of the object that was read and not counted; negative if counted in advance
    left: str  # the bytes that the running download has yet to read
    kind: str  # the size class of its first part
    latest: str  # when its latest part came


class Downloads:
    def __init__(self, sites: tuple[str, ...]) -> None:
        self.sequels: dict[int, Sequel] = {}  # by the size class of the first part
        self._keys = {site: _Keys(f"u{i}", f"l{i}", f"k{i}", f"a{i}") for i, site in enumerate(sites)}

    def count(self, memo: dict[str, float], site: str, now: float, sent_bytes: int, size_bytes: int) -> Part:
        """Count a read of more than nothing and less than the whole object."""
        keys = self._keys[site]
        left = memo.get(keys.left, 0.0)
        if left > 0 and now - memo[keys.latest] <= PAUSE_SECONDS:
            sequel = self.sequels.setdefault(int(memo[keys.kind]), Sequel())
            sequel.followed_bytes += min(left, sent_bytes)
            left = max(0.0, left - sent_bytes)
            following = left * _share(sequel)
        else:
            kind = sent_bytes.bit_length()
            memo[keys.kind] = float(kind)
            sequel = self.sequels.setdefault(kind, Sequel())
            left = float(size_bytes - sent_bytes)
            following = left * _share(sequel)
            kept = 1 - 1 / MEMORY_DOWNLOADS
            sequel.left_bytes = sequel.left_bytes * kept + left
            sequel.followed_bytes *= kept
        memo[keys.left] = left
        memo[keys.latest] = now

        uncounted = memo.get(keys.uncounted, 0.0) + sent_bytes / size_bytes
        counts = uncounted + following / size_bytes > 0.5  # to the nearest whole read
        memo[keys.uncounted] = uncounted - 1 if counts else uncounted
        return Part(counts, following)


def _share(sequel: Sequel) -> float:
    if not sequel.left_bytes:
        return 0.0
    return min(1.0, sequel.followed_bytes / sequel.left_bytes)
