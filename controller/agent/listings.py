"""Goes through a whole site, for `dynrep verify` and `dynrep recover`. It changes nothing.

An object that cannot be read gets a line with its problem, and the others go on. The store's identity is
checked before and after, because a store that is not mounted would list as empty.
"""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterable

from controller.agent.local_objects import LocalObjects
from controller.agent.protocol import Bytes, Inventoried, Listed
from controller.agent.records import Record
from controller.agent.stores.base import BadNameError, ChangedError, Entry, Store, StoreError


async def list_store(
    objects: LocalObjects, prefix: str, rehash: bool, exact: bool = False
) -> AsyncGenerator[Listed, None]:
    """With `exact`, `prefix` is the one name to look at."""
    await objects.store.check_identity()
    entries = _one_entry(objects.store, prefix) if exact else objects.store.list(prefix)
    async with contextlib.aclosing(entries) as found:
        async for name, entry in found:
            if not isinstance(entry, Entry):
                yield Listed(name=_as_text(name), problem=str(entry))
                continue
            listed = Listed(name=name, size=entry.size)
            copy = (await objects.records.get(name)).copy
            if copy and copy.fingerprint == entry.fingerprint:
                listed.version = copy.version
                listed.checksum = copy.checksum
                listed.written_at = copy.written_at
            try:
                if rehash:
                    listed.rehashed = await objects.checksum(name, entry)
            except (StoreError, ChangedError) as error:
                listed.problem = str(error)
            yield listed
    await objects.store.check_identity()


async def take_inventory(
    objects: LocalObjects, records: AsyncIterable[tuple[str, Record]], correction_seconds: float
) -> AsyncGenerator[Inventoried, None]:
    """First every record with what the store has under its name, and then the names with no record."""
    await objects.store.check_identity()
    async for name, _ in records:
        yield await inventory_of(objects, name, correction_seconds)
    async with contextlib.aclosing(objects.store.list()) as found:
        async for name, entry in found:
            if isinstance(entry, Entry) and await objects.records.get(name) == Record():
                unhashed = Bytes(entry.size, None, entry.modified_at + correction_seconds)
                yield Inventoried(name=name, found=unhashed, records_lost=objects.records.were_lost)
    await objects.store.check_identity()


async def inventory_of(objects: LocalObjects, name: str, correction_seconds: float) -> Inventoried:
    """One name, with its bytes hashed unless they are untouched."""
    line = Inventoried(name=name, records_lost=objects.records.were_lost)
    record = await objects.records.get(name)
    try:
        async with objects.exclusive(name) as locked:
            record = locked.record
            if (entry := await objects.store.stat(name)) is not None:
                copy = record.copy
                untouched = copy is not None and copy.fingerprint == entry.fingerprint and not record.suspect
                checksum = copy.checksum if copy and untouched else await objects.checksum(name, entry)
                line.found = Bytes(entry.size, checksum, entry.modified_at + correction_seconds)
                line.written_over = copy is not None and copy.stamp != entry.stamp
    except (StoreError, ChangedError) as error:
        line.problem = str(error)
    line.recorded = record != Record()
    line.copy = record.copy
    line.leaving = record.leaving or record.aside is not None  # a repair sets the copy aside first
    line.seq = record.seq
    line.latest_at = record.latest_at
    line.deleted_at = max(record.deleted_at, record.erased_at)
    return line


async def _one_entry(store: Store, name: str) -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
    with contextlib.suppress(BadNameError):  # another kind of store may hold it
        if (entry := await store.stat(name)) is not None:
            yield name, entry


def _as_text(name: str) -> str:
    return name.encode(errors="replace").decode()
