"""The `transfer` command: fetch a version from another site, and keep it.

The bytes are checked before they get their name, and they never replace anything. If this version's copy was
here and has changed, that is either damage or a write whose event is still on its way. The agent waits for
the event, and then sets the changed bytes aside rather than deleting them, in case it comes later still.

Where a look costs a request and the store refuses a taken name by itself, a name that seems free is tried
without one. If that does not end in a copy, the agent looks after all, and goes by what it finds.
"""

import contextlib

from msgspec.structs import replace

from controller.agent.answers import answer, check_not_another_version, note_suspect, untouched_copy
from controller.agent.arrivals import Arrivals
from controller.agent.create import adopt
from controller.agent.local_objects import LocalObjects, LockedObject, Received
from controller.agent.namespace import Details
from controller.agent.ports import PeerError, Peers
from controller.agent.reading.bringing import Bringing
from controller.agent.records import Aside, Copy
from controller.agent.stores.base import ChangedError, Entry
from controller.wire import Ack, Command, Outcome


async def transfer(
    objects: LocalObjects,
    peers: Peers,
    locked: LockedObject,
    command: Command,
    repair_after_seconds: float,
    arrivals: Arrivals | None = None,
    seems_free: bool = False,
) -> Ack:
    """With `arrivals`, the transfer shares its bytes with the site's readers."""
    if not objects.may_hold(locked.name):
        return answer(command, "failed", "the rules in this agent's config allow no copy at this site")
    unseen = None
    if seems_free and objects.store.installs_unseen(command.size):
        with contextlib.suppress(ChangedError):
            unseen = await _bring(objects, peers, arrivals, locked, command, None, may_stream=False)
        if unseen and unseen.outcome == "held":
            return unseen

    in_the_way = await objects.store.stat(locked.name)
    if in_the_way is None and unseen:
        return unseen
    if in_the_way is not None:
        await objects.store.check_identity()
        found = await objects.checksum(locked.name, in_the_way)
        check_not_another_version(untouched_copy(locked, in_the_way, found), command)
        if found == command.checksum:
            return await adopt(objects, locked, command, in_the_way, found)
        suspect = note_suspect(locked, command, in_the_way, objects.clock())
        if suspect is None:
            raise ChangedError("the name holds bytes that this agent does not know")
        if objects.clock() - suspect.since < repair_after_seconds:
            raise ChangedError("the copy has changed; waiting for a write event before making it again")
    # A stream cannot be read twice, so a transfer that has failed before goes by way of a file.
    may_stream = seems_free and in_the_way is None
    return await _bring(objects, peers, arrivals, locked, command, in_the_way, may_stream)


async def _bring(
    objects: LocalObjects,
    peers: Peers,
    arrivals: Arrivals | None,
    locked: LockedObject,
    command: Command,
    in_the_way: Entry | None,
    may_stream: bool,
) -> Ack:
    objects.check_room()  # before the source sends anything, since that is paid for
    bringing = Bringing(objects, peers, arrivals, command)
    became_copy = False
    try:
        ack = await _make_copy(objects, locked, command, bringing, in_the_way, may_stream)
        became_copy = ack.moved
        if ack.outcome == "source_failed":  # this says that the name is free, as it is in a swapped store
            await objects.store.check_identity()
        return ack
    finally:
        await bringing.close(became_copy=became_copy)


async def _make_copy(
    objects: LocalObjects,
    locked: LockedObject,
    command: Command,
    bringing: Bringing,
    in_the_way: Entry | None,
    may_stream: bool,
) -> Ack:
    store = objects.store
    # `source_failed` would tell the controller that the name is free.
    unfetched: Outcome = "source_failed" if in_the_way is None else "changed"
    try:
        received, details = await bringing.stage(may_stream)
    except PeerError as error:
        return answer(command, unfetched, f"{command.source}: {error}")
    try:
        if received.checksum != command.checksum:
            return answer(command, unfetched, f"{command.source}: its bytes have another checksum")
        if in_the_way is not None:
            aside = Aside(objects.unique(), in_the_way.size)
            await locked.save(aside=aside)
            await store.set_aside(locked.name, in_the_way, aside.key)
        copy = transferred_copy(command, received, details)
        await objects.install(locked, received.staged, copy, overwrite=False, caller_saves=True)
    except PeerError as error:
        return answer(command, unfetched, f"{command.source}: {error}")
    finally:
        await store.discard(received.staged)
    return replace(answer(command, "held"), checksum=copy.checksum, size=copy.size, moved=True)


def transferred_copy(command: Command, received: Received, details: Details | None) -> Copy:
    return Copy(
        version=command.version,
        checksum=received.checksum,
        size=received.size,
        written_at=command.written_at,
        came_by="transfer",
        stamp=received.staged.stamp,
        content_type=received.staged.content_type,
        details=details,
    )
