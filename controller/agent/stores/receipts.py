"""Learns the entries of small uploads that run together from a shared listing, in place of a HEAD for each.

An entry's fingerprint has the object's ETag, size, version, time and stamp. The upload and its answer give
all but the time. A listing gives that, and counts only if it shows the very ETag and size that were uploaded.
Should a stranger write the same bytes in between, the fingerprint has our stamp and the object does not. That
is just what a write right after a HEAD would leave, and the next look finds the difference.

A server might show an object differently in a listing than in a HEAD. So every few seconds one upload takes
the HEAD too, and listings are used only for as long as the two agree. That is done for each kind of upload
that a server might treat differently, since one that rounds its times up would agree for some of them.
"""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from math import inf
from typing import NamedTuple

from controller.agent.stores.base import Entry
from controller.agent.stores.bucket_client import BucketClient
from controller.agent.stores.listing import Shown
from controller.agent.stores.neighbours import MIN_GROUP, Neighbours, folder_of
from controller.agent.stores.upload import Uploaded

GATHER_SECONDS = 1.0
MAX_GATHERED = 128  # half of the small transfers that run at once by default, so that the rest keep working
COMPARE_SECONDS = 10.0
DISTRUST_SECONDS = 600.0


class _Kind(NamedTuple):
    has_version: bool  # with versioning suspended, a HEAD may name a version that the PUT did not
    is_on_the_second: bool
    is_in_first_half: bool


class Receipts:
    def __init__(self, client: BucketClient, neighbours: Neighbours) -> None:
        self._client = client
        self._neighbours = neighbours
        self._under_way: Counter[str] = Counter()  # by folder
        self._gathered: Counter[str] = Counter()
        self._may_go = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._comparing = asyncio.Lock()
        self._agreed_at: dict[_Kind, float] = {}
        self._differed_at = -inf

    @contextlib.contextmanager
    def expecting(self, key: str) -> Iterator[None]:
        """Spans an upload, so that those that end before it know that waiting will bring company."""
        folder = folder_of(key)
        self._under_way[folder] += 1
        try:
            yield
        finally:
            self._under_way[folder] -= 1
            if not self._under_way[folder]:
                del self._under_way[folder]
            if not self._under_way:  # by the next turn, this upload has joined the others
                asyncio.get_running_loop().call_soon(self._let_go)

    async def entry_of(self, uploaded: Uploaded) -> Entry | None:
        """None if the caller must look for itself."""
        key = uploaded.key
        folder = folder_of(key)
        has_company = self._under_way[folder] + self._gathered[folder] + 1 >= MIN_GROUP
        if not has_company or self._is_distrusted() or not self._neighbours.may_list(key):
            return None
        await self._gather(folder)
        level = await self._neighbours.around(key)
        if level is None or key not in level.keys:
            return None
        if (entry := self._client.entry_of_upload(uploaded, level.keys[key])) is None:
            self._differed_at = time.monotonic()
            return None
        kind = _kind_of(uploaded, level.keys[key])
        async with self._comparing:
            if self._is_distrusted():
                return None
            if time.monotonic() - self._agreed_at.get(kind, -inf) < COMPARE_SECONDS:
                return entry
            seen = await self._client.head(key)
            if seen is not None and seen.fingerprint == entry.fingerprint:
                self._agreed_at[kind] = time.monotonic()
            else:
                self._differed_at = time.monotonic()
            return seen

    def _is_distrusted(self) -> bool:
        return time.monotonic() - self._differed_at < DISTRUST_SECONDS

    async def _gather(self, folder: str) -> None:
        """Uploads end one by one. Each waits until enough others or all have ended, but not for long."""
        self._gathered[folder] += 1
        if self._gathered.total() == MAX_GATHERED:
            asyncio.get_running_loop().call_soon(self._let_go)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(GATHER_SECONDS, self._let_go)
        await self._may_go.wait()

    def _let_go(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._gathered.clear()
            self._may_go.set()
            self._may_go = asyncio.Event()


def _kind_of(uploaded: Uploaded, shown: Shown) -> _Kind:
    fraction = datetime.fromisoformat(shown.modified).microsecond / 1e6
    return _Kind(uploaded.version is not None, fraction == 0, fraction < 0.5)
