"""A site's bytes together with what is known of them.

Every change to an object happens under that object's lock, and its record is saved before the store is
touched. New bytes are first staged and hashed. The record then notes them as `incoming`, the store installs
them, and only then do they become the `copy`. After a crash the next look at the object finishes or forgets
that install, so the store never holds bytes of the agent's that the record cannot explain.
"""

import asyncio
import contextlib
import hashlib
from collections import Counter
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterator,
    Mapping,
    Sequence,
)
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from controller.agent.ports import PeerError, Records, Space, TimeSource, Unique, Voucher
from controller.agent.records import Copy, Record
from controller.agent.stores.base import (
    SMALL_BYTES,
    ArchivedError,
    BadNameError,
    ChangedError,
    Entry,
    Staged,
    Store,
    StoreError,
    StoreFullError,
)
from policies.events import Event
from policies.rules import Rule, find_rule

T = TypeVar("T")
MAX_LARGE_HASHES = 24  # at once. The queue goes by the sizes that events gave, which may be too small.


class Received(NamedTuple):
    """Bytes that are staged and hashed. Whoever asked for them discards them."""

    staged: Staged
    checksum: str
    size: int


class Digests(NamedTuple):
    checksum: str
    md5: str | None = None


class LockedObject:
    """One object, for as long as its lock is held."""

    def __init__(self, name: str, record: Record, records: Records) -> None:
        self.name = name
        self.record = record
        self._records = records

    def note(self, **changes: Any) -> None:
        """Change the record, to be kept by the next `save`."""
        self.record = replace(self.record, **changes)

    async def save(self, events: Sequence[Event] = (), **changes: Any) -> None:
        record = replace(self.record, **changes)
        await self._records.put(self.name, record, events)
        self.record = record


