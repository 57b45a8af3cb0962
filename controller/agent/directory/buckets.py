"""Buckets. One exists if a client has made it, or for as long as some object is named `BUCKET/KEY`."""

from controller.agent.directory.changes import TICK_SECONDS, NameChange
from controller.agent.directory.replica import Replica
from controller.agent.directory.table import DirectoryTable
from controller.agent.namespace import ConditionFailedError

PAGE_NAMES = 1000


class Buckets:
    def __init__(self, replica: Replica) -> None:
        self._replica = replica

    async def all(self) -> dict[str, float]:
        made = await self._replica.read_all(DirectoryTable.buckets)
        found = {change.name: change.written_at for change in made}
        after = ""

        def next_page(table: DirectoryTable) -> bool:
            nonlocal after
            page = table.page("", "/", after, PAGE_NAMES)
            for bucket in (prefix.removesuffix("/") for prefix in page.prefixes):
                if bucket and (time := _first_objects_time(table, bucket)) is not None:
                    found.setdefault(bucket, time)
            after = max([after, *page.prefixes, *(version.name for version in page.objects)])
            return page.truncated

        while await self._replica.database.in_directory(next_page):
            pass
        return dict(sorted(found.items()))

    async def created_at(self, bucket: str) -> float | None:
        made = await self._replica.latest(bucket, bucket=True)
        if made is not None and not made.deleted:
            return made.written_at
        if (time := self._implied_at(bucket)) is not None:
            return time
        await self._replica.until_whole()
        return self._implied_at(bucket)

    async def create(self, bucket: str) -> None:
        made = await self._replica.latest(bucket, bucket=True)
        if made is None or made.deleted:
            await self._change(bucket, made, deleted=False)
        else:  # another request may have made it, and still be telling the other sites
            await self._replica.announce(bucket, bucket=True)

    async def keep_for(self, name: str) -> None:
        """Before `name` is deleted: a bucket that only its objects imply must not go with the last one."""
        bucket, slash, _ = name.partition("/")
        made = self._replica.known(bucket, bucket=True)
        if bucket and slash and (made is None or made.deleted) and self._implied_at(bucket) is not None:
            await self.create(bucket)

    async def delete(self, bucket: str) -> None:
        await self._replica.until_whole()
        if self._implied_at(bucket) is not None:
            raise ConditionFailedError
        await self._change(bucket, await self._replica.latest(bucket, bucket=True), deleted=True)

    def _implied_at(self, bucket: str) -> float | None:
        return self._replica.database.glance(lambda table: _first_objects_time(table, bucket))

    async def _change(self, bucket: str, before: NameChange | None, deleted: bool) -> None:
        objects = self._replica.objects
        objects.check_room()
        time = max(objects.clock(), before.order + TICK_SECONDS if before else 0.0)
        change = NameChange(name=bucket, site=objects.site, written_at=time, deleted=deleted, bucket=True)
        await self._replica.record(change)
        await self._replica.announce(bucket, bucket=True)


def _first_objects_time(table: DirectoryTable, bucket: str) -> float | None:
    first = table.first_object(f"{bucket}/")
    return first.version().written_at if first and first.name.startswith(f"{bucket}/") else None
