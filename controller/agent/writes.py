"""The one write path: the writes, deletes and undeletes that clients make at this site.

A change is durable, together with its event in the outbox, before it is acknowledged. The latest change to an
object wins everywhere, so its time must be later than that of whatever it replaces, whatever the clocks say.
The agent therefore stamps it after the directory's latest change, and after all that its own record shows.
The same transaction puts it in this site's directory, and the other sites have it before the client is
answered. Agents of the first release have no directory, so beside one the agent also asks every site.
"""

import contextlib
import hashlib
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable
from typing import NamedTuple

from msgspec.structs import replace

from controller.agent.details import found_headers
from controller.agent.directory.changes import TICK_SECONDS, NameChange
from controller.agent.directory.claims import check_granted, judge
from controller.agent.directory.directory import Directory
from controller.agent.local_objects import LocalObjects, LockedObject
from controller.agent.namespace import Condition, ConditionFailedError, Details
from controller.agent.ports import EventSink, Peers
from controller.agent.protocol import Undeletable
from controller.agent.records import Copy, Record
from controller.agent.stores.base import ChangedError, Entry, StoreError
from controller.agent.trash import Trash
from policies.events import Event

MAX_OUTBOX_EVENTS = 100_000
BATCH_EVENTS = 500


class OutboxFullError(StoreError):
    """Kafka has been away for too long to take more changes."""


class _Changing(NamedTuple):
    """An object that is locked for a change."""

    locked: LockedObject
    entry: Entry | None
    known_elsewhere: float  # the time of the latest change at any site within reach


