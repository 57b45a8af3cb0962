"""A bucket as a `PlainStore`.

An object that an agent uploaded carries dynrep's metadata, so it is written once more without that. An S3
server copies it onto itself, which also works for keys and headers that obstore cannot send. Otherwise the
bytes pass through this process, and the upload is completed only if they had their checksum. Either way the
key changes in one step, and is then read back.

A server may take an awkward key for another, as some take `a//b` for `a/b`, and writing it would then replace
that object. So each escaped name is first tried under `.dynrep/`, where it can harm nothing.
"""

import contextlib
import hashlib
import re
import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Mapping
from http import HTTPStatus
from typing import Any
from urllib.parse import quote, unquote_plus

from obstore.store import S3Store

from controller.admin.leave.plain import (
    CannotHoldError,
    OpenUpload,
    StoredObject,
    check_stays_inside,
    checksum_of,
    folders_above,
)
from controller.agent.api.s3.metadata import CONTENT_HEADERS, headers_to_show
from controller.agent.stores import metadata, names
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.stores.bucket_client import BucketClient, needs_direct_request
from controller.agent.stores.cloud import bucket_settings, connect
from controller.agent.stores.direct import Answer, DirectClient
from controller.agent.stores.errors import BadRequestError
from controller.agent.stores.layout import KeyLayout
from controller.agent.stores.logins import make_login
from controller.agent.stores.upload import PART_BYTES, Uploader
from controller.config.site import SiteSection
from controller.sources.event_json import MAX_NAME_BYTES

MAX_COPY_BYTES = 5 * 10**9  # S3's limit
TRIAL_PREFIX = "try-"
_NOT_KEPT = "the server does not keep the key as it is"
_OUR_METADATA = {metadata.USER_PREFIX + name for name in (metadata.STAMP, metadata.PACKED)}
_ANY_USER_PREFIX = re.compile(r"^x-(amz|goog|ms)-meta-")
# Some servers take a backslash for a slash, and ignore the blanks around a part.
_DISGUISED_DOTS = re.compile(r"(^|[/\\])\s*\.\.?\s*([/\\]|$)")


