"""Writes and deletes that clients make at this site, and the outbox that announces them."""

import contextlib
from collections.abc import AsyncIterable

from controller.agent.local_objects import LocalObjects
from controller.agent.ports import Publisher
from controller.agent.records import Copy, Record
from controller.agent.stores.base import Entry, StoreError
from policies.events import Event

MAX_OUTBOX_EVENTS = 100_000
BATCH_EVENTS = 500
TICK_SECONDS = 0.001


class OutboxFullError(StoreError):
    """Kafka has been away for too long to take more changes."""


class Writes:
    def __init__(self, holdings: LocalObjects) -> None:
        self._holdings, self._store, self._records = holdings, holdings.store, holdings.records

    async def put(self, name: str, chunks: AsyncIterable[bytes], content_type: str | None = None) -> Copy:
        """On return the bytes and their event are durable."""
        self._store.check_name(name)
        await self._check_room()
        staged, checksum, size = await self._holdings.stage(chunks, content_type)
        try:
            async with self._holdings.exclusive(name) as slot:
                copy = Copy(
                    version=None,
                    checksum=checksum,
                    size=size,
                    written_at=self._next_time(slot.record, await self._store.stat(name)),
                    came_by="write",
                    stamp=staged.stamp,
                    tag=self._holdings.unique(),
                    content_type=content_type,
                )
                await self._holdings.install(slot, staged, copy, overwrite=True)
                return copy
        finally:
            await self._store.discard(staged)

    async def delete(self, name: str) -> None:
        """Hides the object here. The bytes stay until the controller drops them."""
        await self._check_room()
        async with self._holdings.exclusive(name) as slot:
            site, entry = self._holdings.site, await self._store.stat(name)
            time = self._next_time(slot.record, entry)
            events = [Event(time, name, site, 0, "delete", self._holdings.unique())]
            if entry is not None and slot.record.copy is None:
                # The controller cannot drop bytes that it never heard of.
                events.insert(0, Event(time - TICK_SECONDS, name, site, entry.size, "import"))
            await slot.save(events, deleted_at=time, latest_at=time)

    async def flush(self, publisher: Publisher) -> int:
        """Publish the outbox's oldest events and count them. Calls must not overlap."""
        events = await self._records.outbox(BATCH_EVENTS)
        if events:
            await publisher.publish(events)
            await self._records.published(len(events))
        return len(events)

    async def waiting(self) -> bool:
        with contextlib.suppress(StoreError):
            return await self._records.outbox_size() > 0
        return False

    def _next_time(self, record: Record, entry: Entry | None) -> float:
        """Whatever this site's clock says, a change must not lose to what it replaces."""
        known = max(record.latest_at, record.written_at(entry) if entry else 0.0)
        return max(self._holdings.clock(), known + TICK_SECONDS)

    async def _check_room(self) -> None:
        if await self._records.outbox_size() >= MAX_OUTBOX_EVENTS:
            raise OutboxFullError(f"{MAX_OUTBOX_EVENTS} events are waiting for Kafka")
