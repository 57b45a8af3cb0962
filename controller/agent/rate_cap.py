"""Holds the bytes that a site fetches from other sites to a rate.

Bytes pass in slices, one at a time, and each slice delays the next by its share of a second. Urgent ones,
which a reader waits for, go first. Bulk work still gets a small share, since a connection that stood still
for good might be cut by a proxy. The sender is slowed only by TCP, and so needs to know nothing of the cap.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable
from math import inf
from typing import NamedTuple

IsUrgent = Callable[[], bool]  # asked again and again, since a reader may come to wait for bulk work
SLICE_SECONDS = 0.02
BULK_SHARE = 0.05


def always() -> bool:
    return True


class _Slice(NamedTuple):
    size_bytes: int
    is_urgent: IsUrgent
    passed: asyncio.Future[None]


class RateCap:
    def __init__(self, bytes_per_second: int) -> None:
        self._bytes_per_second = bytes_per_second
        self._slice_bytes = max(1, int(bytes_per_second * SLICE_SECONDS))
        self._waiting: list[_Slice] = []  # at most one for each fetch that runs
        self._free_at = -inf
        self._timer: asyncio.TimerHandle | None = None
        self._owed_bytes = 0.0  # to bulk work, for the urgent slices that have overtaken it
        self._bulk_turn = asyncio.Lock()

    async def paced(
        self, chunks: AsyncGenerator[bytes, None], is_urgent: IsUrgent
    ) -> AsyncGenerator[bytes, None]:
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                for start in range(0, len(chunk), self._slice_bytes):
                    piece = chunk[start : start + self._slice_bytes]
                    await self._pass(len(piece), is_urgent)
                    yield piece

    async def reserve(self, size_bytes: int, is_urgent: bool) -> None:
        """Wait until a small object may be fetched whole. Bulk ones go in turn, so that each ends early."""
        async with contextlib.nullcontext() if is_urgent else self._bulk_turn:
            for start in range(0, size_bytes, self._slice_bytes):
                await self._pass(min(self._slice_bytes, size_bytes - start), lambda: is_urgent)

    async def _pass(self, size_bytes: int, is_urgent: IsUrgent) -> None:
        passed = asyncio.get_running_loop().create_future()
        self._waiting.append(_Slice(size_bytes, is_urgent, passed))
        if self._timer is None:
            self._let_through(asyncio.get_running_loop().time())
        await passed

    def _let_through(self, due_at: float) -> None:
        loop = asyncio.get_running_loop()
        now = max(loop.time(), due_at)
        self._timer = None
        while self._waiting and self._free_at <= now:
            chosen = self._take_next()
            if not chosen.passed.cancelled():
                # Timers are late, and the time lost is made up. Idle time is not saved up beyond that.
                begins_at = max(self._free_at, now - SLICE_SECONDS)
                self._free_at = begins_at + chosen.size_bytes / self._bytes_per_second
                chosen.passed.set_result(None)
        if self._waiting:
            self._timer = loop.call_at(self._free_at, self._let_through, self._free_at)

    def _take_next(self) -> _Slice:
        """The oldest urgent slice, unless an older one of bulk work is owed its turn."""
        urgent = next((index for index, one in enumerate(self._waiting) if one.is_urgent()), 0)
        if urgent and self._owed_bytes < self._waiting[0].size_bytes:
            self._owed_bytes += self._waiting[urgent].size_bytes * BULK_SHARE / (1 - BULK_SHARE)
            return self._waiting.pop(urgent)
        if urgent:
            self._owed_bytes -= self._waiting[0].size_bytes
        return self._waiting.pop(0)