class Writes:
    def __init__(self, objects: LocalObjects, peers: Peers, directory: Directory) -> None:
        self._objects = objects
        self._store = objects.store
        self._records = objects.records
        self._peers = peers
        self._directory = directory
        self._trash = Trash(objects)

    async def write(
        self,
        name: str,
        chunks: AsyncIterable[bytes],
        details: Callable[[], Details],
        condition: Condition | None = None,
    ) -> Copy:
        """On return the bytes and their event are durable. `Namespace.put` says when `details` is called."""
        copy = await self._write(name, chunks, details, condition)
        self._objects.client_puts += 1
        return copy

    async def delete(self, name: str, condition: Condition | None = None) -> None:
        """Hides the object. The bytes stay until the controller drops them."""
        self._store.check_name(name)
        await self._check_outbox()
        async with self._changing(name, condition) as (locked, entry, known_elsewhere):
            site = self._objects.site
            time = self._next_time(locked.record, entry, known_elsewhere)
            events = [Event(time, name, site, 0, "delete", self._objects.unique(), via="agent")]
            if entry is not None and locked.record.copy is None:
                # The controller cannot drop bytes that it never heard of.
                found = Event(time - TICK_SECONDS, name, site, entry.size, "import", via="agent")
                events.insert(0, found)
            await locked.save(events, deleted_at=time, latest_at=time)

    async def undeletable(self, name: str) -> Undeletable | None:
        """What `undelete` would bring back: a copy that waits for its drop, or else the trash's newest."""
        if (waiting := await self._confirmed_copy(name)) is not None:
            return Undeletable(waiting[0].written_at, in_trash=False)
        if (trashed := await self._trash.newest(name)) is not None:
            item = trashed[0]
            return Undeletable(item.written_at or item.deleted_at, in_trash=True)
        return None

    async def undelete(self, name: str, deleted_at: float) -> Copy | None:
        """Write the deleted bytes again, as a new version. `deleted_at` is the delete that is to be undone.

        Raises `ChangedError` if the object was written since, so an undelete never replaces newer bytes.
        """
        if (waiting := await self._confirmed_copy(name)) is not None:
            copy, entry = waiting
            details = copy.details or Details(headers=found_headers(entry, copy.content_type))
            async with contextlib.aclosing(self._store.read(name, entry, 0, entry.size)) as chunks:
                return await self._write(name, chunks, lambda: details, None, copy.checksum, deleted_at)
        if (trashed := await self._trash.newest(name)) is None:
            return None
        item, entry = trashed
        details = item.details or Details(headers=found_headers(entry, item.content_type))
        async with contextlib.aclosing(self._store.read_aside(item.key, entry)) as chunks:
            undone = max(deleted_at, item.deleted_at)
            copy = await self._write(name, chunks, lambda: details, None, item.checksum, undone)
        await self._trash.clear(item)
        return copy

    async def flush(self, publisher: EventSink) -> int:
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

    async def _write(
        self,
        name: str,
        chunks: AsyncIterable[bytes],
        details: Callable[[], Details],
        condition: Condition | None,
        checksum: str | None = None,
        undoes_delete_at: float | None = None,
    ) -> Copy:
        self._store.check_name(name)
        await self._check_outbox()
        first = details()
        content_type = first.headers.get("content-type")
        md5 = hashlib.md5(usedforsecurity=False)

        async def hashed() -> AsyncGenerator[bytes, None]:
            async for chunk in chunks:
                if first.etag is None:
                    md5.update(chunk)
                yield chunk

        async with contextlib.aclosing(hashed()) as stream:
            received = await self._objects.stage(stream, content_type, first.headers)
        try:
            if checksum not in (None, received.checksum):
                raise ChangedError("the bytes no longer have their checksum")
            last = details()
            described = replace(last, etag=last.etag or first.etag or md5.hexdigest(), modified_at=None)
            async with self._changing(name, condition) as (locked, entry, known_elsewhere):
                if undoes_delete_at is not None:
                    _check_still_deleted(locked.record, entry, known_elsewhere, undoes_delete_at)
                    known_elsewhere = max(known_elsewhere, undoes_delete_at)
                copy = Copy(
                    version=None,
                    checksum=received.checksum,
                    size=received.size,
                    written_at=self._next_time(locked.record, entry, known_elsewhere),
                    came_by="write",
                    stamp=received.staged.stamp,
                    tag=self._objects.unique(),
                    content_type=content_type,
                    details=described,
                )
                await self._objects.install(locked, received.staged, copy, overwrite=True)
                return copy
        finally:
            await self._store.discard(received.staged)

    @contextlib.asynccontextmanager
    async def _changing(self, name: str, condition: Condition | None) -> AsyncIterator[_Changing]:
        async with self._directory.changing(name, condition) as known_elsewhere:
            if not self._directory.is_complete:
                known_elsewhere = max(known_elsewhere, await self._peers.latest_change(name))
            async with self._objects.exclusive(name) as locked:
                entry = await self._store.stat(name)
                if (known := self._directory.known(name)) is not None:
                    known_elsewhere = max(known_elsewhere, known.order)
                if condition is not None:
                    _check_once_more(condition, known, locked.record, entry)
                yield _Changing(locked, entry, known_elsewhere)

    async def _confirmed_copy(self, name: str) -> tuple[Copy, Entry] | None:
        entry = await self._store.stat(name)
        copy = entry and (await self._records.get(name)).copy_of(entry)
        return (copy, entry) if copy and entry else None

    def _next_time(self, record: Record, entry: Entry | None, known_elsewhere: float) -> float:
        known = max(known_elsewhere, record.latest_at, record.written_at(entry) if entry else 0.0)
        return max(self._objects.clock(), known + TICK_SECONDS)

    async def _check_outbox(self) -> None:
        if await self._records.outbox_size() >= MAX_OUTBOX_EVENTS:
            raise OutboxFullError(f"{MAX_OUTBOX_EVENTS} events are waiting for Kafka")


def _check_still_deleted(
    record: Record, entry: Entry | None, known_elsewhere: float, deleted_at: float
) -> None:
    if entry is not None and record.copy_of(entry) is None:
        raise ChangedError("the name holds other bytes by now")
    if max(known_elsewhere, record.latest_at) > deleted_at:
        raise ChangedError("the object has changed again since that delete")


def _check_once_more(
    condition: Condition, known: NameChange | None, record: Record, entry: Entry | None
) -> None:
    """The deciding site cannot see a plain write that came meanwhile, or bytes that nobody imported."""
    check_granted(judge(known, condition))
    if not condition.absent or entry is None or record.copy_of(entry) is not None:
        return
    if known is None or not known.outdates(record.written_at(entry), None):
        raise ConditionFailedError
