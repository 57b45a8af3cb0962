"""The one write path: the writes, deletes and undeletes that clients make at this site.

A change is durable, together with its event in the outbox, before it is acknowledged. The latest change to an
object wins everywhere, so its time must be later than that of whatever it replaces, whatever the clocks say.
The agent therefore stamps it after the directory's latest change, and after all that its own record shows.
The same transaction puts it in this site's directory, and the other sites have it before the client is
answered. Agents of the first release have no directory, so beside one the agent also asks every site.

A placement rule may send a write to other sites as well, or instead: see `spreading/spreader.py`.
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
from controller.agent.spreading.keeper import check_outbox
from controller.agent.spreading.ports import StampedWrite, WriteOrder
from controller.agent.spreading.spreader import Spreader
from controller.agent.stores.base import ChangedError, Entry, StoreError
from controller.agent.trash import Trash
from policies.events import Event

BATCH_EVENTS = 500


class _Body:
    """A write's bytes as they come in, and what its client says about them."""

    def __init__(self, chunks: AsyncIterable[bytes], details: Callable[[], Details]) -> None:
        self._chunks = chunks
        self._details = details
        self._first = details()
        self.headers = self._first.headers
        self.content_type = self.headers.get("content-type")
        self._md5 = hashlib.md5(usedforsecurity=False)
        self._size = 0

    async def chunks(self, also_to: Callable[[bytes], None] = lambda _: None) -> AsyncGenerator[bytes, None]:
        async for chunk in self._chunks:
            if self._first.etag is None:
                self._md5.update(chunk)
            also_to(chunk)
            self._size += len(chunk)
            yield chunk

    def as_copy(self, order: WriteOrder, checksum: str, tag: str) -> Copy:
        """Call after the last chunk. The copy has yet to get its time and its stamp."""
        if order.checksum not in (None, checksum):
            raise ChangedError("the bytes no longer have their checksum")
        last = self._details()
        etag = last.etag or self._first.etag or self._md5.hexdigest()
        return Copy(
            version=None,
            checksum=checksum,
            size=self._size,
            written_at=0.0,
            came_by="write",
            stamp="",
            tag=tag,
            content_type=self.content_type,
            details=replace(last, etag=etag, modified_at=None),
        )


class _Changing(NamedTuple):
    """An object that is locked for a change."""

    locked: LockedObject
    entry: Entry | None
    known_elsewhere: float  # the time of the latest change at any site within reach


