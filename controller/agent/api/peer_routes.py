"""What an agent serves to other agents. None of it counts as demand."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable, Coroutine
from functools import partial
from typing import Annotated, Any, TypeVar

import msgspec
from aiohttp import web

from controller.agent import protocol
from controller.agent.api.serving import Answers, Handler, guarded, query_values, send
from controller.agent.directory.directory import Directory
from controller.agent.directory.messages import Question
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.ownership import Ownership
from controller.agent.ports import PeerError
from controller.agent.protocol import MAX_WANTED, Supplied, VouchAnswer, Wanted
from controller.agent.reading.here import Here, look_here, recall
from controller.agent.stores.base import SMALL_BYTES, BadNameError, ChangedError, StoreError
from controller.config.site import AgentSection

MAX_SMALL_READS = 2 * MAX_WANTED  # at once, since each takes a connection to a bucket
MAX_VOUCH_HOLD_SECONDS = 2.0  # a slow object keeps the others' vouchers from their drops no longer than this
T = TypeVar("T")
_WantedList = Annotated[list[Wanted], msgspec.Meta(min_length=1, max_length=MAX_WANTED)]
_decode_wanted = msgspec.msgpack.Decoder(_WantedList).decode


class PeerRoutes:
    def __init__(
        self,
        objects: LocalObjects,
        directory: Directory,
        ownership: Ownership,
        agent: AgentSection,
        metrics: Metrics,
    ) -> None:
        self._objects = objects
        self._directory = directory
        self._store = objects.store
        self._ownership = ownership
        self._metrics = metrics
        self._token = agent.peer_token()
        self._answers = Answers(objects.site, agent.peer_timeout_seconds)
        self._patience_seconds = agent.peer_timeout_seconds / 2
        self._supplying = asyncio.Semaphore(MAX_SMALL_READS)
        self._small_vouching = asyncio.Semaphore(MAX_SMALL_READS)
        self._hashing = asyncio.Semaphore(agent.workers)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get(protocol.COPY, self._guarded(self._copy), allow_head=False),
            web.post(protocol.COPIES, self._guarded(self._copies)),
            web.get(protocol.DETAILS, self._guarded(self._details), allow_head=False),
            web.get(protocol.VOUCH, self._guarded(self._vouch), allow_head=False),
            web.post(protocol.VOUCHES, self._guarded(self._vouches)),
            web.get(protocol.OBJECT, self._guarded(self._object)),
            web.get(protocol.LATEST, self._guarded(self._latest), allow_head=False),
            web.post(protocol.DIRECTORY, self._guarded(self._ask_directory)),
        ]

    def _guarded(self, handler: Handler) -> Handler:
        return guarded(self._token, handler, self._ownership.check_serving)

    async def _copy(self, request: web.Request) -> web.StreamResponse:
        """A confirmed copy, for a transfer."""
        name, version, checksum = query_values(request, "object", "version", "checksum")
        self._store.check_name(name)
        try:
            copy = await self._objects.held_copy(name, version, checksum)
            response = self._response(copy.size, copy.content_type)
            chunks = self._counted(self._objects.read_copy(name, copy))
            if "details" in request.query and copy.details:
                details = msgspec.json.encode(copy.details)
                response.headers[protocol.DETAILS_HEADER] = str(len(details))
                response.content_length = len(details) + copy.size
                chunks = _after(details, chunks)
            return await send(request, response, chunks)
        except PeerError as error:
            raise web.HTTPNotFound(text=str(error)) from None

    async def _copies(self, request: web.Request) -> web.StreamResponse:
        """Small copies, for as many transfers."""
        answers = await _answer_each(request, self._supply, self._patience_seconds)
        supplied = [answer or Supplied() for answer in answers]
        self._metrics.sent_bytes.inc(sum(len(one.content or b"") for one in supplied))
        return web.Response(body=msgspec.msgpack.encode(supplied), headers=self._answers.headers)

    async def _supply(self, wanted: Wanted) -> Supplied:
        try:
            self._store.check_name(wanted.object)
            copy = await self._objects.held_copy(wanted.object, wanted.version, wanted.checksum)
            if copy.size > SMALL_BYTES:
                return Supplied()
            async with self._supplying:
                content = b"".join([chunk async for chunk in self._objects.read_copy(wanted.object, copy)])
        except (PeerError, StoreError, ChangedError) as error:
            return Supplied(refusal=_cause(error))
        return Supplied(content, copy.content_type, copy.details)

    async def _details(self, request: web.Request) -> web.StreamResponse:
        """For a transfer whose bytes a reader has fetched."""
        name, version, checksum = query_values(request, "object", "version", "checksum")
        copy = (await self._objects.records.get(name)).copy
        is_held = copy is not None and (copy.version, copy.checksum) == (version, checksum)
        return self._answers.json(copy.details if copy and is_held else None)

    async def _counted(self, chunks: AsyncGenerator[bytes, None]) -> AsyncGenerator[bytes, None]:
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                yield chunk
                self._metrics.sent_bytes.inc(len(chunk))

    async def _object(self, request: web.Request) -> web.StreamResponse:
        """What a reader at this site would get, for a reader at another."""
        (name,) = query_values(request, "object")
        if request.method == "HEAD" and request.query.get("by_records") == "1":
            if here := await recall(self._directory.known(name), self._objects, name):
                return await self._serve(request, name, here)
        elif request.method == "GET" and self._store.reads_unseen(name):
            here = await recall(self._directory.known(name), self._objects, name)
            if here and here.found and here.found.seen.etag == request.query.get("etag"):
                with contextlib.suppress(ChangedError):  # it comes before the answer has begun
                    return await self._serve(request, name, here)
        try:
            here = await look_here(self._objects, self._directory, name)
        except BadNameError:  # another kind of store may hold it
            here = Here(None, 0.0)
        return await self._serve(request, name, here)

    async def _serve(self, request: web.Request, name: str, here: Here) -> web.StreamResponse:
        deleted = {protocol.DELETED_HEADER: repr(here.deleted_at)}
        if here.found is None:
            raise web.HTTPNotFound(headers=self._answers.headers | deleted)
        seen = here.found.seen
        response = self._response(seen.size, seen.content_type)
        response.headers.update(deleted | {protocol.WRITTEN_HEADER: repr(seen.written_at), "ETag": seen.etag})
        if request.method == "HEAD":
            return response
        etag, *span = query_values(request, "etag", "start", "stop")
        if etag != seen.etag:
            raise web.HTTPPreconditionFailed(text="the object has changed")
        start, stop = (int(end) if end.isdecimal() and len(end) < 20 else -1 for end in span)
        if not 0 <= start <= stop <= seen.size:
            raise web.HTTPBadRequest(text="start and stop must lie within the object")
        response.content_length = stop - start
        if request.query.get("more") != "1":
            self._objects.client_gets += 1
        chunks = self._store.read(name, here.found.entry, start, stop, promptly=True)
        return await send(request, response, chunks, self._metrics.sent_bytes)

    async def _latest(self, request: web.Request) -> web.StreamResponse:
        """The time of the latest change on record. It costs the store no request."""
        (name,) = query_values(request, "object")
        known = self._directory.known(name)
        return self._answers.json(max(await self._objects.latest_change(name), known.order if known else 0.0))

    async def _ask_directory(self, request: web.Request) -> web.StreamResponse:
        try:
            question = msgspec.json.decode(await request.read(), type=Question)
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"the body is no question for the directory: {error}") from None
        return self._answers.json(await self._directory.answer(question))

    async def _vouch(self, request: web.Request) -> web.StreamResponse:
        name, version, checksum = query_values(request, "object", "version", "checksum")
        self._store.check_name(name)
        return await self._answers.slow_json(request, self._vouch_for(Wanted(name, version, checksum)))

    async def _vouches(self, request: web.Request) -> web.StreamResponse:
        """For the drops of many small copies."""
        seconds = min(self._patience_seconds, MAX_VOUCH_HOLD_SECONDS)
        answers = await _answer_each(request, partial(self._vouch_for, only_small=True), seconds)
        return web.Response(body=msgspec.msgpack.encode(answers), headers=self._answers.headers)

    async def _vouch_for(self, wanted: Wanted, only_small: bool = False) -> VouchAnswer | None:
        try:
            self._store.check_name(wanted.object)
            copy = (await self._objects.records.get(wanted.object)).copy
            is_large = copy is not None and copy.size > SMALL_BYTES
            if is_large and only_small:
                return None
            async with self._hashing if is_large else self._small_vouching:
                voucher = await self._objects.vouch(wanted.object, wanted.version, wanted.checksum)
        except (PeerError, StoreError, ChangedError) as error:
            return VouchAnswer(self._objects.site, self._store.id, vouched=False, refusal=_cause(error))
        return VouchAnswer(voucher.site, voucher.store_id, vouched=True)

    def _response(self, size: int, content_type: str | None) -> web.StreamResponse:
        typed = {protocol.TYPE_HEADER: content_type} if content_type else {}
        return web.StreamResponse(headers=self._answers.headers | typed | {"Content-Length": str(size)})


async def _answer_each(
    request: web.Request, answer: Callable[[Wanted], Coroutine[Any, Any, T]], seconds: float
) -> list[T | None]:
    """An object that takes longer than `seconds` gets None, so that it does not hold up the others."""
    try:
        wanted = _decode_wanted(await request.read())
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"the body is no list of wanted copies: {error}") from None
    tasks = [asyncio.create_task(answer(one)) for one in wanted]
    try:
        await asyncio.wait(tasks, timeout=seconds)
        return [task.result() if task.done() else None for task in tasks]
    finally:
        for task in tasks:
            task.cancel()


def _cause(error: Exception) -> str:
    """Text that can be encoded, whatever the error quotes."""
    return str(error).encode(errors="replace").decode()


async def _after(preface: bytes, chunks: AsyncGenerator[bytes, None]) -> AsyncGenerator[bytes, None]:
    """The preface waits for the first chunk, so that an unreadable copy still gets an error status."""
    async with contextlib.aclosing(chunks):
        yield preface + await anext(chunks, b"")
        async for chunk in chunks:
            yield chunk