class LocalObjects:
    def __init__(
        self,
        site: str,
        store: Store,
        records: Records,
        clock: TimeSource,
        unique: Unique,
        space: Space,
        rules: Sequence[Rule] = (),
    ) -> None:
        self.site = site
        self.store = store
        self.records = records
        self.clock = clock
        self.unique = unique
        self.space = space
        self.rules = rules
        self.drained: Sequence[str] = ()  # the sites that the controller has said are being emptied
        self.spreading: dict[str, list[float]] = {}  # the times of changes that are not yet stored, by name
        # The store requests that clients would have paid for without dynrep too: one for each read or write.
        self.client_gets = 0
        self.client_puts = 0
        self._locks: dict[str, asyncio.Lock] = {}
        self._users: Counter[str] = Counter()
        self._large_hashes = asyncio.Semaphore(MAX_LARGE_HASHES)
        self._dropping: set[str] = set()

    @contextlib.asynccontextmanager
    async def exclusive(self, name: str, *, to_add: bool = False) -> AsyncIterator[LockedObject]:
        """Every change to an object or its record happens in here.

        With `to_add`, the caller checks the store's identity again unless it only fills a free name.
        """
        self.store.check_name(name)
        self._users[name] += 1
        try:
            async with self._locks.setdefault(name, asyncio.Lock()):
                locked = LockedObject(name, await self.records.get(name), self.records)
                await self.store.check_identity(lately=to_add and locked.record.incoming is None)
                await self._settle(locked)
                yield locked
        finally:
            self._users[name] -= 1
            if not self._users[name]:
                del self._users[name], self._locks[name]

    async def recover(self) -> None:
        """Finish the installs that a crash or a failure cut short."""
        failure: Exception | None = None
        for name in await self.records.unsettled():
            try:
                async with self.exclusive(name):
                    pass
            except (StoreError, ChangedError) as error:  # one awkward object must not hold up the others
                failure = error
        if failure is not None:
            raise failure

    async def checksum(self, name: str, entry: Entry) -> str:
        return (await self.digests(name, entry, with_md5=False)).checksum

    async def digests(self, name: str, entry: Entry, with_md5: bool = True) -> Digests:
        """Raises `ChangedError` unless `entry` stayed as it was throughout."""
        digest = hashlib.sha256()
        md5 = hashlib.md5(usedforsecurity=False) if with_md5 else None
        async with (
            self._large_hashes if entry.size > SMALL_BYTES else contextlib.nullcontext(),
            contextlib.aclosing(self.store.read(name, entry, 0, entry.size)) as chunks,
        ):
            async for chunk in chunks:
                await feed_hash(digest.update, chunk)
                if md5 is not None:
                    await feed_hash(md5.update, chunk)
        # Where a read needs no look before it, each of its answers shows the fingerprint.
        if not (entry.size and self.store.reads_unseen(name)) and await self.store.stat(name) != entry:
            raise ChangedError("the bytes changed while they were hashed")
        return Digests(digest.hexdigest(), md5.hexdigest() if md5 else None)

    async def attested(self, name: str, record: Record) -> Entry | None:
        """The record's copy, if the store answers for its bytes and nothing has cast doubt on them."""
        if record.copy is None or record.suspect is not None:
            return None
        return await self.store.attest(name, recorded_entry(record.copy))

    async def stage(
        self,
        chunks: AsyncIterable[bytes],
        content_type: str | None,
        headers: Mapping[str, str] | None = None,
        draft: Path | None = None,
    ) -> Received:
        self.check_room()
        digest = hashlib.sha256()
        size = 0

        async def hashed() -> AsyncGenerator[bytes, None]:
            nonlocal size
            async for chunk in chunks:
                await feed_hash(digest.update, chunk)
                size += len(chunk)
                yield chunk

        async with contextlib.aclosing(hashed()) as stream:
            staged = await self.store.stage(stream, content_type, headers, draft)
        return Received(staged, digest.hexdigest(), size)

    def may_hold(self, name: str) -> bool:
        """Whether the placement rules let this object's bytes rest at this site, in any form."""
        rule = find_rule(self.rules, name)
        return rule is None or self.site in rule.sites

    def check_room(self) -> None:
        if self.space.full:
            raise StoreFullError("the disk is full; delete something, or run `dynrep trash --empty`")

    async def with_room(self, step: Callable[[], Awaitable[T]]) -> T:
        """Run a step that a full site must still take, with room from the reserve if it needs some."""
        while True:
            try:
                return await step()
            except StoreFullError:
                if not self.space.release_some():
                    raise

    async def install(
        self, locked: LockedObject, staged: Staged, copy: Copy, *, overwrite: bool, caller_saves: bool = False
    ) -> None:
        """With `caller_saves`, a version's copy stays `incoming` on disk until the caller's next save."""
        await locked.save(incoming=copy)
        try:
            entry = await self.store.install(locked.name, staged, replace=overwrite)
        except (ChangedError, BadNameError, PeerError):  # after any other failure the bytes may yet appear
            if not await self._settle(locked):  # a retried upload can be refused because of its first try
                raise
        else:
            if not await self._settle(locked, entry, synced=True, caller_saves=caller_saves):
                raise ChangedError("other bytes took the name")

    async def _settle(
        self,
        locked: LockedObject,
        entry: Entry | None = None,
        synced: bool = False,
        caller_saves: bool = False,
    ) -> bool:
        """Record the incoming bytes if they arrived, and queue their event if they are a write."""
        if (copy := locked.record.incoming) is None:
            return False
        if entry is None:
            with contextlib.suppress(BadNameError):
                entry = await self.store.stat(locked.name)
        if (
            entry is None
            or entry.stamp != copy.stamp
            or (not synced and await self._is_forged(locked, copy, entry))
        ):
            await locked.save(incoming=None)
            return False
        if not synced:
            await self.store.sync(locked.name)
        changes: dict[str, Any] = {
            "copy": replace(copy, fingerprint=entry.fingerprint),
            "incoming": None,
            "suspect": None,
            "leaving": False,
            "latest_at": max(locked.record.latest_at, copy.written_at),
        }
        if copy.version is None:
            await locked.save([self.write_event(locked.name, copy)], **changes)
        elif caller_saves:
            locked.note(**changes)
        else:
            await locked.save(**changes)
        return True

    async def _is_forged(self, locked: LockedObject, copy: Copy, entry: Entry) -> bool:
        """Since the install, a tool that keeps metadata may have written other bytes under our stamp.

        That matters where the store attests them, because nobody would read them before a drop.
        """
        if self.store.is_trusted:
            with contextlib.suppress(ArchivedError):  # archived bytes are not attested either
                return await self.checksum(locked.name, entry) != copy.checksum
        return False

    def write_event(self, name: str, copy: Copy) -> Event:
        """Every site that holds a write tells of it, so the controller hears even if the writer is lost."""
        writer = copy.writer or self.site
        held_at = self.site if copy.writer else None
        return Event(
            copy.written_at, name, writer, copy.size, "write", copy.tag, via="agent", held_at=held_at
        )

    @contextlib.contextmanager
    def dropping(self, name: str) -> Iterator[None]:
        """Spans a drop from before it asks a witness, so two sites never go on each other's word."""
        self._dropping.add(name)
        try:
            yield
        finally:
            self._dropping.discard(name)

    # Other sites call the rest from inside their own lock, so these must not wait for ours.

    async def latest_change(self, name: str) -> float:
        """The time of the latest write or delete that this site knows of."""
        record = await self.records.get(name)
        return max(record.latest_at, record.incoming.written_at if record.incoming else 0.0)

    async def held_copy(self, name: str, version: str, checksum: str) -> Copy:
        """Raises `PeerError` unless the record shows that version."""
        copy = (await self.records.get(name)).copy
        if copy is None or (copy.version, copy.checksum) != (version, checksum):
            raise PeerError("it does not hold that version")
        return copy

    async def read_copy(self, name: str, copy: Copy) -> AsyncGenerator[bytes, None]:
        """The bytes for a transfer, whose receiver checks them. A true record saves a look."""
        chunks = self.store.read(name, recorded_entry(copy), 0, copy.size)
        first = None
        # A store may refuse the name's own key, if the bytes are under another. The look finds them.
        with contextlib.suppress(ChangedError, StoreError):
            first = await anext(chunks, None)
        if first is None:
            entry = await self.store.stat(name)
            if entry is None:
                raise PeerError("it does not hold that version")
            if entry.size != copy.size:
                raise PeerError("its copy has changed")
            chunks = self.store.read(name, entry, 0, entry.size)
        async with contextlib.aclosing(chunks):
            if first is not None:
                yield first
            async for chunk in chunks:
                yield chunk

    async def vouch(self, name: str, version: str, checksum: str) -> Voucher:
        """Raises `PeerError`, `StoreError` or `ChangedError` unless the copy is here, whole, and staying."""
        await self.store.check_identity()
        record = await self._check_staying(name, version, checksum)
        if not await self.attested(name, record) and await self._checksum_now(name, record) != checksum:
            raise PeerError("its copy has changed")
        await self._check_staying(name, version, checksum)
        return Voucher(self.site, self.store.id)

    async def _checksum_now(self, name: str, record: Record) -> str:
        if record.copy and record.copy.size and self.store.reads_unseen(name):
            with contextlib.suppress(ChangedError):
                return await self.checksum(name, recorded_entry(record.copy))
        entry = await self.store.stat(name)
        if entry is None:
            raise PeerError("its copy is gone")
        return await self.checksum(name, entry)

    async def _check_staying(self, name: str, version: str, checksum: str) -> Record:
        record = await self.records.get(name)
        if name in self._dropping or record.leaving:
            raise PeerError("it is dropping the object itself")
        if record.copy is None or (record.copy.version, record.copy.checksum) != (version, checksum):
            raise PeerError("it does not hold that version")
        return record


def recorded_entry(copy: Copy) -> Entry:
    """Enough of an entry to read by. The read fails if the store has changed since."""
    return Entry(copy.size, copy.stamp, copy.fingerprint, copy.written_at)


async def feed_hash(update: Callable[[bytes], None], chunk: bytes) -> None:
    """A thread hashes a large chunk on another core, while the event loop serves on."""
    if len(chunk) > SMALL_BYTES:
        await asyncio.to_thread(update, chunk)
    else:
        update(chunk)
