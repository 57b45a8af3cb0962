"""The read-through endpoint, `/objects/KEY`. It only speaks HTTP for `Reads` and `Writes`."""

import asyncio
import re
from collections.abc import AsyncGenerator, Callable
from urllib.parse import unquote

from aiohttp import web
from aiohttp.http import HttpProcessingError

from controller.agent.api.conditions import check_conditions, wanted_range
from controller.agent.api.serving import guarded, send
from controller.agent.protocol import Sighting
from controller.agent.reads import NoSuchObjectError, Reads
from controller.agent.stores.base import StoreError
from controller.agent.writes import Writes

MAX_REQUESTS = 1000
BODY_SILENCE_SECONDS = 60.0
# Ignoring one of these would store or delete something other than what the client meant.
_UNSUPPORTED = ("If-Match", "If-None-Match", "If-Unmodified-Since", "Content-Range", "Content-Encoding")


class Endpoint:
    def __init__(self, reads: Reads, writes: Writes, on_change: Callable[[], None]) -> None:
        self._reads = reads
        self._writes = writes
        self._on_change = on_change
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
            finally:
                self._on_change()

    async def _head(self, request: web.Request, name: str) -> web.StreamResponse:
        seen = await self._reads.describe(name)
        check_conditions(_joined_headers(request), seen)
        return _response(seen, None)

    async def _get(self, request: web.Request, name: str) -> web.StreamResponse:
        headers = _joined_headers(request)

        def choose_span(seen: Sighting) -> range:
            check_conditions(headers, seen)
            span = wanted_range(headers, seen)
            return range(seen.size) if span is None else span

        read = await self._reads.open(name, choose_span)
        return await send(request, _response(read.seen, wanted_range(headers, read.seen)), read.chunks)

    async def _change(self, request: web.Request, name: str) -> web.Response:
        if unsupported := [header for header in _UNSUPPORTED if header in request.headers]:
            raise web.HTTPNotImplemented(text=f"{unsupported[0]} is not supported")
        if request.query_string:
            raise web.HTTPBadRequest(text="a change takes no query; write a '?' in a key as %3F")
        if request.method == "DELETE":
            await self._writes.delete(name)
            return web.Response(status=204)
        content_type = request.headers.get("Content-Type") or None
        if content_type and not re.fullmatch(r"[ -~]{1,256}", content_type):
            raise web.HTTPBadRequest(text="Content-Type must be at most 256 characters of printable ASCII")
        copy = await self._writes.put(name, _body(request), content_type)
        return web.Response(headers={"ETag": f'"{copy.checksum}"'})


def _joined_headers(request: web.Request) -> dict[str, str]:
    """The headers that choose what to send. One that is repeated means the same as one with a list."""
    names = ("If-Match", "If-None-Match", "If-Range", "Range")
    return {name: ", ".join(request.headers.getall(name)) for name in names if name in request.headers}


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


def _response(seen: Sighting, span: range | None) -> web.StreamResponse:
    """The head of the answer."""
    headers = {
        "Content-Type": seen.content_type or "application/octet-stream",
        "X-Content-Type-Options": "nosniff",
        "Accept-Ranges": "bytes",
        "ETag": seen.etag,
        "Content-Length": str(seen.size if span is None else len(span)),
    }
    if span is None:
        return web.StreamResponse(headers=headers)
    headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{seen.size}"
    return web.StreamResponse(status=206, headers=headers)
