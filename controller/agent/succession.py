"""A drop with a successor: an old copy makes way for the current version, but only once that is here.

Under `min_copies`, an old copy may stand at the very site that is to get the second copy of the new version.
Dropped first, it would leave one copy of the object for as long as the transfer takes. So the new bytes are
fetched and checked while the old ones stay. `drop.py` has made all its usual checks before this runs.
"""

from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from controller.agent.answers import answer
from controller.agent.local_objects import LocalObjects, LockedObject
from controller.agent.ports import PeerError, Peers
from controller.agent.reading.bringing import Bringing
from controller.agent.transfer import transferred_copy
from controller.wire import Ack, Command


async def make_way(
    objects: LocalObjects,
    peers: Peers,
    locked: LockedObject,
    drop: Command,
    transfer: Command,
    remove: Callable[[], Awaitable[Ack]],
) -> Ack:
    """`remove` takes the old copy away. The controller confirms the new one with a create."""
    if not objects.may_hold(locked.name):
        return answer(drop, "failed", "the rules in this agent's config allow no copy at this site")
    objects.check_room()
    try:
        received, details = await Bringing(objects, peers, None, transfer).stage()
    except PeerError as error:
        return answer(drop, "no_witness", f"{transfer.source}: {error}")
    try:
        if received.checksum != transfer.checksum:
            return answer(drop, "no_witness", f"{transfer.source}: its bytes have another checksum")
        ack = await remove()
        await objects.install(
            locked, received.staged, transferred_copy(transfer, received, details), overwrite=False
        )
    finally:
        await objects.store.discard(received.staged)
    return replace(ack, moved=True)
