"""The `drop` command: remove this site's copy. This is where an object's bytes are deleted.

The controller has decided that the copy is not needed (`core/drops.py`), but it may be out of date by now. So
the agent deletes nothing until it has seen for itself that three things are true:

1. The command is the latest for this object, and comes from the catalog that owns the store. `ownership.py`
   and `commands.py` have checked that before this module runs.
2. The bytes here are exactly the version that the command names: the same checksum, and not written again
   since they were confirmed.
3. Another site has just checked its own copy of the current version, and vouches that it is keeping it: see
   `LocalObjects.vouch`. Under a placement rule, `min_copies` sites must do so, unless the
   current version takes this copy's place at once (`succession.py`). Only a user's delete needs no witness,
   and then the last copy can go to the trash.

In 2 and 3 the bytes are read through and hashed, unless the store itself attests that they are still those
that were hashed before. `stores/bucket.py` says which stores can. Both sites first read their store's marker.
The store also looks once more just before it deletes. Where a single request can show 2, it is made at that
moment and serves for both. If it shows anything else, nothing is deleted and the drop starts over with 2.

A site never vouches while it is dropping the same object, so two sites cannot each go on the other's word.
"""

from functools import partial

from msgspec.structs import replace

from controller.agent.answers import answer, note_suspect
from controller.agent.create import adopt
from controller.agent.local_objects import LocalObjects, LockedObject, recorded_entry
from controller.agent.ports import PeerError, Peers
from controller.agent.records import Copy
from controller.agent.stores.base import ArchivedError, ChangedError, CheckedRemoval, Entry
from controller.agent.succession import make_way
from controller.agent.trash import Trash
from controller.wire import Ack, Command, Witness
from policies.last_copy import may_drop
from policies.lifecycle import ROUNDING_SECONDS


async def drop(objects: LocalObjects, peers: Peers, locked: LockedObject, command: Command) -> Ack:
    with objects.dropping(locked.name):
        refusals = None
        if removal := _checked_removal(objects, locked, command):
            refusals = await _ask_witnesses(objects, peers, command)
            if refusals is None and await _remove_if_sound(locked, removal):
                return answer(command, "dropped")

        attested = await objects.attested(locked.name, locked.record)
        entry = attested or await objects.store.stat(locked.name)
        if entry is None:
            await objects.store.check_identity()  # an unmounted store looks empty too
            locked.note(copy=None, suspect=None, leaving=False)
            return answer(command, "dropped")
        copy = locked.record.copy
        if copy is None:
            return await _confirm_forgotten_copy(objects, locked, command, entry)
        if copy.version != command.version:
            # "dropped" says that the named version is not here. These other bytes stay.
            return answer(command, "dropped")

        touched = entry.fingerprint != copy.fingerprint
        try:
            damaged = not attested and copy.checksum != await objects.checksum(locked.name, entry)
        except ArchivedError:
            if touched or not command.deleted or copy.checksum != command.checksum:
                raise
            return await _remove_archived(objects, locked, command, entry)
        # Under the fingerprint that was confirmed, other bytes are damage and not a write.
        if copy.checksum != command.checksum or (damaged and touched):
            note_suspect(locked, command, entry, objects.clock())
            raise ChangedError("the bytes have another checksum")
        if touched and _is_after_delete(entry, command):
            return await _keep_put_back(objects, locked, command, entry, copy)
        if touched:  # the same bytes were written again, and their event may still be on its way
            await adopt(objects, locked, replace(command, written_at=copy.written_at), entry, copy.checksum)
            return answer(command, "rewritten")

        locked.note(leaving=False)  # an earlier try left the copy whole
        if not command.deleted and (refusals := refusals or await _ask_witnesses(objects, peers, command)):
            return answer(command, "no_witness", refusals)
        remove = partial(_remove, objects, locked, command, entry, copy, damaged)
        if command.successor is not None:
            return await make_way(objects, peers, locked, command, command.successor, remove)
        return await remove()


def _checked_removal(objects: LocalObjects, locked: LockedObject, command: Command) -> CheckedRemoval | None:
    """Only for a plain drop of the very copy that is on record, on which nothing has cast doubt."""
    record = locked.record
    copy = record.copy
    if command.deleted or command.aside or command.successor is not None:
        return None
    if copy is None or record.suspect is not None or record.leaving:
        return None
    if (copy.version, copy.checksum) != (command.version, command.checksum):
        return None
    return objects.store.checked_removal(locked.name, recorded_entry(copy), copy.checksum)


