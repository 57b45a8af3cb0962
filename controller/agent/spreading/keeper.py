"""Stores a write that already has its time, as each of the sites does that it goes to.

Like any write, it replaces the name's bytes at this site. Unlike others, it was stamped a moment ago or, if
it was cut short, long ago. So it goes ahead only if the bytes that are here are older. It is safe to repeat.
"""

from collections.abc import AsyncIterable

from msgspec.structs import replace

from controller.agent.directory.directory import Directory
from controller.agent.local_objects import LocalObjects, LockedObject
from controller.agent.records import Copy
from controller.agent.spreading.ports import Kept, StampedWrite
from controller.agent.stores.base import ChangedError, StoreError
from policies.events import Event

MAX_OUTBOX_EVENTS = 100_000


class OutboxFullError(StoreError):
    """Kafka has been away for too long to take more changes."""


async def check_outbox(objects: LocalObjects) -> None:
    if await objects.records.outbox_size() >= MAX_OUTBOX_EVENTS:
        raise OutboxFullError(f"{MAX_OUTBOX_EVENTS} events are waiting for Kafka")


class Keeper:
    def __init__(self, objects: LocalObjects, directory: Directory) -> None:
        self._objects = objects
        self._store = objects.store
        self._directory = directory

    async def ready(self, name: str) -> float:
        """Raises unless this site could take a write of `name`. Returns the time that it must come after."""
        await self.check_takes(name)
        entry = await self._store.stat(name)
        record = await self._objects.records.get(name)
        known = self._directory.known(name)
        return max(
            record.latest_at, record.written_at(entry) if entry else 0.0, known.order if known else 0.0
        )

    async def keep(self, write: StampedWrite, chunks: AsyncIterable[bytes]) -> Kept:
        await self.check_takes(write.name)
        copy = write.copy
        headers = copy.details.headers if copy.details else None
        received = await self._objects.stage(chunks, copy.content_type, headers)
        try:
            if received.checksum != copy.checksum:
                raise ChangedError("the bytes do not have the write's checksum")
            async with self._objects.exclusive(write.name) as locked:
                if (
                    kept := self.superseded(write) or await self._answer_without_storing(locked, copy)
                ) is None:
                    copy = replace(copy, stamp=received.staged.stamp)
                    await self._objects.install(locked, received.staged, copy, overwrite=True)
                return kept or Kept("held")
        finally:
            await self._store.discard(received.staged)

    def superseded(self, write: StampedWrite) -> Kept | None:
        """Bytes that were only found in a store supersede nothing: the controller may prefer the write."""
        known = self._directory.known(write.name)
        if known is None or known.written_at <= write.copy.written_at or known.withdraws:
            return None
        is_clients = known.deleted or (known.details is not None and known.details.modified_at is None)
        return Kept("superseded", known) if is_clients else None

    async def has_heard_of(self, write: StampedWrite) -> bool:
        """Whether another site's directory or the controller has told of it, so some site has stored it."""
        known = self._directory.known(write.name)
        record = await self._objects.records.get(write.name)
        return write.copy.written_at in (record.latest_at, known and known.written_at)

    async def keep_delete(self, delete: Event) -> None:
        """Record a delete that already has its time, and tell the controller of it."""
        await check_outbox(self._objects)
        async with self._objects.exclusive(delete.object) as locked:
            if delete.time > locked.record.deleted_at:
                latest_at = max(locked.record.latest_at, delete.time)
                await locked.save([delete], deleted_at=delete.time, latest_at=latest_at)

    async def check_takes(self, name: str) -> None:
        self._store.check_name(name)
        if not self._objects.may_hold(name):
            raise StoreError(f"the rules in the config of {self._objects.site} allow no copy there")
        self._objects.check_room()
        await check_outbox(self._objects)

    async def _answer_without_storing(self, locked: LockedObject, copy: Copy) -> Kept | None:
        record = locked.record
        entry = await self._store.stat(locked.name)
        if entry is None or record.written_at(entry) < copy.written_at:
            return None
        held = record.copy_of(entry)
        if held is None or (held.written_at, held.checksum) != (copy.written_at, copy.checksum):
            return Kept("outdone")
        is_sound = held.fingerprint == entry.fingerprint and not record.leaving and record.suspect is None
        return Kept("held") if is_sound else None
