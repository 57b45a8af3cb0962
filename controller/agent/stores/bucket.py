"""A store in an S3, Google Cloud Storage or Azure bucket. `BucketKeys` gives each object its key.

Bytes on their way in are staged in memory or in a local folder, or else streamed into an upload in parts that
is completed only after their check. So only checked bytes become an object. Every range that is read is
compared with the entry that the caller holds, so two versions never mix. A delete follows a HEAD or a short
GET that shows the very bytes that the caller means; a stranger's write between the two requests is the one
race that remains. Bytes that are set aside are copied to `.dynrep/aside/KEY/` in full before the original is
deleted.

A *trusted* server computes a checksum of each upload, shows it in the ETag, and keeps the bytes true to it.
There an object need not be read again to be known. The agent once hashed the bytes that have this ETag:
it read them, or it uploaded them and the server verified that against the SHA-256 in the signature. So
`attest` reads only the last byte. That shows the same fingerprint, and that the object is not archived.
"""

import contextlib
import hashlib
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterable, Mapping
from math import inf
from pathlib import Path

from awscrt.checksums import crc32c

from controller.agent.stores import metadata, names
from controller.agent.stores.aside import log_set_aside
from controller.agent.stores.base import (
    CHUNK_BYTES,
    SMALL_BYTES,
    ArchivedError,
    BadNameError,
    ChangedError,
    CheckedRemoval,
    Entry,
    OldVersions,
    Peek,
    Staged,
    StageStream,
    StoreError,
)
from controller.agent.stores.batching import shared
from controller.agent.stores.bucket_client import BucketClient
from controller.agent.stores.bucket_keys import BucketKeys
from controller.agent.stores.bucket_lister import BucketLister
from controller.agent.stores.disk import empty_folder, on_disk, spool, whole_if_small
from controller.agent.stores.marker import MARKER, MARKER_NOTE, check_marker
from controller.agent.stores.receipts import Receipts
from controller.agent.stores.upload import PART_BYTES, Uploaded

ASIDE = f"{names.OWN}/aside"
LATELY_SECONDS = 10.0
WARY_SECONDS = 600.0  # for how long a name that was taken suggests that others are too
# Begins the stamp of an upload that was compared with the staged bytes. Those of earlier releases were not.
CHECKED = "v"