async def _remove_if_sound(locked: LockedObject, removal: CheckedRemoval) -> bool:
    await locked.save(leaving=True)  # so that after a crash the site still does not vouch
    if not await removal():
        locked.note(leaving=False)
        return False
    locked.note(copy=None, leaving=False)
    return True


async def _remove(
    objects: LocalObjects, locked: LockedObject, command: Command, entry: Entry, copy: Copy, damaged: bool
) -> Ack:
    store = objects.store
    ack = answer(command, "dropped")
    await locked.save(leaving=True)  # so that after a crash the site still does not vouch
    if command.aside or damaged:
        key = objects.unique()
        await objects.with_room(lambda: store.set_aside(locked.name, entry, key))
    elif command.deleted and command.trash_seconds > 0:
        deleted_at = command.deleted_at or max(locked.record.latest_at, objects.clock())
        # A command's number is its time. A slow clock that is put right later must not empty the trash.
        seconds_slow = max(0.0, command.seq / 1e6 - objects.clock())
        await Trash(objects).add(locked.name, entry, copy, deleted_at, command.trash_seconds + seconds_slow)
        ack.trashed = True
    else:
        await objects.with_room(lambda: store.remove(locked.name, entry))
    locked.note(copy=None, suspect=None, leaving=False)
    return ack


async def _remove_archived(
    objects: LocalObjects, locked: LockedObject, command: Command, entry: Entry
) -> Ack:
    """Archived bytes cannot be read, so the fingerprint that was confirmed must do for their checksum.

    Nor can they be moved to the trash. They stay in place for as long as they would have been kept there.
    """
    if command.trash_seconds and objects.clock() < (command.deleted_at or 0.0) + command.trash_seconds:
        return answer(
            command, "failed", "it is archived, so it stays in place until trash_seconds have passed"
        )
    await locked.save(leaving=True)
    await objects.store.remove(locked.name, entry)
    locked.note(copy=None, suspect=None, leaving=False)
    return answer(command, "dropped")


def _is_after_delete(entry: Entry, command: Command) -> bool:
    return command.deleted_at is not None and entry.modified_at > command.deleted_at - ROUNDING_SECONDS


async def _keep_put_back(
    objects: LocalObjects, locked: LockedObject, command: Command, entry: Entry, copy: Copy
) -> Ack:
    """Something touched the bytes after the delete. They are never erased, since an import may be coming.

    A new write is left in place. But a file that was moved out and back looks just like one that only got a
    `chmod`. That is hidden from readers, gets one more round for its import, and is then set aside.
    """
    if entry.stamp != copy.stamp:
        locked.note(copy=None, suspect=None, leaving=False)
        raise ChangedError("the bytes were put back after the delete; import them to keep track of them")
    suspect = locked.record.suspect
    if suspect is not None and suspect.fingerprint == entry.fingerprint:
        return await _remove(objects, locked, replace(command, aside=True), entry, copy, damaged=False)
    note_suspect(locked, command, entry, objects.clock())
    return answer(command, "rewritten")


async def _confirm_forgotten_copy(
    objects: LocalObjects, locked: LockedObject, command: Command, entry: Entry
) -> Ack:
    """With its records lost, the agent knows its old copies only by their checksums.

    Such a copy is confirmed first, and goes with the next drop. Left alone, it would be served for ever.
    """
    put_back = command.deleted_at is not None and entry.modified_at > command.deleted_at
    if objects.records.were_lost and not put_back:
        checksum = await objects.checksum(locked.name, entry)
        if checksum == command.checksum:
            await adopt(objects, locked, command, entry, checksum)
            return answer(command, "rewritten")
    raise ChangedError("the name holds bytes that this agent does not know")


async def _ask_witnesses(objects: LocalObjects, peers: Peers, command: Command) -> str | None:
    """None once enough sites have vouched; otherwise why each did not."""
    vouched = 0
    refusals = []
    for witness in command.witnesses:
        try:
            await _ask_witness(objects, peers, command.object, witness)
        except PeerError as error:
            refusals.append(f"{witness.site}: {error}")
            continue
        vouched += 1
        if may_drop(vouched, command.min_copies):
            return None
    return "; ".join(refusals) if refusals else "the command names too few witnesses"


async def _ask_witness(objects: LocalObjects, peers: Peers, name: str, witness: Witness) -> None:
    """Raises `PeerError` unless a site with a store of its own vouches."""
    if witness.site == objects.site:
        raise PeerError("a site is no witness for itself")
    voucher = await peers.vouch(name, witness)
    if voucher.site != witness.site:
        raise PeerError(f"its url leads to site {voucher.site!r}")
    if voucher.store_id == objects.store.id:
        raise PeerError("it shares this site's store")
