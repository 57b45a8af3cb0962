"""Forgets old tombstones.

A tombstone stays past its time while any site in the config has yet to pull it, since that site would list
the object for ever. It also stays while it hides bytes at this site, which would be served again.
"""

from controller.agent.directory.changes import NameChange
from controller.agent.directory.replica import Replica
from controller.agent.directory.table import DirectoryTable
from controller.agent.stores.base import BadNameError

BATCH_TOMBSTONES = 500


async def forget_old(replica: Replica, recorded_before: float) -> None:
    pulled = [other.has_read_to + 1 for other in replica.neighbours.values() if not other.is_released]
    before = min([int(recorded_before * 1e6), *pulled])
    after = 0
    unneeded: list[int] = []

    def forget_and_go_on(table: DirectoryTable) -> dict[int, NameChange]:
        table.forget(unneeded)
        return table.tombstones(after, before, BATCH_TOMBSTONES)

    while batch := await replica.database.in_directory(forget_and_go_on):
        after = max(batch)
        unneeded = [position for position, change in batch.items() if not await _hides_bytes(replica, change)]
        await replica.objects.store.check_identity()  # an unmounted store looks empty too


async def _hides_bytes(replica: Replica, tombstone: NameChange) -> bool:
    if tombstone.bucket:
        return False
    objects = replica.objects
    if (await objects.records.get(tombstone.name)).copy is not None:
        return True
    try:
        return await objects.store.stat(tombstone.name) is not None
    except BadNameError:
        return False