class BucketStore:
    keeps_drafts = False

    def __init__(
        self,
        client: BucketClient,
        location: str,
        spool: Path,
        storage_class: str | None,
        is_trusted: bool = False,
    ) -> None:
        self.id = ""
        self.location = location
        self.usage = client.usage
        self._client = client
        self._spool = spool
        self._storage_class = storage_class
        scheme, _, bucket, *self._prefix_parts = location.split("/")
        self._bucket = f"{scheme}//{bucket}"
        self._prefix = "".join(f"{part}/" for part in self._prefix_parts)
        self._keys = BucketKeys(client, self._prefix)
        self._lister = BucketLister(client, self._keys, self._prefix, storage_class)
        self._receipts = Receipts(client, self._keys.neighbours)
        self.is_trusted = is_trusted
        self._shared_check = shared(self._check_identity)
        self._checked_at = -inf
        self._found_taken_at = -inf

    def keeping_connections(self) -> contextlib.AbstractAsyncContextManager[None]:
        return self._client.keeping_connections()

    def check_name(self, name: str) -> None:
        names.check_name(name)

    async def check_identity(self, *, lately: bool = False) -> None:
        if not lately or time.monotonic() - self._checked_at > LATELY_SECONDS:
            await self._shared_check()

    async def _check_identity(self) -> None:
        began_at = time.monotonic()
        try:
            await check_marker(self)
        except StoreError:
            self._checked_at = -inf
            raise
        self._checked_at = began_at

    async def stat(self, name: str) -> Entry | None:
        self.check_name(name)
        return await self._keys.find(name)

    async def peek(self, name: str) -> Peek | None:
        entry = await self.stat(name)
        return None if entry is None else Peek(entry)

    async def inspect(self, name: str, entry: Entry) -> Entry:
        return await self._client.inspect(self._prefix + self._keys.key_of(name, entry), entry)

    def reads_unseen(self, name: str) -> bool:
        return not self._keys.has_two_keys(name)

    def installs_unseen(self, size_bytes: int) -> bool:
        """A wrong guess costs a fetch and a PUT, so it is made only for small objects, and not twice."""
        is_wary = time.monotonic() - self._found_taken_at < WARY_SECONDS
        return size_bytes <= SMALL_BYTES and self._keys.layout.refuses_taken and not is_wary

    def _can_attest(self, name: str, recorded: Entry) -> bool:
        was_read = recorded.stamp == recorded.fingerprint  # it is not our upload, so it was adopted
        is_known = was_read or recorded.stamp.startswith(CHECKED)
        return self.is_trusted and is_known and recorded.size > 0 and self.reads_unseen(name)

    async def attest(self, name: str, recorded: Entry) -> Entry | None:
        if not self._can_attest(name, recorded):
            return None
        with contextlib.suppress(StoreError, ChangedError):
            piece = await self._client.get(self._prefix + name, (recorded.size - 1, recorded.size))
            if piece and len(piece.content) == 1 and piece.entry.fingerprint == recorded.fingerprint:
                return piece.entry
        return None

    def read(
        self, name: str, entry: Entry, start: int, stop: int, *, promptly: bool = False
    ) -> AsyncGenerator[bytes, None]:
        return self._read(self._keys.key_of(name, entry), entry, start, stop, promptly)

    async def _read(
        self, name: str, entry: Entry, start: int, stop: int, promptly: bool = False
    ) -> AsyncGenerator[bytes, None]:
        """Reads range by range, so that a slow reader holds no request open."""
        # A range comes as a whole, so a short first one gets a large object's first byte out sooner.
        step = CHUNK_BYTES if promptly and start == 0 and stop > PART_BYTES else PART_BYTES
        while start < stop:
            content = await self._read_range(name, entry, start, min(start + step, stop))
            start += len(content)
            step = PART_BYTES
            for offset in range(0, len(content), CHUNK_BYTES):
                yield bytes(content[offset : offset + CHUNK_BYTES])

    async def _read_range(self, name: str, entry: Entry, start: int, stop: int) -> memoryview:
        try:
            piece = await self._client.get(self._prefix + name, (start, stop))
        except StoreError:
            current = await self._head(name)
            if current is None or current.fingerprint != entry.fingerprint:  # it may have no such range
                raise ChangedError("the bytes changed while they were read") from None
            raise
        if piece is None or piece.entry.fingerprint != entry.fingerprint:
            raise ChangedError("the bytes changed while they were read")
        if len(piece.content) != stop - start:
            raise StoreError(f"{self._bucket} sent {len(piece.content)} bytes for a range of {stop - start}")
        return piece.content

    async def sync(self, name: str) -> None:
        """What a bucket shows is durable already."""

    def new_draft(self) -> Path:
        return self._spool / secrets.token_hex(16)

    async def stage(
        self,
        chunks: AsyncIterable[bytes],
        content_type: str | None,
        headers: Mapping[str, str] | None = None,
        draft: Path | None = None,
    ) -> Staged:
        crc = 0

        async def summed(large: AsyncIterable[bytes]) -> AsyncGenerator[bytes, None]:
            nonlocal crc
            async for chunk in large:
                crc = crc32c(chunk, crc)
                yield chunk

        stamp = _new_stamp()
        content = chunks if draft else await whole_if_small(chunks)
        if isinstance(content, bytes):
            return Staged("", f"{stamp}-{len(content)}", content_type, dict(headers or {}), content)
        async with contextlib.aclosing(summed(content)) as large:
            path = await spool(self._spool, large, draft, durable=False)
        size = (await on_disk(path.stat)).st_size
        return Staged(path.name, f"{stamp}-{size}", content_type, dict(headers or {}), crc32c=crc)

    def streamer(self, size_bytes: int) -> StageStream | None:
        return _stage_stream if size_bytes > PART_BYTES else None

    async def install(self, name: str, staged: Staged, *, replace: bool) -> Entry | None:
        self.check_name(name)
        stamp, _, size = staged.stamp.partition("-")
        headers = staged.headers | ({"content-type": staged.content_type} if staged.content_type else {})

        is_spent = False
        uploaded = None

        async def upload(key: str) -> None:
            nonlocal is_spent, uploaded
            if is_spent:
                raise StoreError("the server refused the key after the bytes had passed")
            is_spent = staged.stream is not None
            chunks = staged.stream or self._staged_chunks(staged)
            uploaded = await self._put(
                key, chunks, int(size), headers, stamp=stamp, replace=replace, line=staged.line
            )

        # A client waits for a write that may replace, so that one waits for no others.
        may_share = not replace and staged.content is not None
        try:
            with self._receipts.expecting(self._prefix + name) if may_share else contextlib.nullcontext():
                await self._keys.write(name, upload, replace=replace)
        except ChangedError:
            self._found_taken_at = time.monotonic()
            raise
        if may_share and uploaded is not None and uploaded.key == self._prefix + name:
            return await self._receipts.entry_of(uploaded)
        return None

    async def _staged_chunks(self, staged: Staged) -> AsyncGenerator[bytes, None]:
        """It fails at the end, and so before an upload is complete, if the file was damaged as it waited."""
        if staged.content is not None:
            yield staged.content
            return
        crc = 0
        with await on_disk(lambda: (self._spool / staged.key).open("rb")) as file:
            while chunk := await on_disk(file.read, CHUNK_BYTES):
                crc = crc32c(chunk, crc)
                yield chunk
        if crc != staged.crc32c:
            raise StoreError(f"the bytes in {self._spool} changed before they were uploaded")

    async def discard(self, staged: Staged) -> None:
        if staged.key:
            with contextlib.suppress(StoreError):
                await on_disk((self._spool / staged.key).unlink)

    async def remove(self, name: str, entry: Entry) -> None:
        await self._check_unchanged(name, entry)
        await self._keys.delete(name, entry)

    def checked_removal(self, name: str, recorded: Entry, checksum: str) -> CheckedRemoval | None:
        # A longer read would leave a stranger's write more time to come between the look and the delete.
        is_short_read = 0 < recorded.size <= SMALL_BYTES and self.reads_unseen(name)
        can_attest = self._can_attest(name, recorded)  # decided once, as it may change before the removal

        async def is_sound() -> bool:
            if can_attest:
                return await self.attest(name, recorded) is not None
            with contextlib.suppress(StoreError, ChangedError):
                content = await self._read_range(name, recorded, 0, recorded.size)
                return hashlib.sha256(content).hexdigest() == checksum
            return False

        async def remove() -> bool:
            if not await is_sound():
                return False
            await self._keys.delete(name, recorded)
            return True

        return remove if is_short_read or can_attest else None

    async def _check_unchanged(self, name: str, entry: Entry) -> None:
        if await self.stat(name) != entry:
            raise ChangedError("the bytes changed just before they were to go")

    async def set_aside(self, name: str, entry: Entry, key: str) -> None:
        self.check_name(name)
        # The copy's stamp comes from the original, so that a second try knows the first one's work.
        stamp = hashlib.sha256(f"{name}\n{entry.fingerprint}".encode()).hexdigest()[:32]
        earlier = await self.aside_entry(key)
        if earlier is None or earlier.stamp != f"{stamp}-{entry.size}":
            if earlier is not None:  # an earlier try caught other bytes, and they must live too
                await self._check_unchanged(name, entry)
                await self._move_to_fresh_key(key, earlier)
            await self._copy_aside(self._keys.key_of(name, entry), entry, key, name, stamp)
        current = await self.stat(name)
        if current == entry:
            await self._keys.delete(name, entry)
        elif current is not None:
            raise ChangedError("the bytes changed just before they were to go")
        log_set_aside(name, key, f"{self.location}/{ASIDE}/{key}/bytes")

    async def _copy_aside(self, source: str, entry: Entry, key: str, name: str, stamp: str | None) -> None:
        """The name is written first, so that no bytes ever lie there without one."""
        await self.write_note(f"aside/{key}/name", name.encode())
        try:
            await self._copy(source, entry, f"{ASIDE}/{key}/bytes", stamp)
        except (ChangedError, ArchivedError):
            if await self.aside_entry(key) is None:
                await self._delete(f"{ASIDE}/{key}/name")
            raise

    async def _move_to_fresh_key(self, key: str, entry: Entry) -> None:
        source = f"{ASIDE}/{key}/bytes"
        await self._copy_aside(source, entry, secrets.token_hex(16), await self._aside_name(key), None)
        await self._delete(source)

    async def aside_entry(self, key: str) -> Entry | None:
        return await self._head(f"{ASIDE}/{key}/bytes")

    def read_aside(self, key: str, entry: Entry) -> AsyncGenerator[bytes, None]:
        return self._read(f"{ASIDE}/{key}/bytes", entry, 0, entry.size)

    async def clear_aside(self, key: str) -> None:
        await self._delete(f"{ASIDE}/{key}/bytes")
        await self._delete(f"{ASIDE}/{key}/name")

    async def list_aside(self) -> AsyncGenerator[tuple[str, str, int], None]:
        async for batch in self._lister.batches(f"{ASIDE}/"):
            for listed in batch:
                key, _, leaf = listed.key.removeprefix(f"{ASIDE}/").partition("/")
                if leaf == "bytes":
                    yield key, await self._aside_name(key), listed.size

    async def _aside_name(self, key: str) -> str:
        content = await self.read_note(f"aside/{key}/name")
        return "" if content is None else content.decode(errors="replace")

    async def restore(self, name: str, key: str) -> None:
        self.check_name(name)
        if (entry := await self.aside_entry(key)) is None:
            raise ChangedError("the bytes that were set aside are gone")
        source = f"{ASIDE}/{key}/bytes"
        await self._keys.write(name, lambda target: self._copy(source, entry, target, None), replace=False)
        await self.clear_aside(key)

    async def read_note(self, name: str) -> bytes | None:
        return await self._client.get_small(f"{self._prefix}{names.OWN}/{name}")

    async def write_note(self, name: str, content: bytes) -> None:
        await self._client.put_small(f"{self._prefix}{names.OWN}/{name}", content, replace=True)

    async def old_versions(self) -> OldVersions:
        try:
            return await self._client.old_versions(self._prefix)
        except StoreError as error:
            return OldVersions("unknown", f"the bucket's versioning cannot be read: {error}")

    def list(self, prefix: str = "") -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        return self._lister.objects(prefix)

    async def recover(self) -> None:
        await on_disk(empty_folder, self._spool)
        await self._keys.layout.load()

    async def read_marker(self) -> bytes | None:
        return await self.read_note(MARKER_NOTE)

    async def create_marker(self, content: bytes) -> None:
        with contextlib.suppress(ChangedError):
            await self._client.put_small(self._prefix + MARKER, content, replace=False)

    async def remove_marker(self) -> None:
        await self._delete(MARKER)

    async def marker_above(self) -> str | None:
        for depth in range(len(self._prefix_parts)):
            key = "/".join([*self._prefix_parts[:depth], MARKER])
            if await self._client.is_visible(key):
                return f"{self._bucket}/{key}"
        return None

    async def marker_below(self) -> str | None:
        async for batch in self._lister.batches(""):
            for listed in batch:
                if listed.key.endswith(f"/{MARKER}"):
                    return f"{self.location}/{listed.key}"
        return None

    async def _head(self, name: str) -> Entry | None:
        return await self._client.head(self._prefix + name)

    async def _delete(self, name: str) -> None:
        await self._client.delete(self._prefix + name)

    async def _copy(self, source: str, entry: Entry, target: str, stamp: str | None) -> None:
        """The bytes pass through the agent, because S3's own copy stops at 5 GB and replaces its target."""
        chunks = self._read(source, entry, 0, entry.size)
        await self._put(target, chunks, entry.size, entry.headers, stamp=stamp)

    async def _put(
        self,
        name: str,
        chunks: AsyncGenerator[bytes, None],
        size: int,
        headers: Mapping[str, str],
        *,
        stamp: str | None = None,
        replace: bool = False,
        line: str = "",
    ) -> Uploaded | None:
        async def check_free() -> None:
            if await self._head(name) is not None:
                raise ChangedError("other bytes took the name")

        attributes = metadata.attributes_for(headers, stamp, self._client.scheme)
        if self._storage_class:
            attributes["Storage-Class"] = self._storage_class
        is_conditional = size <= PART_BYTES and self._keys.layout.refuses_taken
        if not replace and not is_conditional:
            await check_free()
        return await self._client.uploader.upload(
            self._prefix + name, chunks, size, attributes, None if replace else check_free, line
        )


def _new_stamp() -> str:
    return CHECKED + secrets.token_hex(16)[1:]


def _stage_stream(
    chunks: AsyncGenerator[bytes, None], size: int, content_type: str | None, headers: Mapping[str, str]
) -> Staged:
    return Staged("", f"{_new_stamp()}-{size}", content_type, dict(headers), stream=chunks)
