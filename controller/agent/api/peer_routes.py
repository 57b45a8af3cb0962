"""What an agent serves to other agents. None of it counts as demand."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import TypeVar

import msgspec
from aiohttp import web

from controller.agent import protocol
from controller.agent.api.serving import guarded, send
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.ports import PeerError
from controller.agent.protocol import Listed, VouchAnswer
from controller.agent.reads import look_here
from controller.agent.stores.base import BadNameError, ChangedError, Entry, StoreError
from controller.config.site import AgentSection

MAX_STEP_SECONDS = 3600.0
T = TypeVar("T")


class PeerRoutes:
    def __init__(self, holdings: LocalObjects, agent: AgentSection, metrics: Metrics) -> None:
        self._holdings, self._store, self._metrics = holdings, holdings.store, metrics
        self._token = agent.peer_token()
        self._pulse_seconds = min(agent.peer_timeout_seconds / 3, 1.0)
        self._hashing = asyncio.Semaphore(agent.workers)
        self._headers = {protocol.SITE_HEADER: holdings.site}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(protocol.COPY, guarded(self._token, self._copy), allow_head=False),
            web.get(protocol.VOUCH, guarded(self._token, self._vouch), allow_head=False),
            web.get(protocol.OBJECT, guarded(self._token, self._object)),
            web.get(protocol.LISTING, guarded(self._token, self._listing), allow_head=False),
        ]

    async def _copy(self, request: web.Request) -> web.StreamResponse:
        name, version, checksum = _query(request, "object", "version", "checksum")
        self._store.check_name(name)
        try:
            entry = await self._holdings.offer(name, version, checksum)
        except PeerError as error:
            raise web.HTTPNotFound(text=str(error)) from None
        response = self._response(entry.size, entry.content_type)
        chunks = self._store.read(name, entry, 0, entry.size)
        return await send(request, response, chunks, self._metrics.sent_bytes)

    async def _object(self, request: web.Request) -> web.StreamResponse:
        (name,) = _query(request, "object")
        try:
            local, deleted_at = await look_here(self._holdings, name)
        except BadNameError:  # another kind of store may hold it
            local, deleted_at = None, 0.0
        deleted = {protocol.DELETED_HEADER: repr(deleted_at)}
        if local is None or local.entry is None:
            raise web.HTTPNotFound(headers=self._headers | deleted)
        seen = local.seen
        response = self._response(seen.size, seen.content_type)
        response.headers.update(deleted | {protocol.WRITTEN_HEADER: repr(seen.written_at), "ETag": seen.etag})
        if request.method == "HEAD":
            return response
        etag, *span = _query(request, "etag", "start", "stop")
        if etag != seen.etag:
            raise web.HTTPPreconditionFailed(text="the object has changed")
        start, stop = (int(end) if end.isdecimal() and len(end) < 20 else -1 for end in span)
        if not 0 <= start <= stop <= seen.size:
            raise web.HTTPBadRequest(text="start and stop must lie within the object")
        response.content_length = stop - start
        chunks = self._store.read(name, local.entry, start, stop)
        return await send(request, response, chunks, self._metrics.sent_bytes)

    async def _vouch(self, request: web.Request) -> web.StreamResponse:
        name, version, checksum = _query(request, "object", "version", "checksum")
        self._store.check_name(name)
        response = web.StreamResponse(headers=self._headers)
        await response.prepare(request)
        try:
            vouching = self._in_turn(self._holdings.vouch, name, version, checksum)
            voucher = await self._pulsing(response, vouching)
            answer = VouchAnswer(voucher.site, voucher.store_id, vouched=True)
        except (PeerError, StoreError, ChangedError) as error:
            answer = VouchAnswer(self._holdings.site, self._store.id, vouched=False, refusal=str(error))
        await response.write(msgspec.json.encode(answer))
        return response

    async def _listing(self, request: web.Request) -> web.StreamResponse:
        prefix, rehash = request.query.get("prefix", ""), request.query.get("rehash") == "1"
        await self._store.check_identity()
        response = web.StreamResponse(headers=self._headers | {"Content-Type": "application/x-ndjson"})
        await response.prepare(request)
        last = Listed(end=True)
        try:
            async with contextlib.aclosing(self._list(response, prefix, rehash)) as lines:
                async for listed in lines:
                    await response.write(msgspec.json.encode(listed) + b"\n")
            await self._store.check_identity()
        except StoreError as error:
            last.problem = str(error)
        await response.write(msgspec.json.encode(last) + b"\n")
        return response

    async def _list(
        self, response: web.StreamResponse, prefix: str, rehash: bool
    ) -> AsyncGenerator[Listed, None]:
        async with contextlib.aclosing(self._store.list(prefix)) as found:
            while item := await self._pulsing(response, anext(found, None)):
                name, entry = item
                if not isinstance(entry, Entry):
                    yield Listed(name.encode(errors="replace").decode(), problem=str(entry))
                    continue
                listed, copy = Listed(name, entry.size), (await self._holdings.records.get(name)).copy
                if copy and copy.fingerprint == entry.fingerprint:
                    listed.version, listed.checksum = copy.version, copy.checksum
                try:
                    if rehash:
                        hashing = self._in_turn(self._holdings.checksum, name, entry)
                        listed.rehashed = await self._pulsing(response, hashing)
                except (StoreError, ChangedError) as error:
                    listed.problem = str(error)
                yield listed

    async def _in_turn(self, work: Callable[..., Awaitable[T]], *args: object) -> T:
        async with self._hashing:
            return await work(*args)

    async def _pulsing(self, response: web.StreamResponse, work: Awaitable[T]) -> T:
        """Hashing or listing can take longer than a peer waits in silence, so send blank lines."""
        task = asyncio.ensure_future(work)
        try:
            async with asyncio.timeout(MAX_STEP_SECONDS):
                while not (await asyncio.wait([task], timeout=self._pulse_seconds))[0]:
                    await response.write(b"\n")
            return task.result()
        except TimeoutError:
            raise StoreError("the store took too long") from None
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _response(self, size: int, content_type: str | None) -> web.StreamResponse:
        typed = {protocol.TYPE_HEADER: content_type} if content_type else {}
        return web.StreamResponse(headers=self._headers | typed | {"Content-Length": str(size)})


def _query(request: web.Request, *keys: str) -> list[str]:
    try:
        return [request.query[key] for key in keys]
    except KeyError:
        raise web.HTTPBadRequest(text=f"the query needs {', '.join(keys)}") from None
