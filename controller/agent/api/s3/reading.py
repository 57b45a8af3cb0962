"""GetObject, HeadObject, GetObjectAttributes and GetObjectTagging."""

import contextlib
import logging
from collections.abc import AsyncGenerator

from aiohttp import web

from controller.agent.api.conditions import byte_range
from controller.agent.api.s3.call import Call
from controller.agent.api.s3.checksums import MODE_HEADER, checksum_headers, type_of
from controller.agent.api.s3.dates import http_date
from controller.agent.api.s3.documents import checksum_leaves, leaf, node, root, xml_response
from controller.agent.api.s3.errors import S3Error, as_s3_error
from controller.agent.api.s3.metadata import headers_to_show, overridden_headers
from controller.agent.api.s3.preconditions import check_unchanged, is_held_already, range_applies
from controller.agent.api.s3.request import S3Request
from controller.agent.api.s3.uploads import part_number
from controller.agent.namespace import NoSuchObjectError, ObjectVersion

log = logging.getLogger(__name__)


class _NotModifiedError(Exception):
    def __init__(self, version: ObjectVersion) -> None:
        self.version = version


async def get_object(call: Call) -> web.StreamResponse:
    request = call.request
    overrides = overridden_headers(request.query)

    def choose_span(version: ObjectVersion) -> range:
        _check_conditions(request, version)
        span = _wanted_span(request, version)
        return range(version.size) if span is None else span

    try:
        read = await call.namespace.open(call.name, choose_span)
    except _NotModifiedError as unchanged:
        return _not_modified(unchanged.version)
    except NoSuchObjectError:
        await call.require_bucket()  # only now, which spares a hit the look-up
        raise
    async with contextlib.aclosing(read.chunks):
        span = _wanted_span(request, read.version)
        headers = _headers(request, read.version, span) | overrides
        status = 200 if span is None else 206
        first = await anext(read.chunks, b"")
        if len(first) < len(read.span):
            return await _stream(call, web.StreamResponse(status=status, headers=headers), first, read.chunks)
        await anext(read.chunks, None)  # lets the read end, and fail if it must
        return web.Response(status=status, headers=headers, body=first)


async def head_object(call: Call) -> web.StreamResponse:
    request = call.request
    version = await _describe(call)
    try:
        _check_conditions(request, version)
    except _NotModifiedError:
        return _not_modified(version)
    span = _wanted_span(request, version)
    headers = _headers(request, version, span) | overridden_headers(request.query)
    return web.Response(status=200 if span is None else 206, headers=headers)


async def get_object_attributes(call: Call) -> web.StreamResponse:
    version = await _describe(call)
    try:
        _check_conditions(call.request, version)
    except _NotModifiedError:
        return _not_modified(version)
    checksums = version.details.checksums
    attributes = {
        "ETag": leaf("ETag", version.etag),
        "StorageClass": leaf("StorageClass", "STANDARD"),
        "ObjectSize": leaf("ObjectSize", version.size),
    }
    if checksums:
        kind = leaf("ChecksumType", type_of(checksums))
        attributes["Checksum"] = node("Checksum", checksum_leaves(checksums), kind)
    if version.details.part_sizes:
        attributes["ObjectParts"] = node("ObjectParts", leaf("PartsCount", len(version.details.part_sizes)))
    wanted = [name.strip() for name in call.request.headers.get("x-amz-object-attributes", "").split(",")]
    if not set(wanted) <= {*attributes, "Checksum", "ObjectParts"}:
        raise S3Error("InvalidArgument", "x-amz-object-attributes must list attributes of an object.")
    document = root(
        "GetObjectAttributesResponse", *(attributes[name] for name in attributes if name in wanted)
    )
    return xml_response(document, {"Last-Modified": http_date(version.written_at)})


async def get_object_tagging(call: Call) -> web.StreamResponse:
    """No object has tags, since none can be set. The AWS CLI asks before it copies a large one."""
    await _describe(call)
    return xml_response(root("Tagging", node("TagSet")))


async def _describe(call: Call) -> ObjectVersion:
    try:
        return await call.namespace.describe(call.name)
    except NoSuchObjectError:
        await call.require_bucket()
        raise


def _check_conditions(request: S3Request, version: ObjectVersion) -> None:
    check_unchanged(request.headers, version)
    if is_held_already(request.headers, version):
        raise _NotModifiedError(version)


def _wanted_span(request: S3Request, version: ObjectVersion) -> range | None:
    """None for the whole object."""
    if "partNumber" in request.query:
        return _span_of_part(request, version)
    if "range" not in request.headers or not range_applies(request.headers, version):
        return None
    span = byte_range(request.headers["range"], version.size)
    if span is not None and not span:
        whole = {"Content-Range": f"bytes */{version.size}"}
        raise S3Error("InvalidRange", "The requested range is not satisfiable", whole)
    return span


def _span_of_part(request: S3Request, version: ObjectVersion) -> range | None:
    if "range" in request.headers:
        raise S3Error("InvalidRequest", "A request cannot have both Range and partNumber.")
    number = part_number(request.query["partNumber"])
    sizes = version.details.part_sizes or [version.size]
    if number > len(sizes):
        raise S3Error("InvalidPart", f"The object's last part is number {len(sizes)}.")
    if version.size == 0:
        return None
    if sizes[number - 1] == 0:
        raise S3Error("InvalidRange", "The part is empty.")
    start = sum(sizes[: number - 1])
    return range(start, start + sizes[number - 1])


def _headers(request: S3Request, version: ObjectVersion, span: range | None) -> dict[str, str]:
    headers = headers_to_show(version.details.headers)
    headers["ETag"] = f'"{version.etag}"'
    headers["Last-Modified"] = http_date(version.written_at)
    headers["Accept-Ranges"] = "bytes"
    size = version.size if span is None else len(span)
    headers["Content-Length"] = str(size)
    if span is not None:
        headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{version.size}"
    if "partNumber" in request.query and version.details.part_sizes:
        headers["x-amz-mp-parts-count"] = str(len(version.details.part_sizes))
    # Clients check what they get against this, so it goes only with all of the bytes.
    if size == version.size and request.headers.get(MODE_HEADER, "").upper() == "ENABLED":
        headers |= checksum_headers(version.details.checksums)
    return headers


def _not_modified(version: ObjectVersion) -> web.Response:
    kept = headers_to_show(version.details.headers)
    headers = {name: value for name, value in kept.items() if name in ("cache-control", "expires")}
    headers["ETag"] = f'"{version.etag}"'
    headers["Last-Modified"] = http_date(version.written_at)
    return web.Response(status=304, headers=headers)


async def _stream(
    call: Call, response: web.StreamResponse, first: bytes, rest: AsyncGenerator[bytes, None]
) -> web.StreamResponse:
    """A failure cuts the connection short of the promised length, so the reader knows."""
    response.headers["x-amz-request-id"] = call.request_id
    try:
        await response.prepare(call.http)
        await response.write(first)
        async for chunk in rest:
            await response.write(chunk)
    except Exception as error:
        call.late_error = as_s3_error(error)
        log.info("cut an answer short", extra={"cause": str(error)})
        if call.http.transport is not None:
            call.http.transport.abort()
    return response