class Writes:
    def __init__(self, objects: LocalObjects, peers: Peers, directory: Directory, spreader: Spreader) -> None:
        self._objects = objects
        self._store = objects.store
        self._records = objects.records
        self._peers = peers
        self._directory = directory
        self._spreader = spreader
        self._trash = Trash(objects)

    async def write(
        self,
        name: str,
        chunks: AsyncIterable[bytes],
        details: Callable[[], Details],
        condition: Condition | None = None,
    ) -> Copy:
        """On return the bytes and their event are durable. `Namespace.put` says when `details` is called."""
        copy = await self._write(WriteOrder(name, condition), chunks, details)
        self._objects.client_puts += self._objects.may_hold(name)
        return copy

    async def take_over(
        self, order: WriteOrder, chunks: AsyncIterable[bytes], details: Callable[[], Details]
    ) -> Copy:
        """A write that another site has passed on. It is never passed on again, lest it go in circles."""
        await self._spreader.keeper.check_takes(order.name)
        copy = await self._write(order, chunks, details)
        self._objects.client_puts += order.undoes_delete_at is None
        return copy

    async def delete(self, name: str, condition: Condition | None = None) -> None:
        """Hides the object. The bytes stay until the controller drops them."""
        self._store.check_name(name)
        await check_outbox(self._objects)
        async with self._directory.changing(name, condition) as known_elsewhere:
            async with self._locking(name, condition, known_elsewhere) as (locked, entry, known_elsewhere):
                site = self._objects.site
                time = self._next_time(locked.record, entry, known_elsewhere)
                events = [Event(time, name, site, 0, "delete", self._objects.unique(), via="agent")]
                if entry is not None and locked.record.copy is None:
                    # The controller cannot drop bytes that it never heard of.
                    found = Event(time - TICK_SECONDS, name, site, entry.size, "import", via="agent")
                    events.insert(0, found)
                # From another site, the delete could overtake that import.
                if len(events) > 1 or not self._spreader.others_needed(name):
                    await locked.save(events, deleted_at=time, latest_at=time)
                    return
            await self._spreader.spread_delete(events[0])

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
                return await self._write(
                    WriteOrder(name, None, copy.checksum, deleted_at), chunks, lambda: details
                )
        if (trashed := await self._trash.newest(name)) is None:
            return None
        item, entry = trashed
        details = item.details or Details(headers=found_headers(entry, item.content_type))
        async with contextlib.aclosing(self._store.read_aside(item.key, entry)) as chunks:
            undone = max(deleted_at, item.deleted_at)
            copy = await self._write(WriteOrder(name, None, item.checksum, undone), chunks, lambda: details)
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
        self, order: WriteOrder, chunks: AsyncIterable[bytes], details: Callable[[], Details]
    ) -> Copy:
        self._store.check_name(order.name)
        if not self._objects.may_hold(order.name):
            return await self._spreader.pass_on(order, chunks, details)
        await check_outbox(self._objects)
        body = _Body(chunks, details)
        if self._spreader.others_needed(order.name):
            return await self._write_to_several(order, body)
        return await self._write_here(order, body)

    async def _write_here(self, order: WriteOrder, body: _Body) -> Copy:
        async with contextlib.aclosing(body.chunks()) as stream:
            received = await self._objects.stage(stream, body.content_type, body.headers)
        try:
            copy = body.as_copy(order, received.checksum, self._objects.unique())
            async with (
                self._directory.changing(order.name, order.condition) as known_elsewhere,
                self._locking(order.name, order.condition, known_elsewhere) as changing,
            ):
                copy = replace(copy, written_at=self._time_of(order, changing), stamp=received.staged.stamp)
                await self._objects.install(changing.locked, received.staged, copy, overwrite=True)
                return copy
        finally:
            await self._store.discard(received.staged)

    async def _write_to_several(self, order: WriteOrder, body: _Body) -> Copy:
        """The lock is not held while other sites work, since they may be sending this site a write too."""
        digest = hashlib.sha256()
        async with (
            contextlib.aclosing(body.chunks(digest.update)) as stream,
            self._spreader.spooling(stream) as tag,
        ):
            copy = body.as_copy(order, digest.hexdigest(), tag)
            takers = await self._spreader.enough_takers(order.name)
            async with self._directory.changing(order.name, order.condition) as known_elsewhere:
                known_elsewhere = max(known_elsewhere, takers.latest_at)
                async with self._locking(order.name, order.condition, known_elsewhere) as changing:
                    time = self._spreader.own_time(self._time_of(order, changing))
                copy = replace(copy, written_at=time, writer=self._objects.site)
                await self._spreader.spread(StampedWrite(order.name, copy), takers.sites)
                return copy

    @contextlib.asynccontextmanager
    async def _locking(
        self, name: str, condition: Condition | None, known_elsewhere: float
    ) -> AsyncIterator[_Changing]:
        if not self._directory.is_complete:
            known_elsewhere = max(known_elsewhere, await self._peers.latest_change(name))
        async with self._objects.exclusive(name) as locked:
            entry = await self._store.stat(name)
            if (known := self._directory.known(name)) is not None:
                known_elsewhere = max(known_elsewhere, known.order)
            if condition is not None:
                _check_once_more(condition, known, locked.record, entry)
            yield _Changing(locked, entry, max([known_elsewhere, *self._objects.spreading.get(name, ())]))

    def _time_of(self, order: WriteOrder, changing: _Changing) -> float:
        locked, entry, known_elsewhere = changing
        if order.undoes_delete_at is not None:
            _check_still_deleted(locked.record, entry, known_elsewhere, order.undoes_delete_at)
            known_elsewhere = max(known_elsewhere, order.undoes_delete_at)
        return self._next_time(locked.record, entry, known_elsewhere)

    async def _confirmed_copy(self, name: str) -> tuple[Copy, Entry] | None:
        entry = await self._store.stat(name)
        copy = entry and (await self._records.get(name)).copy_of(entry)
        return (copy, entry) if copy and entry else None

    def _next_time(self, record: Record, entry: Entry | None, known_elsewhere: float) -> float:
        known = max(known_elsewhere, record.latest_at, record.written_at(entry) if entry else 0.0)
        return max(self._objects.clock(), known + TICK_SECONDS)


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
