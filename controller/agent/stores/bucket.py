"""A store in an S3, Google Cloud Storage or Azure bucket. Each object keeps its own key."""

import asyncio
import contextlib
import hashlib
import logging
import secrets
from collections.abc import AsyncGenerator, AsyncIterable, Sequence
from pathlib import Path
from typing import Any

from obstore.exceptions import InvalidPathError, PermissionDeniedError

from controller.agent.stores import names
from controller.agent.stores.base import (
    CHUNK_BYTES,
    BadNameError,
    ChangedError,
    Entry,
    OldVersions,
    Staged,
    StoreError,
    Usage,
)
from controller.agent.stores.cloud import Client, describe, translated
from controller.agent.stores.disk import empty_folder, on_disk, spool
from controller.agent.stores.marker import MARKER, MARKER_NOTE, check_marker
from controller.agent.stores.upload import PART_BYTES, Uploader
from controller.sources.event_json import MAX_NAME_BYTES

log = logging.getLogger(__name__)
# An ETag cannot tell our upload from someone else's of the same bytes. This metadata can.
STAMP = "dynrepstamp"
LIST_BATCH = 16


class BucketStore:
    """Bytes are staged in the local folder `spool`, so only checked ones ever reach the bucket."""

    def __init__(self, client: Client, location: str, spool: Path) -> None:
        self.id, self.location = "", location
        self.usage = Usage()
        self._client, self._uploader, self._spool = client, Uploader(client, self.usage), spool
        scheme, _, bucket, *self._parts = location.split("/")
        self._bucket = f"{scheme}//{bucket}"
        self._prefix = "".join(f"{part}/" for part in self._parts)

    def check_name(self, name: str) -> None:
        names.check_name(name, max_bytes=MAX_NAME_BYTES - len(self._prefix.encode()))
        if "\\" in name:
            raise BadNameError(name, "some servers take a backslash for a slash")
        if self._bucket.startswith("az:") and "./" in f"{name}/":
            raise BadNameError(name, "Azure may cut a dot from the end of a part")

    async def check_identity(self) -> None:
        await check_marker(self)

    async def stat(self, name: str) -> Entry | None:
        self.check_name(name)
        return await self._head(name)

    async def _head(self, name: str) -> Entry | None:
        self.usage.gets += 1
        with translated(), contextlib.suppress(FileNotFoundError):
            result = await self._client.get_async(self._prefix + name, options={"head": True})
            return _entry(result)
        return None

    async def read(self, name: str, entry: Entry, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """Range by range, so that a slow reader holds no request open."""
        for first in range(start, stop, PART_BYTES):
            span = (first, min(first + PART_BYTES, stop))
            self.usage.gets += 1
            try:
                with translated():
                    result = await self._client.get_async(self._prefix + name, options={"range": span})
                    if _entry(result).fingerprint != entry.fingerprint:
                        raise ChangedError("the bytes changed while they were read")
                    content = memoryview(await result.bytes_async())
            except StoreError:
                if await self._head(name) != entry:
                    raise ChangedError("the bytes changed while they were read") from None
                raise
            self.usage.bytes_read += len(content)
            if len(content) != span[1] - first:
                raise StoreError(f"{self._bucket} sent {len(content)} bytes for the range {span}")
            for offset in range(0, len(content), CHUNK_BYTES):
                yield bytes(content[offset : offset + CHUNK_BYTES])

    async def sync(self, name: str) -> None:
        """What a bucket shows is durable already."""

    async def stage(self, chunks: AsyncIterable[bytes], content_type: str | None) -> Staged:
        path = await spool(self._spool, chunks, durable=False)
        return Staged(path.name, f"{path.name}-{(await on_disk(path.stat)).st_size}", content_type)

    async def install(self, name: str, staged: Staged, *, replace: bool) -> None:
        async def chunks() -> AsyncGenerator[bytes, None]:
            with await on_disk(lambda: path.open("rb")) as file:
                while chunk := await on_disk(file.read, CHUNK_BYTES):
                    yield chunk

        self.check_name(name)
        path = self._spool / staged.key
        size = (await on_disk(path.stat)).st_size
        try:
            await self._put(name, chunks(), size, staged.content_type, {STAMP: staged.key}, replace)
        except ChangedError:
            if await self._head(name) is None:  # as with SeaweedFS, which keeps keys in a tree
                raise BadNameError(name, "the server says that it is taken, perhaps by a folder") from None
            raise

    async def discard(self, staged: Staged) -> None:
        with contextlib.suppress(StoreError):
            await on_disk((self._spool / staged.key).unlink)

    async def remove(self, name: str, entry: Entry) -> None:
        if await self.stat(name) != entry:
            raise ChangedError("the bytes changed just before they were to go")
        await self._delete(name)

    async def set_aside(self, name: str, entry: Entry, key: str) -> None:
        self.check_name(name)
        holder = f"{names.OWN}/aside/{key}"
        # The copy's stamp comes from the original, so that a second try knows the first one's work.
        stamp = hashlib.sha256(f"{name}\n{entry.fingerprint}".encode()).hexdigest()[:32]
        earlier = await self.aside_entry(key)
        if earlier is None or earlier.stamp != f"{stamp}-{entry.size}":
            if earlier is not None:  # an earlier try caught other bytes, and they must live too
                spare = f"aside/{secrets.token_hex(16)}"
                await self.write_note(f"{spare}/name", await self.read_note(f"aside/{key}/name") or b"")
                await self._copy(f"{holder}/bytes", earlier, f"{names.OWN}/{spare}/bytes")
            chunks = self.read(name, entry, 0, entry.size)
            await self._put(f"{holder}/bytes", chunks, entry.size, entry.content_type, {STAMP: stamp}, True)
        await self.write_note(f"aside/{key}/name", name.encode())
        if await self.stat(name) is not None:
            await self.remove(name, entry)
        log.warning("set bytes aside", extra={"object": name, "place": f"{self.location}/{holder}/bytes"})

    async def has_aside(self, key: str) -> bool:
        return await self._head(f"{names.OWN}/aside/{key}/bytes") is not None

    async def aside_entry(self, key: str) -> Entry | None:
        return await self._head(f"{names.OWN}/aside/{key}/bytes")

    def read_aside(self, key: str, entry: Entry) -> AsyncGenerator[bytes, None]:
        return self.read(f"{names.OWN}/aside/{key}/bytes", entry, 0, entry.size)

    async def clear_aside(self, key: str) -> None:
        await self._delete(f"{names.OWN}/aside/{key}/bytes")
        await self._delete(f"{names.OWN}/aside/{key}/name")

    async def list_aside(self) -> AsyncGenerator[tuple[str, str, int], None]:
        self.usage.lists += 1
        with translated():
            async for batch in self._client.list(f"{self._prefix}{names.OWN}/aside"):
                for item in batch:
                    key, leaf = item["path"].split("/")[-2:]
                    if leaf == "bytes":
                        name = await self.read_note(f"aside/{key}/name") or b""
                        yield key, name.decode(errors="replace"), item["size"]

    async def read_note(self, name: str) -> bytes | None:
        self.usage.gets += 1
        with translated(), contextlib.suppress(FileNotFoundError):
            result = await self._client.get_async(f"{self._prefix}{names.OWN}/{name}")
            return bytes(await result.bytes_async())
        return None

    async def write_note(self, name: str, content: bytes) -> None:
        self.usage.puts += 1
        with translated():
            await self._client.put_async(f"{self._prefix}{names.OWN}/{name}", content)

    async def old_versions(self) -> OldVersions:
        return OldVersions("unknown", "the bucket's versioning was not looked up")

    async def restore(self, name: str, key: str) -> None:
        self.check_name(name)
        holder = f"{names.OWN}/aside/{key}"
        if (entry := await self._head(f"{holder}/bytes")) is None:
            raise ChangedError("the bytes that were set aside are gone")
        await self._copy(f"{holder}/bytes", entry, name)
        await self._delete(f"{holder}/bytes")
        await self._delete(f"{holder}/name")

    async def _copy(self, source: str, entry: Entry, target: str) -> None:
        # Through the agent: S3's own copy stops at 5 GB, and would clobber.
        await self._put(target, self.read(source, entry, 0, entry.size), entry.size, entry.content_type, {})

    async def _put(
        self,
        name: str,
        chunks: AsyncGenerator[bytes, None],
        size: int,
        content_type: str | None,
        attributes: dict[str, str],
        replace: bool = False,
    ) -> None:
        async def check_free() -> None:
            if await self._head(name) is not None:
                raise ChangedError("other bytes took the name")

        attributes |= {"Content-Type": content_type} if content_type else {}
        await self._uploader.upload(
            self._prefix + name, chunks, size, attributes, None if replace else check_free
        )

    async def _delete(self, name: str) -> None:
        self.usage.deletes += 1
        with translated(), contextlib.suppress(FileNotFoundError):
            await self._client.delete_async(self._prefix + name)

    async def list(self, prefix: str = "") -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        folder = prefix.rpartition("/")[0]
        if folder:
            self.check_name(folder)
        async for batch in self._names(f"{self._prefix}{folder}".rstrip("/"), None):
            if isinstance(batch, BadNameError):
                yield folder, batch
                continue
            wanted = [n for n in batch if n.startswith(prefix) and not n.startswith(f"{names.OWN}/")]
            # obstore lists the keys `/a` and `a/` as `a`, so only a HEAD shows what a name really holds.
            entries = await asyncio.gather(*map(self.stat, wanted), return_exceptions=True)
            for name, entry in zip(wanted, entries, strict=True):
                if isinstance(entry, BaseException) and not isinstance(entry, BadNameError):
                    raise entry
                yield name, entry or BadNameError(name, "its key starts or ends with a slash, or is gone")

    async def _names(
        self, folder: str, after: str | None
    ) -> AsyncGenerator[Sequence[str] | BadNameError, None]:
        """One key that obstore cannot parse fails its whole page. Then go on folder by folder."""
        with translated():
            with contextlib.suppress(InvalidPathError):
                async for batch in self._client.list(folder or None, offset=after, chunk_size=LIST_BATCH):
                    after = batch[-1]["path"]
                    yield self._within([item["path"] for item in batch])
                return
            try:
                level = await self._client.list_with_delimiter_async(folder or None)
            except InvalidPathError as error:
                yield BadNameError(f"{folder}/", f"one key hides this folder's others: {describe(error)}")
                return
        keys = [item["path"] for item in level["objects"] if item["path"] > (after or "")]
        for start in range(0, len(keys), LIST_BATCH):
            yield self._within(keys[start : start + LIST_BATCH])
        for below in level["common_prefixes"]:
            if len(below) > len(folder):
                async for found in self._names(below, after):
                    yield found

    def _within(self, keys: Sequence[str]) -> Sequence[str]:
        return [key.removeprefix(self._prefix) for key in keys if key.startswith(self._prefix)]

    async def recover(self) -> None:
        await on_disk(empty_folder, self._spool)

    async def read_marker(self) -> bytes | None:
        return await self.read_note(MARKER_NOTE)

    async def create_marker(self, content: bytes) -> None:
        with contextlib.suppress(ChangedError), translated():
            await self._client.put_async(self._prefix + MARKER, content, mode="create")

    async def remove_marker(self) -> None:
        await self._delete(MARKER)

    async def marker_above(self) -> str | None:
        for depth in range(len(self._parts)):
            key = "/".join([*self._parts[:depth], MARKER])
            # Credentials are often good for one prefix only.
            with translated(), contextlib.suppress(FileNotFoundError, PermissionDeniedError):
                await self._client.head_async(key)
                return f"{self._bucket}/{key}"
        return None

    async def marker_below(self) -> str | None:
        async for batch in self._names(self._prefix.rstrip("/"), None):
            for name in () if isinstance(batch, BadNameError) else batch:
                if name.endswith(f"/{MARKER}"):
                    return f"{self.location}/{name}"
        return None


def _entry(result: Any) -> Entry:
    meta, attributes = result.meta, result.attributes
    modified_at, ours = meta["last_modified"].timestamp(), attributes.get(STAMP)
    fingerprint = f"{meta['e_tag']}-{meta['size']}-{meta['version']}-{modified_at}-{ours}"
    stamp = f"{ours}-{meta['size']}" if ours else fingerprint
    return Entry(meta["size"], stamp, fingerprint, modified_at, attributes.get("Content-Type"))
