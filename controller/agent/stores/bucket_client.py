"""The requests that a bucket store makes, each one counted.

obstore makes most of them. Where it falls short, the request is sent directly: for a key that it would
change, for an object whose headers it cannot parse, for listings, for a delete on Azure, and for the bucket's
settings. obstore knows more ways to log in, so it still lists and deletes if the direct request is refused.
"""

import asyncio
import contextlib
import email.utils
import re
from collections.abc import AsyncGenerator, Iterator
from datetime import datetime
from http import HTTPStatus
from typing import Any

from msgspec import Struct
from msgspec.structs import replace
from obstore.exceptions import BaseError, GenericError, InvalidPathError, PermissionDeniedError

from controller.agent.stores import metadata, names
from controller.agent.stores.base import Entry, OldVersions, StoreError, StoreUsage
from controller.agent.stores.cloud import Client
from controller.agent.stores.direct import Answer, DirectClient
from controller.agent.stores.errors import NoLoginError, describe, translated
from controller.agent.stores.listing import Level, ListedKey, Shown, list_level, list_pages
from controller.agent.stores.upload import Uploaded, Uploader
from controller.agent.stores.versions import judge_lifecycle

PAGE_KEYS = 1000
MAX_LOOKS = 64  # HEADs and short listings at once, since each takes a connection
_HEADER_PREFIXES = {"s3": "x-amz", "gs": "x-goog", "az": "x-ms"}
_VERSION_HEADERS = {"s3": "x-amz-version-id", "gs": "x-goog-generation", "az": "x-ms-version-id"}
# obstore has no error class for an answer that it cannot parse.
_UNPARSED = re.compile(r"non UTF-8|[Hh]eader|non-partial response")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def needs_direct_request(key: str) -> bool:
    """obstore cuts the slashes from a key's ends, and refuses `//` and control characters."""
    return names.has_empty_part(key) or _CONTROL.search(key) is not None


class Piece(Struct, frozen=True):
    """Some of an object's bytes, and what the object was when they were read."""

    entry: Entry
    content: memoryview


