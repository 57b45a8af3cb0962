"""The `create` command: confirm that the bytes at this site are a given version.

With a checksum, the controller asks whether a known version is here. Without one, an event has announced
bytes that no site has hashed yet, and the answer gives the version its checksum. That answer decides which
other copies are old, so the agent refuses it for bytes that cannot be the announced ones.
"""

import contextlib

from msgspec.structs import replace

from controller.agent.answers import answer, check_not_another_version, note_suspect, untouched_copy
from controller.agent.details import find_details
from controller.agent.local_objects import Digests, LocalObjects, LockedObject
from controller.agent.records import Copy
from controller.agent.stores.base import ArchivedError, ChangedError, Entry, StoreError
from controller.wire import Ack, Command


async def create(objects: LocalObjects, locked: LockedObject, command: Command) -> Ack:
    entry = await objects.store.stat(locked.name)
    if command.written and command.checksum is None:
        entry = await _restore_write(objects, locked, command, entry)
    if entry is None:
        await objects.store.check_identity()  # an unmounted store looks empty too
        return answer(command, "missing")
    # The first site to hash a version also describes it, unless the write came through the agent.
    recorded = locked.record.copy_of(entry)
    describes = command.checksum is None and not (recorded and recorded.details)
    checksum, md5 = await _digests(objects, locked, entry, with_md5=describes and entry.etag is None)
    known = untouched_copy(locked, entry, checksum)

    if command.checksum is not None:
        if checksum != command.checksum:
            note_suspect(locked, command, entry, objects.clock())
            changed = answer(command, "changed", "the bytes have another checksum")
            return replace(changed, size=entry.size, overwritten=_was_overwritten(objects, locked, entry))
        check_not_another_version(known, command)
    elif command.written:
        if known and known.came_by == "transfer" and known.version != command.version:
            return answer(command, "missing", "the bytes here are still those that a transfer brought")
        try:
            _check_write(locked, command, entry, checksum)
        except ChangedError as error:
            changed = answer(command, "changed", str(error))
            return replace(changed, size=entry.size, overwritten=_was_overwritten(objects, locked, entry))
    elif known and known.version is None:
        raise ChangedError("a write here is waiting for its own create")
    ack = await adopt(objects, locked, command, entry, checksum)
    if describes and (md5 or entry.etag) and (copy := locked.record.copy):
        with contextlib.suppress(StoreError, ChangedError):  # the directory tries again later
            details = await find_details(objects.store, locked.name, entry, copy, md5)
            locked.note(copy=replace(copy, details=details))
    return ack


async def adopt(
    objects: LocalObjects, locked: LockedObject, command: Command, entry: Entry, checksum: str
) -> Ack:
    """Make `entry` durable, and record it as the command's version."""
    await objects.store.sync(locked.name)
    # A user can upload the very bytes that were here, and that write is no echo.
    overwritten = locked.record.copy is not None and locked.record.copy_of(entry) is None
    copy = Copy(
        version=command.version,
        checksum=checksum,
        size=entry.size,
        written_at=command.written_at,
        came_by="adoption",
        stamp=entry.stamp,
        fingerprint=entry.fingerprint,
        content_type=entry.content_type,
    )
    if known := untouched_copy(locked, entry, checksum):
        copy = replace(copy, came_by=known.came_by, tag=known.tag, content_type=known.content_type)
    # Equal bytes may be those of an earlier version, which had other headers.
    is_same_version = known is not None and (
        known.version in (None, command.version) or known.written_at == command.written_at
    )
    if known is not None and (is_same_version or command.checksum is None):
        copy = replace(copy, details=known.details, borrowed=known.borrowed and is_same_version)
    elif command.checksum is not None:
        copy = replace(copy, borrowed=True)
    if command.written:
        copy = replace(copy, came_by="write")
    locked.note(copy=copy, suspect=None, leaving=False)
    if command.written and command.written_at >= locked.record.latest_at:
        locked.note(aside=None)
    return replace(answer(command, "held"), checksum=checksum, size=entry.size, overwritten=overwritten)


async def _digests(objects: LocalObjects, locked: LockedObject, entry: Entry, with_md5: bool) -> Digests:
    """A confirmed copy that was archived since counts as it was. It cannot vouch, but it can be deleted."""
    try:
        return await objects.digests(locked.name, entry, with_md5)
    except ArchivedError:
        copy = locked.record.copy
        if copy is None or copy.fingerprint != entry.fingerprint:
            raise
        return Digests(copy.checksum)


def _was_overwritten(objects: LocalObjects, locked: LockedObject, entry: Entry) -> bool:
    """Whether someone else surely wrote `entry`. Bytes that rotted in place keep their stamp."""
    record = locked.record
    if record.copy is None:
        return not objects.records.were_lost
    return record.copy_of(entry) is None


def _check_write(locked: LockedObject, command: Command, entry: Entry, checksum: str) -> None:
    """Raises `ChangedError` if these cannot be the bytes that the write event announced."""
    size_is_unknown = command.logged and command.size == 0  # some logs give none for an upload
    if entry.size != command.size and not size_is_unknown:
        raise ChangedError(f"the write had {command.size} bytes, but the name holds {entry.size}")
    known = untouched_copy(locked, entry, checksum)
    if known is None:
        copy = locked.record.copy
        if copy and copy.tag and copy.tag == command.tag and copy.checksum != checksum:
            raise ChangedError("the bytes have changed since the endpoint wrote them")
    elif known.tag is not None:
        # The store's log shows the endpoint's own write too. Whatever replaces that event replaces both.
        logged_again = command.logged and known.written_at <= command.written_at
        if known.tag != command.tag and not logged_again:
            raise ChangedError("the bytes are those of another write")
    elif known.came_by == "write" and known.written_at > command.written_at:
        raise ChangedError("the bytes are those of a later write")


async def _restore_write(
    objects: LocalObjects, locked: LockedObject, command: Command, entry: Entry | None
) -> Entry | None:
    """Undo a repair that took a write for corruption. Returns what has the name afterwards."""
    store = objects.store
    aside = locked.record.aside
    if aside is None or aside.size != command.size or await store.aside_entry(aside.key) is None:
        return entry
    if entry is not None:
        known = untouched_copy(locked, entry, await objects.checksum(locked.name, entry))
        if known is None or known.came_by != "transfer" or known.version == command.version:
            return entry
        # A write that lost must not displace the copy of the one that won.
        if known.written_at > command.written_at:
            return entry
        await locked.save(leaving=True)
        await store.set_aside(locked.name, entry, objects.unique())
    await locked.save(copy=None, leaving=False)
    with contextlib.suppress(ChangedError):
        await store.restore(locked.name, aside.key)
    locked.note(aside=None)
    return await store.stat(locked.name)
