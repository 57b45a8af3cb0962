"""Brings into the directory the copies that an agent of the first release made.

Their records have no ETag, and for a folder it takes a read of every byte to find one. Listings do not wait
for that. The copies are first listed from their records alone, with a stand-in for the ETag, and are then
*described* one by one. Only a deployment with an S3 API does the second step, which may cost requests.
"""

import logging

from msgspec.structs import replace

from controller.agent.details import find_details
from controller.agent.directory.replica import JOINED, Replica
from controller.agent.directory.table import DirectoryTable, Undescribed
from controller.agent.namespace import Details
from controller.agent.records import Copy
from controller.agent.stores.base import ChangedError, StoreError

log = logging.getLogger(__name__)
BATCH_NAMES = 500


async def list_records(replica: Replica) -> None:
    """Safe to repeat, and to run beside commands."""
    after = ""
    while names := await replica.database.follow_records(after, BATCH_NAMES):
        after = names[-1]
        replica.spread_news()


async def finish_joining(replica: Replica) -> None:
    await replica.database.in_directory(lambda table: table.set_note(JOINED, "1"))
    replica.has_joined = True
    replica.spread_news()


async def describe_copies(replica: Replica) -> None:
    """A copy that cannot be read now is left for the next call."""
    after = Undescribed(False, "")

    def next_batch(table: DirectoryTable) -> list[Undescribed]:
        return table.undescribed(after, BATCH_NAMES)

    while batch := await replica.database.in_directory(next_batch):
        for after in batch:
            try:
                await _describe(replica, after.name)
            except (StoreError, ChangedError) as error:
                log.debug("cannot describe a copy", extra={"object": after.name, "cause": str(error)})


async def _describe(replica: Replica, name: str) -> None:
    objects = replica.objects
    objects.check_room()
    copy = (await objects.records.get(name)).copy
    if copy is None or copy.details is not None or (details := await _details(replica, name, copy)) is None:
        return
    async with objects.exclusive(name) as locked:
        now = locked.record.copy
        if now is not None and (now.stamp, now.checksum, now.details) == (copy.stamp, copy.checksum, None):
            await locked.save(copy=replace(now, details=details))


async def _details(replica: Replica, name: str, copy: Copy) -> Details | None:
    """What the directory has, unless only a copy was described there and this is the original."""
    known = replica.known(name)
    is_described = known is not None and known.checksum == copy.checksum and known.details is not None
    if known is not None and is_described and (known.original or copy.came_by == "transfer"):
        return known.details
    entry = await replica.objects.store.stat(name)
    if entry is None or entry.stamp != copy.stamp:
        return None
    md5 = None
    if entry.etag is None:
        digests = await replica.objects.digests(name, entry)
        if digests.checksum != copy.checksum:
            return None
        md5 = digests.md5
    return await find_details(replica.objects.store, name, entry, copy, md5)
