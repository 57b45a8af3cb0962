"""Brings into the directory the copies that an agent of the first release made.

Their records have no ETag, and for a folder it takes a read of every byte to find one. Listings do not wait
for that. The copies are first listed from their records alone, with a stand-in for the ETag, and are then
*described* one by one. Only a deployment with an S3 API does the second step, which may cost requests.
"""

import asyncio
import contextlib
import logging

from msgspec.structs import replace

from controller.agent.details import find_details
from controller.agent.directory.replica import JOINED, Replica
from controller.agent.directory.table import DirectoryTable, Undescribed
from controller.agent.namespace import Details
from controller.agent.records import Copy
from controller.agent.stores.base import ArchivedError, ChangedError, StoreError

log = logging.getLogger(__name__)
BATCH_NAMES = 500
FIRST_DESCRIBE_SECONDS = 3.0  # in which a small site gets its ETags before anything is listed
RETRY_SECONDS = 3600.0  # for a copy whose store failed
MAX_FAILURES = 10_000  # until then


class Joining:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._objects = replica.objects
        self._database = replica.database
        self._failed: set[str] = set()
        self._retry_at = 0.0

    async def join(self, wants_etags: bool) -> None:
        """Safe to repeat, and to run beside commands."""
        if self._replica.has_joined:
            return
        after = ""
        while names := await self._database.follow_records(after, BATCH_NAMES):
            self._objects.check_room()
            self._replica.spread_news()
            after = names[-1]
        if wants_etags:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(FIRST_DESCRIBE_SECONDS):
                    await self.describe_copies()
        await self._database.in_directory(lambda table: table.set_note(JOINED, repr(self._objects.clock())))
        self._replica.has_joined = True
        self._replica.spread_news()

    async def describe_copies(self) -> None:
        if self._replica.steady() >= self._retry_at:
            self._retry_at = self._replica.steady() + RETRY_SECONDS
            self._failed.clear()
        after = Undescribed(False, "")

        def next_batch(table: DirectoryTable) -> list[Undescribed]:
            return table.undescribed(after, BATCH_NAMES)

        while len(self._failed) < MAX_FAILURES and (batch := await self._database.in_directory(next_batch)):
            for after in batch:
                if after.name not in self._failed and not self._objects.space.full:
                    await self._try_to_describe(after.name)

    async def _try_to_describe(self, name: str) -> None:
        try:
            await self._describe(name)
        except (StoreError, ChangedError) as error:
            log.info("cannot find an object's ETag", extra={"object": name, "cause": str(error)})
            if isinstance(error, ChangedError | ArchivedError):  # another read would only cost more
                await self._database.in_directory(lambda table: table.leave_undescribed(name))
            else:
                self._failed.add(name)

    async def _describe(self, name: str) -> None:
        copy = (await self._objects.records.get(name)).copy
        if copy is None or copy.details is not None:
            return
        details = await self._details(name, copy)
        async with self._objects.exclusive(name) as locked:
            now = locked.record.copy
            if (
                now is not None
                and now.details is None
                and (now.stamp, now.checksum) == (copy.stamp, copy.checksum)
            ):
                await locked.save(copy=replace(now, details=details))

    async def _details(self, name: str, copy: Copy) -> Details:
        """What the directory has, unless only a copy was described there and this is the original."""
        known = self._replica.known(name)
        is_known = known is not None and (known.written_at, known.checksum) == (
            copy.written_at,
            copy.checksum,
        )
        if known is not None and is_known and known.details and (known.original or not copy.is_original):
            return known.details
        entry = await self._objects.store.stat(name)
        if entry is None:
            raise ChangedError("the copy is gone")
        md5 = None
        if entry.etag is None or entry.stamp != copy.stamp:
            checksum, md5 = await self._objects.digests(name, entry)
            if checksum != copy.checksum:
                raise ChangedError("the copy has changed")
        return await find_details(self._objects.store, name, entry, copy, md5)