class BucketClient:
    """Takes whole keys, with the store's prefix. Any method may raise `StoreError`."""

    def __init__(self, scheme: str, client: Client, direct: DirectClient) -> None:
        self.usage = StoreUsage()
        self.uploader = Uploader(client, self.usage)
        self.scheme = scheme
        self._client = client
        self._direct = direct
        self._turns = asyncio.Semaphore(MAX_LOOKS)

    def keeping_connections(self) -> contextlib.AbstractAsyncContextManager[None]:
        return self._direct.keeping_connections()

    async def head(self, key: str) -> Entry | None:
        async with self._turns:
            piece = await self.get(key, None)
        return None if piece is None else piece.entry

    async def get(self, key: str, span: tuple[int, int] | None) -> Piece | None:
        """The bytes from `span[0]` up to `span[1]`. With no span this is a HEAD request."""
        if needs_direct_request(key):
            return await self._get_directly(key, span)
        options: Any = {"head": True} if span is None else {"range": span}
        self._count_get()
        with translated(), _unless_unparsed():
            try:
                result: Any = await self._client.get_async(key, options=options)
            except FileNotFoundError:
                return None
            entry = self._entry_of_result(result)
            content = b"" if span is None else await result.bytes_async()
            self.usage.bytes_read += len(content)
            return Piece(entry, memoryview(content))
        return await self._get_directly(key, span)

    async def inspect(self, key: str, entry: Entry) -> Entry:
        """Asks for what obstore does not show. A login that may not see checksums gets `entry` back."""
        if self.scheme != "s3":
            return entry
        try:
            wanted = {"x-amz-checksum-mode": "ENABLED"}
            answer = await self._direct.send("HEAD", key, self._count_get, headers=wanted)
        except NoLoginError:
            return entry
        if answer.status != HTTPStatus.OK or self._entry_of_answer(answer).fingerprint != entry.fingerprint:
            return entry
        expires = {name: value for name, value in answer.headers.items() if name == "expires"}
        checksums = {name: value for name, value in answer.headers.items() if name in metadata.CHECKSUMS}
        return replace(entry, headers=entry.headers | expires, checksums=checksums)

    async def _get_directly(self, key: str, span: tuple[int, int] | None) -> Piece | None:
        # Unless gzip is accepted, Google unpacks a gzip-encoded object, and we want the stored bytes.
        headers = {"Accept-Encoding": "gzip"} if self.scheme == "gs" else {}
        method = "HEAD" if span is None else "GET"
        answer = await self._direct.send(method, key, self._count_get, headers=headers, span=span)
        if answer.status == HTTPStatus.NOT_FOUND:
            return None
        answer.check()
        self.usage.bytes_read += len(answer.body)
        return Piece(self._entry_of_answer(answer), memoryview(answer.body))

    def _entry_of_answer(self, answer: Answer) -> Entry:
        headers = answer.headers
        try:
            if "x-goog-stored-content-length" in headers:
                size = int(headers["x-goog-stored-content-length"])
            elif answer.status == HTTPStatus.PARTIAL_CONTENT:
                size = int(headers["content-range"].rpartition("/")[2])
            else:
                size = int(headers["content-length"])
            modified_at = email.utils.parsedate_to_datetime(headers["last-modified"]).timestamp()
        except (KeyError, ValueError):
            raise StoreError("the server did not say how large or how old the object is") from None
        attributes = metadata.attributes_in(headers, f"{_HEADER_PREFIXES[self.scheme]}-meta-")
        version = headers.get(_VERSION_HEADERS[self.scheme])
        return self._entry(size, headers.get("etag"), version, modified_at, attributes)

    def _entry_of_result(self, result: Any) -> Entry:
        meta = result.meta
        modified_at = meta["last_modified"].timestamp()
        return self._entry(meta["size"], meta["e_tag"], meta["version"], modified_at, result.attributes)

    def entry_of_upload(self, uploaded: Uploaded, shown: Shown) -> Entry | None:
        """What a HEAD would give, if the listing shows the bytes that were uploaded."""
        etag = uploaded.etag
        if not etag or (etag.strip('"'), uploaded.size) != (shown.etag.strip('"'), shown.size):
            return None
        try:
            modified = datetime.fromisoformat(shown.modified).replace(microsecond=0)  # as in a header
        except ValueError:
            return None
        return self._entry(uploaded.size, etag, uploaded.version, modified.timestamp(), uploaded.attributes)

    def _entry(
        self, size: int, etag: str | None, version: str | None, modified_at: float, attributes: dict[str, str]
    ) -> Entry:
        """Agents keep stamps and fingerprints in their records, so the form of both must stay as it is."""
        our_stamp = attributes.get(metadata.STAMP)
        fingerprint = f"{etag}-{size}-{version}-{modified_at}-{our_stamp}"
        stamp = f"{our_stamp}-{size}" if our_stamp else fingerprint
        headers = metadata.headers_of(attributes)
        own_etag = etag.strip('"') if etag and self.scheme == "s3" else None
        return Entry(size, stamp, fingerprint, modified_at, headers.get("content-type"), headers, own_etag)

    async def is_visible(self, key: str) -> bool:
        """False also for a key that we may not see, since credentials are often good for one prefix only."""
        self._count_get()
        with translated(), contextlib.suppress(FileNotFoundError, PermissionDeniedError):
            await self._client.head_async(key)
            return True
        return False

    async def get_small(self, key: str) -> bytes | None:
        self._count_get()
        with translated(), contextlib.suppress(FileNotFoundError):
            result = await self._client.get_async(key)
            return bytes(await result.bytes_async())
        return None

    async def put_small(self, key: str, content: bytes, *, replace: bool) -> None:
        self.usage.puts += 1
        with translated():
            await self._client.put_async(key, content, mode="overwrite" if replace else "create")

    async def delete(self, key: str) -> None:
        if needs_direct_request(key):
            answer = await self._direct.send("DELETE", key, self._count_delete)
            if answer.status != HTTPStatus.NOT_FOUND:
                answer.check()
            return
        # obstore deletes a blob inside a batch, and log sources know ours by the User-Agent of a DELETE.
        if self.scheme == "az" and await self._delete_directly(key):
            return
        self._count_delete()
        with translated(), contextlib.suppress(FileNotFoundError):
            await self._client.delete_async(key)

    async def _delete_directly(self, key: str) -> bool:
        """False if the request did not get through, or its login was refused."""
        try:
            answer = await self._direct.send("DELETE", key, self._count_delete)
        except StoreError:
            return False
        if answer.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            return False
        if answer.status != HTTPStatus.NOT_FOUND:
            answer.check()
        return True

    async def has_keys_below(self, key: str) -> bool:
        """For an ordinary key. obstore asks more cheaply, but cannot list every key that may lie there."""
        self._count_list()
        with contextlib.suppress(BaseError, OSError, ValueError):
            async with self._turns:
                return bool(await anext(aiter(self._client.list(key, chunk_size=1)), None))
        return await self.first_key(f"{key}/") is not None

    async def level(self, prefix: str, max_keys: int) -> Level:
        async with self._turns:
            return await list_level(self._direct, prefix, self._count_list, max_keys)

    async def first_key(self, prefix: str) -> str | None:
        async with contextlib.aclosing(self.pages(prefix, page_keys=1)) as pages:
            async for page in pages:
                if page:
                    return page[0].key
        return None

    async def pages(self, prefix: str, page_keys: int | None = None) -> AsyncGenerator[list[ListedKey], None]:
        """Every key that starts with `prefix`."""
        async with contextlib.aclosing(
            list_pages(self._direct, self.scheme, prefix, self._count_list, page_keys)
        ) as pages:
            try:
                first = await anext(pages)
            except StoreError as error:
                refused = error
            else:
                yield first
                async for page in pages:
                    yield page
                return
        folder = prefix.rpartition("/")[0]
        with translated():
            try:
                async for items in self._client.list(folder or None, chunk_size=PAGE_KEYS):
                    self._count_list()
                    keys = [ListedKey(item["path"], item["size"]) for item in items]
                    yield [listed for listed in keys if listed.key.startswith(prefix)]
            except InvalidPathError as error:
                raise StoreError(f"cannot list past one key ({describe(error)}): {refused}") from None

    async def versioning(self) -> str | None:
        """`Enabled` or `Suspended`, or None if it was never on. Not for Azure."""
        answer = await self._direct.send("GET", "", self._count_get, query={"versioning": ""})
        status = answer.xml().findtext("{*}Status")
        return status if status in ("Enabled", "Suspended") else None

    async def old_versions(self, prefix: str) -> OldVersions:
        if self.scheme == "az":
            return OldVersions(
                "unknown",
                "Azure does not show versioning, soft delete or lifecycle rules to a storage client;"
                " see the storage account's data protection settings",
            )
        if (status := await self.versioning()) is None:
            if self.scheme == "gs":
                return OldVersions(
                    "none", "versioning is off; soft delete, if on, bills a drop for its period"
                )
            return OldVersions("none", "versioning is off")
        answer = await self._direct.send("GET", "", self._count_get, query={"lifecycle": ""})
        try:
            lifecycle = None if answer.status == HTTPStatus.NOT_FOUND else answer.xml()
        except StoreError as error:
            return OldVersions(
                "unknown", f"the bucket is versioned, and its lifecycle cannot be read: {error}"
            )
        return judge_lifecycle(self.scheme, status, lifecycle, prefix)

    def _count_get(self) -> None:
        self.usage.gets += 1

    def _count_list(self) -> None:
        self.usage.lists += 1

    def _count_delete(self) -> None:
        self.usage.deletes += 1


@contextlib.contextmanager
def _unless_unparsed() -> Iterator[None]:
    """Suppresses obstore's error if the server answered, but with headers that obstore cannot take."""
    try:
        yield
    except GenericError as error:
        first_line = str(error).partition("\n")[0]
        if "Error performing" in first_line or not _UNPARSED.search(first_line):
            raise
