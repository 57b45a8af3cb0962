"""CopyObject and UploadPartCopy. The source is read at this site, as by a GET, and written here.

A copy gets checksums of its own, and its source is often deleted next. A damaged source would thus become a
valid object, and the only one. So a whole source is checked against its SHA-256 before anything is stored.
"""

import contextlib
import hashlib
import re
from collections.abc import AsyncGenerator, AsyncIterator
from typing import NamedTuple
from urllib.parse import unquote

from aiohttp import web

from controller.agent.api.s3.call import MAX_PUT_BYTES, Call, check_version_id
from controller.agent.api.s3.checksums import Checksums, requested_algorithm, type_of
from controller.agent.api.s3.dates import iso_date
from controller.agent.api.s3.documents import XmlText, checksum_leaves, etag_leaf, leaf, root
from controller.agent.api.s3.errors import S3Error, precondition_failed
from controller.agent.api.s3.metadata import headers_to_keep
from controller.agent.api.s3.multipart import find_upload
from controller.agent.api.s3.preconditions import check_unchanged, is_held_already, write_condition
from controller.agent.api.s3.slow_answers import answer_when_done
from controller.agent.api.s3.uploads import part_number
from controller.agent.namespace import Details, ObjectVersion, OpenRead
from controller.agent.stores.base import StoreError

SOURCE_HEADER = "x-amz-copy-source"


class _Source(NamedTuple):
    bucket: str
    name: str


async def copy_object(call: Call) -> web.StreamResponse:
    headers = call.request.headers
    name = call.name
    source = _source(call)
    directive = headers.get("x-amz-metadata-directive", "COPY")
    if directive not in ("COPY", "REPLACE"):
        raise S3Error("InvalidArgument", "x-amz-metadata-directive must be COPY or REPLACE.")
    replaced = headers_to_keep(headers) if directive == "REPLACE" else None
    algorithm = requested_algorithm(headers)
    if source.name == name and replaced is None and algorithm is None:
        raise S3Error("InvalidRequest", "A copy of an object onto itself must replace its metadata.")
    if f"{SOURCE_HEADER}-range" in headers:
        raise S3Error("InvalidArgument", "Only the copy of a part can have a range.")
    await call.require_bucket()
    condition = await write_condition(headers, call.namespace, name)

    async def copy() -> XmlText:
        async with _reading(call, source, None) as read:
            original = read.version.details
            kept = original.headers if replaced is None else replaced
            checksums = Checksums([algorithm] if algorithm else original.checksums)
            version = await call.namespace.put(
                name,
                checksums.of(read.chunks),
                lambda: Details(headers=kept, checksums=checksums.values()),
                condition,
            )
        return root(
            "CopyObjectResult",
            leaf("LastModified", iso_date(version.written_at)),
            etag_leaf(version.etag),
            checksum_leaves(version.details.checksums),
            leaf("ChecksumType", type_of(version.details.checksums)),
        )

    return await answer_when_done(call, copy())


async def upload_part_copy(call: Call) -> web.StreamResponse:
    number = part_number(call.request.query.get("partNumber", ""))
    source = _source(call)
    span = _source_span(call)
    upload = await find_upload(call)

    async def copy() -> XmlText:
        async with _reading(call, source, span) as read:
            part = await call.uploads.add_part(upload, number, read.chunks, len(read.span), upload.algorithm)
        return root(
            "CopyPartResult",
            leaf("LastModified", iso_date(part.written_at)),
            etag_leaf(part.etag),
            checksum_leaves(part.checksums),
        )

    return await answer_when_done(call, copy())


def _source(call: Call) -> _Source:
    raw_path, _, version_id = call.request.headers[SOURCE_HEADER].partition("?versionId=")
    check_version_id(version_id or None)
    try:
        path = unquote(raw_path.encode(), errors="strict")
    except UnicodeError:
        raise S3Error("InvalidArgument", f"{SOURCE_HEADER} is not UTF-8.") from None
    bucket, _, key = path.removeprefix("/").partition("/")
    if not bucket or not key:
        raise S3Error("InvalidArgument", f"{SOURCE_HEADER} must be BUCKET/KEY.")
    return _Source(bucket, call.name_of(bucket, key))


def _source_span(call: Call) -> range | None:
    header = call.request.headers.get(f"{SOURCE_HEADER}-range")
    if header is None:
        return None
    ends = re.fullmatch(r"bytes=([0-9]{1,18})-([0-9]{1,18})", header)
    if ends is None or int(ends[1]) > int(ends[2]):
        raise S3Error("InvalidArgument", f"{SOURCE_HEADER}-range must be bytes=FIRST-LAST.")
    return range(int(ends[1]), int(ends[2]) + 1)


@contextlib.asynccontextmanager
async def _reading(call: Call, source: _Source, span: range | None) -> AsyncIterator[OpenRead]:
    headers = call.request.headers

    def choose_span(version: ObjectVersion) -> range:
        check_unchanged(headers, version, f"{SOURCE_HEADER}-")
        if is_held_already(headers, version, f"{SOURCE_HEADER}-"):
            raise precondition_failed()
        chosen = range(version.size) if span is None else span
        if chosen.stop > version.size:
            raise S3Error("InvalidRange", f"The source has only {version.size} bytes.")
        if len(chosen) > MAX_PUT_BYTES:
            raise S3Error("InvalidRequest", "One request may copy at most 5 GiB. Copy in parts.")
        return chosen

    await call.require_bucket(source.bucket)
    read = await call.namespace.open(source.name, choose_span)
    async with contextlib.aclosing(read.chunks):
        yield read._replace(chunks=_checked(read))


async def _checked(read: OpenRead) -> AsyncGenerator[bytes, None]:
    expected = read.version.sha256 if len(read.span) == read.version.size else None
    digest = hashlib.sha256()
    async for chunk in read.chunks:
        if expected is not None:
            digest.update(chunk)
        yield chunk
    if expected not in (None, digest.hexdigest()):
        raise StoreError("the source's bytes are damaged; `dynrep verify --rehash` finds such copies")
