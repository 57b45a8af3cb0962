"""Tells waiting readers what becomes of transfers."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Iterator

from controller.wire import Command


class Arrivals:
    def __init__(self) -> None:
        self._waiting: dict[str, set[asyncio.Future[str | None]]] = {}
        self._running: Counter[str] = Counter()

    @contextlib.contextmanager
    def expect(self, name: str) -> Iterator[asyncio.Future[str | None]]:
        """Done when a transfer of `name` ends, however it went. A notice gives the site to fetch from."""
        future: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(name, set()).add(future)
        try:
            yield future
        finally:
            self._waiting[name].remove(future)
            if not self._waiting[name]:
                del self._waiting[name]

    async def wait(self, name: str, future: asyncio.Future[str | None], seconds: float) -> str | None:
        """A transfer that has begun is awaited to its end, since fetching beside it would pay twice."""
        await asyncio.wait([future], timeout=seconds)
        if name in self._running:
            await asyncio.wait([future])
        return future.result() if future.done() else None

    def wake(self, name: str, source: str | None = None) -> None:
        for future in self._waiting.get(name, ()):
            if not future.done():
                future.set_result(source)

    @contextlib.contextmanager
    def during(self, command: Command) -> Iterator[None]:
        if command.command != "transfer":
            yield
            return
        self._running[command.object] += 1
        try:
            yield
        finally:
            self._running -= Counter([command.object])
            self.wake(command.object)
