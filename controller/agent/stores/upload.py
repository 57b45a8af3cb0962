"""Uploads to a bucket in bounded memory."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable

from msgspec import Struct
from obstore.store import AzureStore

from controller.agent.stores.base import StoreError, StoreUsage
from controller.agent.stores.cloud import Client
from controller.agent.stores.errors import translated

PART_BYTES = 8 * 2**20
MAX_PARTS = 10_000  # S3's limit
MAX_MULTIPART_UPLOADS = 4
MAX_SMALL_UPLOADS = 64
ABORT_SECONDS = 10.0


class Uploaded(Struct, frozen=True):
    """What a single PUT sent, and what the server answered."""

    key: str
    size: int
    attributes: dict[str, str]
    etag: str | None
    version: str | None


class Uploader:
    def __init__(self, client: Client, usage: StoreUsage) -> None:
        self._client = client
        self._usage = usage
        self._multipart_turns: defaultdict[str, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(MAX_MULTIPART_UPLOADS)
        )
        self._small_turns = asyncio.Semaphore(MAX_SMALL_UPLOADS)

    async def upload(
        self,
        key: str,
        chunks: AsyncGenerator[bytes, None],
        size: int,
        attributes: dict[str, str],
        check_free: Callable[[], Awaitable[None]] | None = None,
        line: str = "",
    ) -> Uploaded | None:
        """Upload `size` bytes. With `check_free`, which raises if `key` is taken, they replace nothing.

        An upload in parts returns None.
        """
        async with contextlib.aclosing(chunks):
            if size > PART_BYTES:
                async with self._multipart_turns[line]:
                    await self._in_parts(key, chunks, size, attributes, check_free)
                return None
            content = b"".join([chunk async for chunk in chunks])
            self._usage.puts += 1
            async with self._small_turns:
                with translated():
                    answer = await self._client.put_async(
                        key,
                        content,
                        attributes=attributes,
                        mode="create" if check_free else "overwrite",
                        use_multipart=False,
                    )
            return Uploaded(key, len(content), attributes, answer["e_tag"], answer["version"])

    async def _in_parts(
        self,
        key: str,
        chunks: AsyncGenerator[bytes, None],
        size: int,
        attributes: dict[str, str],
        check_free: Callable[[], Awaitable[None]] | None,
    ) -> None:
        """Upload in parts, and leave none behind after a failure.

        obstore aborts an upload whose input raises, but abandons one that is cancelled. So a cancellation is
        passed on as a failure of the input.
        """
        failure: Exception | None = None

        async def parts() -> AsyncGenerator[bytes, None]:
            nonlocal failure
            try:
                async for chunk in chunks:
                    if failure:
                        raise failure
                    yield chunk
                if check_free:  # obstore cannot complete an upload on a condition, so look as late as we can
                    await check_free()
            except Exception as error:
                failure = error
                raise

        part_bytes = max(PART_BYTES, math.ceil(size / MAX_PARTS))
        other_steps = 1 if isinstance(self._client, AzureStore) else 2  # Azure needs no request to begin
        self._usage.puts += math.ceil(size / part_bytes) + other_steps
        upload = asyncio.ensure_future(
            self._client.put_async(
                key, parts(), attributes=attributes, chunk_size=part_bytes, max_concurrency=2
            )
        )
        try:
            await asyncio.wait([upload])
        except asyncio.CancelledError:
            failure = StoreError("the upload was cancelled")
            await asyncio.wait([upload], timeout=ABORT_SECONDS)
            upload.cancel()
            await asyncio.gather(upload, return_exceptions=True)
            raise
        if upload.exception() and failure:
            raise failure
        with translated():
            upload.result()