class PlainBucket:
    keeps_headers = True

    def __init__(self, name: str, site: SiteSection) -> None:
        self._scheme, _, path = str(site.store).partition("://")
        self._bucket, _, prefix = path.partition("/")
        self._prefix = f"{prefix}/" if prefix else ""
        self._own = f"{self._prefix}{names.OWN}/"
        self._storage_class = site.storage_class
        login = make_login(self._scheme, self._bucket, bucket_settings(name, site, self._scheme))
        self._direct = DirectClient(login)
        self._obstore = connect(name, site, self._scheme, self._bucket)
        self._client = BucketClient(self._scheme, self._obstore, self._direct)
        self._layout: KeyLayout | None = None

    # Objects

    async def check_key(self, stored: StoredObject) -> None:
        check_stays_inside(stored.name)
        if _DISGUISED_DOTS.search(stored.name):
            raise CannotHoldError("a server may take a part of it for . or ..")
        await self._try_out(stored)
        key = self._prefix + stored.name
        if not await self._is_listed(key):
            await self._check_no_clash(stored.name)
        elif not await self._holds(key, stored):  # if it does, a run that was cut short put it there
            raise CannotHoldError("other bytes have the key")

    async def make_plain(self, stored: StoredObject) -> dict[str, str]:
        key = self._prefix + stored.name
        if stored.entry.escaped:
            await self.check_key(stored)  # an object that was placed since may be in the way
            await self._write_new(key, stored)
        else:
            found = await self._headers_at(key)
            if not _has_our_metadata(found, stored) and not _lacking(found, stored.headers):
                return {}  # an original keeps its tags, its ACL and its time
            await self._write(key, key, stored)
            if not await self._holds(key, stored):
                raise StoreError(f"{key!r} has other bytes after its headers were written")
        found = await self._headers_at(key)
        if _has_our_metadata(found, stored):
            raise StoreError(f"the server keeps dynrep's metadata on {key!r}")
        return _lacking(found, stored.headers)

    async def _check_no_clash(self, name: str) -> None:
        if self._layout is None:
            self._layout = KeyLayout(self._client, self._prefix)
            await self._layout.load()
        if not await self._layout.is_tree():
            return
        if (self._prefix + name).split("/")[0] == ".uploads":
            raise CannotHoldError("the server keeps its own files there")
        for folder in folders_above(name):
            if folder and await self._is_listed(self._prefix + folder):
                raise CannotHoldError(f"{folder!r} is in the way")
        if not name.endswith("/") and await self._first_key(f"{self._prefix}{name}/") is not None:
            raise CannotHoldError("it is a folder of other objects")

    async def _try_out(self, stored: StoredObject) -> None:
        trial = f"{self._own}{TRIAL_PREFIX}{secrets.token_hex(3)}/"
        key = trial + stored.name
        if len(key.encode()) > MAX_NAME_BYTES:
            raise CannotHoldError("the key is too long")
        expected = [key]
        try:
            # The key `dir/` must leave the objects in that folder as they are.
            if key.endswith("/") and not needs_direct_request(neighbour := f"{key}neighbour"):
                expected.append(neighbour)
                await self._refusable(self._client.put_small(neighbour, b"", replace=True))
            await self._write_new(key, stored)
            # Asked for the key itself, SeaweedFS lists `a/b` as `a//b`.
            if [listed async for listed in self._keys(trial)] != expected:
                raise CannotHoldError(_NOT_KEPT)
        finally:
            for left in reversed([left async for left in self._keys(trial)]):
                await self._client.delete(left)

    async def _write_new(self, key: str, stored: StoredObject) -> None:
        await self._refusable(self._write(self._prefix + names.escaped(stored.name), key, stored))
        if not await self._is_listed(key) or not await self._holds(key, stored):
            raise CannotHoldError(_NOT_KEPT)

    async def _refusable(self, write: Awaitable[None]) -> None:
        """Servers have no one way to say that they cannot hold a key."""
        try:
            await write
        except (StoreError, ChangedError) as error:
            await self._client.first_key(self._own)  # raises if the fault is the server's, and not the key's
            raise CannotHoldError(f"the server refuses it ({error})") from None

    async def _write(self, source: str, key: str, stored: StoredObject) -> None:
        shown = headers_to_show(stored.headers)
        attributes = metadata.attributes_for(shown, None, self._scheme)
        attributes.pop(metadata.PACKED, None)
        expires = {name: value for name, value in shown.items() if name == "expires" and value.isascii()}
        if self._scheme == "s3" and stored.entry.size <= MAX_COPY_BYTES:
            with contextlib.suppress(BadRequestError):  # it may be the headers, and an upload sends fewer
                await self._copy(source, key, stored)
                if source != key and _has_our_metadata(await self._headers_at(key), stored):
                    await self._copy(key, key, stored)  # SeaweedFS replaces metadata only in such a copy
                found = await self._headers_at(key)
                is_short = _lacking(found, metadata.headers_of(attributes) | expires)
                if not _has_our_metadata(found, stored) and (not is_short or needs_direct_request(key)):
                    return
        if needs_direct_request(key):
            raise StoreError("it takes no copy under that key")
        if self._storage_class:
            attributes["Storage-Class"] = self._storage_class
        await self._uploader(expires).upload(
            key, self._checked(source, stored), stored.entry.size, attributes
        )

    def _uploader(self, headers: dict[str, str]) -> Uploader:
        """obstore has no attribute for `Expires`, but a client can send it with every request."""
        client = self._obstore
        if not headers or not isinstance(client, S3Store):
            return self._client.uploader
        options: Any = {**(client.client_options or {}), "default_headers": headers}
        config: Any = dict(client.config)
        if "endpoint_url_s3" in config:  # obstore does not take back its own name for this one
            config["aws_endpoint_url_s3"] = config.pop("endpoint_url_s3")
        sender = S3Store(config=config, client_options=options, retry_config=client.retry_config)
        return Uploader(sender, self._client.usage)

    async def _copy(self, source: str, key: str, stored: StoredObject) -> None:
        headers = headers_to_show(stored.headers)
        headers["x-amz-copy-source"] = quote(f"/{self._bucket}/{source}")
        headers["x-amz-metadata-directive"] = "REPLACE"
        if self._storage_class:
            headers["x-amz-storage-class"] = self._storage_class
        answer = await self._send("PUT", key, headers=headers)
        answer.check()
        if answer.code:  # a copy can fail after its status was sent
            raise StoreError(f"the server could not copy {key!r}: {answer.code}")

    async def _headers_at(self, key: str) -> dict[str, str]:
        answer = await self._send("HEAD", key)
        answer.check()
        headers = {_ANY_USER_PREFIX.sub(metadata.USER_PREFIX, name): v for name, v in answer.headers.items()}
        return {
            name: value
            for name, value in headers.items()
            if name in CONTENT_HEADERS or name.startswith(metadata.USER_PREFIX)
        }

    async def _holds(self, key: str, stored: StoredObject) -> bool:
        entry = await self._client.head(key)
        if entry is None or entry.size != stored.entry.size:
            return False
        return await checksum_of(self._chunks(key, entry.size)) == stored.checksum

    async def _checked(self, key: str, stored: StoredObject) -> AsyncGenerator[bytes, None]:
        digest = hashlib.sha256()
        async for chunk in self._chunks(key, stored.entry.size):
            digest.update(chunk)
            yield chunk
        if digest.hexdigest() != stored.checksum:
            raise ChangedError("the bytes changed while they were read")

    async def _chunks(self, key: str, size: int) -> AsyncGenerator[bytes, None]:
        for start in range(0, size, PART_BYTES):
            piece = await self._client.get(key, (start, min(start + PART_BYTES, size)))
            if piece is None:
                raise ChangedError("the bytes are gone")
            yield bytes(piece.content)

    # Uploads

    async def open_uploads(self) -> list[OpenUpload]:
        if self._scheme == "az":  # it shows none, and removes unused blocks after a week
            return []
        uploads = []
        query = {"uploads": "", "prefix": self._prefix}
        while True:
            page = (await self._send("GET", "", query=query)).xml()
            for item in page.iterfind("{*}Upload"):
                key = item.findtext("{*}Key", "")
                if key.startswith(self._prefix):
                    uploads.append(
                        OpenUpload(key.removeprefix(self._prefix), item.findtext("{*}UploadId", ""))
                    )
            if page.findtext("{*}IsTruncated") != "true":
                return uploads
            markers = {
                "key-marker": page.findtext("{*}NextKeyMarker", ""),
                "upload-id-marker": page.findtext("{*}NextUploadIdMarker", ""),
            }
            if query | markers == query:
                raise StoreError("the server's list of uploads does not end")
            query |= markers

    async def abort(self, upload: OpenUpload) -> None:
        if not upload.id:  # such a request would delete the object
            raise StoreError(f"the server gave no id for the upload of {upload.key!r}")
        answer = await self._send("DELETE", self._prefix + upload.key, query={"uploadId": upload.id})
        if answer.status != HTTPStatus.NOT_FOUND:
            answer.check()

    # dynrep's own files

    async def own_files(self) -> AsyncIterator[str]:
        async for key in self._keys(self._own):
            yield key.removeprefix(self._own)

    async def remove_own_file(self, path: str) -> None:
        await self._client.delete(self._own + path)

    async def remove_own_folders(self) -> None:
        """Only a server that keeps its keys in a tree has any."""
        if self._scheme != "s3" or await self._first_key(self._own) is not None:
            return
        if self._own in await self._folders(self._own.removesuffix("/")):
            await self._remove_folder(self._own)

    async def _remove_folder(self, folder: str) -> None:
        for inner in await self._folders(folder):
            await self._remove_folder(inner)
        await self._client.delete(folder)

    async def _folders(self, prefix: str) -> list[str]:
        query = {"list-type": "2", "encoding-type": "url", "delimiter": "/", "prefix": prefix}
        page = (await self._send("GET", "", query=query)).xml()
        found = [unquote_plus(item.text or "") for item in page.iterfind("{*}CommonPrefixes/{*}Prefix")]
        return [folder for folder in found if folder.startswith(prefix) and folder != prefix]

    # Requests

    async def _keys(self, prefix: str) -> AsyncIterator[str]:
        async for page in self._client.pages(prefix):
            for listed in page:
                if listed.key.startswith(prefix):
                    yield listed.key

    async def _first_key(self, prefix: str) -> str | None:
        with contextlib.suppress(BadRequestError):  # no key can begin like that
            return await self._client.first_key(prefix)
        return None

    async def _is_listed(self, key: str) -> bool:
        return await self._first_key(key) == key

    async def _send(
        self,
        method: str,
        key: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Answer:
        return await self._direct.send(method, key, lambda: None, query=query, headers=headers)


def _has_our_metadata(found: Mapping[str, str], stored: StoredObject) -> bool:
    """A user's own metadata may have the same name."""
    return any(name in found and found[name] != stored.headers.get(name) for name in _OUR_METADATA)


def _lacking(found: Mapping[str, str], wanted: Mapping[str, str]) -> dict[str, str]:
    """A value that is not ASCII may also be there in the encoded form that the S3 API showed."""
    shown = headers_to_show(wanted)
    return {
        name: value
        for name, value in wanted.items()
        if name not in found or found[name] not in (value, shown.get(name))
    }
