"""Implements `Namespace` with the one read path, the one write path and the directory."""

from collections.abc import AsyncIterable, Callable

from controller.agent.directory.buckets import Buckets
from controller.agent.directory.changes import NameChange, change_of_copy
from controller.agent.directory.directory import Directory
from controller.agent.namespace import ChooseSpan, Condition, Details, ObjectVersion, OpenRead, Page
from controller.agent.reads import Reads
from controller.agent.writes import Writes


class SharedNamespace:
    def __init__(
        self,
        reads: Reads,
        writes: Writes,
        directory: Directory,
        on_change: Callable[[], None],
        has_buckets: bool,
    ) -> None:
        """`on_change` is called when the outbox may have a new event."""
        self._reads = reads
        self._writes = writes
        self._replica = directory.replica
        self._buckets = Buckets(directory.replica)
        self._on_change = on_change
        self._has_buckets = has_buckets

    async def describe(self, name: str) -> ObjectVersion:
        return await self._reads.describe(name)

    async def open(self, name: str, choose_span: ChooseSpan) -> OpenRead:
        return await self._reads.open(name, choose_span)

    async def page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        return await self._replica.read_all(lambda table: table.page(prefix, delimiter, after, limit))

    async def put(
        self,
        name: str,
        chunks: AsyncIterable[bytes],
        details: Callable[[], Details],
        condition: Condition | None = None,
    ) -> ObjectVersion:
        return (await self.write(name, chunks, details, condition)).version()

    async def write(
        self,
        name: str,
        chunks: AsyncIterable[bytes],
        details: Callable[[], Details],
        condition: Condition | None = None,
    ) -> NameChange:
        """`put`, for a caller that also wants the checksum."""
        try:
            copy = await self._writes.write(name, chunks, details, condition)
        finally:
            self._on_change()
        return change_of_copy(self._replica.objects.site, name, copy)

    async def delete(self, name: str, condition: Condition | None = None) -> None:
        if self._has_buckets and not self._replica.objects.space.full:
            await self._buckets.keep_for(name)
        try:
            await self._writes.delete(name, condition)
        finally:
            self._on_change()

    async def buckets(self) -> dict[str, float]:
        return await self._buckets.all()

    async def bucket_created_at(self, bucket: str) -> float | None:
        return await self._buckets.created_at(bucket)

    async def create_bucket(self, bucket: str) -> None:
        await self._buckets.create(bucket)

    async def delete_bucket(self, bucket: str) -> None:
        await self._buckets.delete(bucket)
