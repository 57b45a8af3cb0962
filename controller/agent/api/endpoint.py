"""The read-through endpoint, `/objects/KEY`. It only speaks HTTP for the read path and the write path."""

import asyncio
import email.utils
import re
from collections.abc import AsyncGenerator, Callable
from urllib.parse import unquote

from aiohttp import web
from aiohttp.http import HttpProcessingError

from controller.agent.api.conditions import check_conditions, condition_of_change, wanted_range
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.metadata import headers_to_keep, headers_to_show
from controller.agent.api.serving import guarded, send
from controller.agent.directory.shared import SharedNamespace
from controller.agent.namespace import ConditionFailedError, Details, NoSuchObjectError
from controller.agent.reading.finding import Located
from controller.agent.reads import Reads
from controller.agent.stores.base import StoreError

MAX_REQUESTS = 1000
BODY_SILENCE_SECONDS = 60.0
DEFAULT_CONTENT_TYPE = "application/octet-stream"
# Ignoring one of these would store or delete something other than what the client meant.
_UNSUPPORTED = ("If-Unmodified-Since", "Content-Range")
_CHOOSING = ("If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range", "Range")


class Endpoint:
    def __init__(self, reads: Reads, namespace: SharedNamespace) -> None:
        self._reads = reads
        self._namespace = namespace
        self._requests = asyncio.Semaphore(MAX_REQUESTS)

    def routes(self, token: str, check_serving: Callable[[], None]) -> list[web.RouteDef]:
        handler = guarded(token, self._handle, check_serving)
        path = r"/objects/{key:[\s\S]*}"
        return [web.get(path, handler), web.put(path, handler), web.delete(path, handler)]

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        if self._requests.locked():
            raise StoreError(f"{MAX_REQUESTS} requests are in progress")
        # From the raw path, so that it is decoded exactly once. Bytes that are not UTF-8 fail as a name.
        name = unquote(request.rel_url.raw_path.split("/", 2)[2], errors="surrogateescape")
        async with self._requests:
            try:
                if request.method == "HEAD":
                    return await self._head(request, name)
                if request.method == "GET":
                    return await self._get(request, name)
            except NoSuchObjectError:
                raise web.HTTPNotFound(text="no such object") from None
            try:
                return await self._change(request, name)
            except (ConditionFailedError, NoSuchObjectError):
                raise web.HTTPPreconditionFailed(text="the object is not as the condition requires") from None

    async def _head(self, request: web.Request, name: str) -> web.StreamResponse:
        found = await self._reads.describe_any(name)
        check_conditions(_joined_headers(request), found.etag, found.version.written_at)
        return _response(found, None)

    async def _get(self, request: web.Request, name: str) -> web.StreamResponse:
        headers = _joined_headers(request)

        def choose_span(found: Located) -> range:
            check_conditions(headers, found.etag, found.version.written_at)
            span = wanted_range(headers, found.etag, found.version.size)
            return range(found.version.size) if span is None else span

        found, _, chunks = await self._reads.open_any(name, choose_span)
        span = wanted_range(headers, found.etag, found.version.size)
        return await send(request, _response(found, span), chunks)

    async def _change(self, request: web.Request, name: str) -> web.Response:
        if unsupported := [header for header in _UNSUPPORTED if header in request.headers]:
            raise web.HTTPNotImplemented(text=f"{unsupported[0]} is not supported")
        condition = condition_of_change(_joined_headers(request))
        if request.query_string:
            raise web.HTTPBadRequest(text="a change takes no query; write a '?' in a key as %3F")
        if request.method == "DELETE":
            if condition and condition.absent:
                raise web.HTTPNotImplemented(text="a delete takes no If-None-Match")
            await self._namespace.delete(name, condition)
            return web.Response(status=204)
        details = _details(request)
        change = await self._namespace.write(name, _body(request), lambda: details, condition)
        return web.Response(headers={"ETag": f'"{change.checksum}"'})


def _joined_headers(request: web.Request) -> dict[str, str]:
    """The headers that choose what to send. One that is repeated means the same as one with a list."""
    return {name: ", ".join(request.headers.getall(name)) for name in _CHOOSING if name in request.headers}


def _details(request: web.Request) -> Details:
    content_type = request.headers.get("Content-Type")
    if content_type and not re.fullmatch(r"[ -~]{1,256}", content_type):
        raise web.HTTPBadRequest(text="Content-Type must be at most 256 characters of printable ASCII")
    if "aws-chunked" in request.headers.get("Content-Encoding", "").lower():
        raise web.HTTPNotImplemented(text="only the S3 API takes an aws-chunked body")
    headers = {name.lower(): ",".join(request.headers.getall(name)) for name in request.headers}
    try:
        return Details(headers=headers_to_keep(headers | {"content-type": content_type or ""}))
    except S3Error as error:
        raise web.HTTPBadRequest(text=str(error)) from None


async def _body(request: web.Request) -> AsyncGenerator[bytes, None]:
    while True:
        try:
            async with asyncio.timeout(BODY_SILENCE_SECONDS):
                chunk = await request.content.readany()
        except TimeoutError:
            raise web.HTTPRequestTimeout(text="the body stopped coming") from None
        except (web.RequestPayloadError, HttpProcessingError):
            raise web.HTTPBadRequest(text="the body is incomplete or malformed") from None
        if not chunk:
            return
        yield chunk


def _response(found: Located, span: range | None) -> web.StreamResponse:
    """The head of the answer."""
    version = found.version
    headers = headers_to_show({"content-type": DEFAULT_CONTENT_TYPE} | version.details.headers) | {
        "X-Content-Type-Options": "nosniff",
        "Accept-Ranges": "bytes",
        "ETag": found.etag,
        "Last-Modified": email.utils.formatdate(version.written_at, usegmt=True),
        "Content-Length": str(version.size if span is None else len(span)),
    }
    headers["Content-Type"] = headers.pop("content-type")
    if span is None:
        return web.StreamResponse(headers=headers)
    headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{version.size}"
    return web.StreamResponse(status=206, headers=headers)
