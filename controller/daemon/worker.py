"""The one thread that runs the core and the catalog, so that neither delays Kafka's heartbeats."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from controller.catalog.catalog import Catalog
from controller.catalog.connect import connect
from controller.catalog.database import UnavailableError
from controller.config.model import CatalogSection

T = TypeVar("T")

BRIEF_SECONDS = 0.02


class Worker:
    """Runs calls on its thread, and keeps the catalog connected for them.

    Calls run in order, and one that has begun finishes even if its caller is cancelled. After the catalog has
    been unavailable, the next call gets a new connection.
    """

    def __init__(self, section: CatalogSection) -> None:
        self._section = section
        self._thread = ThreadPoolExecutor(1, "core")
        self._catalog: Catalog | None = None

    async def call(self, work: Callable[[Catalog], T]) -> T:
        """Run `work` with the catalog."""
        future = self._thread.submit(self._run, work)
        # Block briefly: two busy threads trade the interpreter's lock at each statement of a commit.
        wait([future], BRIEF_SECONDS)
        return future.result() if future.done() else await asyncio.wrap_future(future)

    async def within(self, work: Callable[[], T]) -> T:
        """Run `work` that holds on to the catalog of an earlier `call`."""
        return await self.call(lambda _: work())

    def _run(self, work: Callable[[Catalog], T]) -> T:
        if self._catalog is None:
            self._catalog = Catalog(connect(self._section))
        try:
            return work(self._catalog)
        except UnavailableError:
            self._disconnect()
            raise

    def _disconnect(self) -> None:
        if self._catalog is not None:
            self._catalog.close()
            self._catalog = None

    def close(self) -> None:
        self._thread.submit(self._disconnect)
        self._thread.shutdown()
