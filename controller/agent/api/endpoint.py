"""The read-through endpoint: `/objects/KEY`, for a site's clients."""

import asyncio
import re
import time
from collections.abc import AsyncGenerator
from urllib.parse import unquote

from aiohttp import web
from aiohttp.http import HttpProcessingError

from controller.agent.api.serving import guarded, send
from controller.agent.events import EventPump
from controller.agent.link import Link
from controller.agent.metrics import Metrics
from controller.agent.ports import PeerError
from controller.agent.protocol import Sighting
from controller.agent.reads import Found, Reads
from controller.agent.stores.base import BadNameError, ChangedError, StoreError
from controller.agent.writes import Writes
from policies.events import Event

MAX_REQUESTS = 1000
BODY_SILENCE_SECONDS = 60.0
READ_ROUNDS = 3
# Ignoring one of these would store or delete something other than what the client meant.
_UNSUPPORTED = ("If-Match", "If-None-Match", "If-Unmodified-Since", "Content-Range", "Content-Encoding")


class Endpoint:
    def __init__(
        self,
        site: str,
        reads: Reads,
        writes: Writes,
        pump: EventPump,
        link: Link,
        miss_wait_seconds: float,
        metrics: Metrics,
    ) -> None:
        self._site, self._reads, self._writes, self._pump, self._link = site, reads, writes, pump, link
        self._miss_wait_seconds, self._metrics = miss_wait_seconds, metrics
        self._requests = asyncio.Semaphore(MAX_REQUESTS)

    def routes(self, token: str) -> list[web.RouteDef]:
        handler, path = guarded(token, self._handle), r"/objects/{key:[\s\S]*}"
        return [web.get(path, handler), web.put(path, handler), web.delete(path, handler)]

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        if self._requests.locked():
            raise StoreError(f"{MAX_REQUESTS} requests are in progress")
        # From the raw path, so that it is decoded exactly once. Bytes that are not UTF-8 fail as a name.
        name = unquote(request.rel_url.raw_path.split("/", 2)[2], errors="surrogateescape")
        async with self._requests:
            if request.method == "HEAD":
                return _response(request, _some(await self._reads.find(name))[0].seen)[0]
            if request.method == "GET":
                return await self._counted_get(request, name)
            try:
                return await self._change(request, name)
            finally:
                self._pump.wake()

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

    async def _counted_get(self, request: web.Request, name: str) -> web.StreamResponse:
        try:
            return await self._get(request, name)
        except web.HTTPNotFound:
            self._metrics.reads.labels("not_found").inc()
            raise
        except (StoreError, ChangedError, PeerError) as error:
            if not isinstance(error, BadNameError):
                self._metrics.reads.labels("unavailable").inc()
            raise

    async def _get(self, request: web.Request, name: str) -> web.StreamResponse:
        places = _some(await self._reads.find(name))
        first = places[0]
        _response(request, first.seen)  # a range that cannot be served is no demand

        def announce() -> bool:
            queued = self._pump.add_read(Event(time.time(), name, self._site, first.seen.size))
            return queued and self._link.connected and not self._pump.failing

        if first.entry is None:
            places = await self._reads.after_transfer(name, places, announce, self._miss_wait_seconds)
        else:
            announce()
        failure: Exception = StoreError()
        for again in range(READ_ROUNDS):  # a copy can be replaced or dropped before its first byte is read
            for found in _some(await self._reads.find(name) if again else places):
                response, start, stop = _response(request, found.seen)
                try:
                    await send(request, response, self._reads.read(name, found, start, stop))
                except (ChangedError, PeerError) as error:
                    failure = error
                    continue
                result = "peer" if found.entry is None else "hit" if first.entry else "transfer"
                self._metrics.reads.labels(result).inc()
                return response
        raise failure


def _some(places: list[Found]) -> list[Found]:
    if not places:
        raise web.HTTPNotFound(text="no such object")
    return places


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


def _response(request: web.Request, seen: Sighting) -> tuple[web.StreamResponse, int, int]:
    """The head of the answer, and the bytes that belong in it."""
    headers = {
        "Content-Type": seen.content_type or "application/octet-stream",
        "X-Content-Type-Options": "nosniff",
        "Accept-Ranges": "bytes",
        "ETag": seen.etag,
    }
    span = None
    if request.headers.get("If-Range", seen.etag) == seen.etag:
        span = byte_range(request.headers.get("Range", ""), seen.size)
    start, stop = span or (0, seen.size)
    if span:
        if start >= stop:
            raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{seen.size}"})
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{seen.size}"
    headers["Content-Length"] = str(stop - start)
    return web.StreamResponse(status=206 if span else 200, headers=headers), start, stop


def byte_range(header: str, size: int) -> tuple[int, int] | None:
    """None for anything but one well-formed range, which HTTP lets a server answer in full."""
    match = re.fullmatch(r"bytes=([0-9]{0,30})-([0-9]{0,30})", header.strip(), re.IGNORECASE)
    if match is None or not any(match.groups()):
        return None
    first, last = match.groups()
    if not first:
        return max(size - int(last), 0), size
    if last and int(last) < int(first):
        return None
    return int(first), min(int(last) + 1, size) if last else size
