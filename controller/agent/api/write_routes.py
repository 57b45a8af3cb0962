"""Takes the writes that other agents send for the sake of a placement rule. `spreading/` says why."""

import contextlib
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable

import msgspec
from aiohttp import web

from controller.agent import protocol
from controller.agent.api.serving import Answers, guarded, query_values
from controller.agent.namespace import ConditionFailedError, Details, NoSuchObjectError
from controller.agent.ports import PeerError
from controller.agent.spreading.calls import PassedWrite, WriteAnswer
from controller.agent.spreading.frames import FrameReader
from controller.agent.spreading.keeper import Keeper
from controller.agent.spreading.ports import StampedWrite
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.writes import Writes
from policies.events import Event


class WriteRoutes:
    def __init__(
        self,
        writes: Writes,
        keeper: Keeper,
        answers: Answers,
        received_bytes: Counter[str],
        on_change: Callable[[], None],
    ) -> None:
        """`received_bytes` is the confirmed bill's count, by source. `on_change` wakes the outbox."""
        self._writes = writes
        self._keeper = keeper
        self._answers = answers
        self._received_bytes = received_bytes
        self._on_change = on_change

    def routes(self, token: str, check_serving: Callable[[], None]) -> list[web.RouteDef]:
        return [
            web.get(protocol.READY, guarded(token, self._ready, check_serving), allow_head=False),
            web.post(protocol.KEEP, guarded(token, self._keep, check_serving)),
            web.post(protocol.WRITE, guarded(token, self._write, check_serving)),
            web.post(protocol.DELETED, guarded(token, self._deleted, check_serving)),
        ]

    async def _ready(self, request: web.Request) -> web.StreamResponse:
        (name,) = query_values(request, "object")
        return self._answers.json(await self._keeper.ready(name))

    async def _keep(self, request: web.Request) -> web.StreamResponse:
        body = FrameReader(request.content)
        write = await body.value(StampedWrite)

        async def keep() -> WriteAnswer:
            async with contextlib.aclosing(body.chunks()) as chunks:
                return WriteAnswer(kept=await self._keeper.keep(write, chunks))

        return await self._answer(request, keep(), body, write.copy.writer or "")

    async def _write(self, request: web.Request) -> web.StreamResponse:
        body = FrameReader(request.content)
        passed = await body.value(PassedWrite)

        async def whole() -> AsyncGenerator[bytes, None]:
            async for chunk in body.chunks():
                yield chunk
            passed.details = await body.value(Details)

        async def write() -> WriteAnswer:
            async with contextlib.aclosing(whole()) as chunks:
                return WriteAnswer(
                    copy=await self._writes.take_over(passed.order, chunks, lambda: passed.details)
                )

        return await self._answer(request, write(), body, passed.sender)

    async def _deleted(self, request: web.Request) -> web.StreamResponse:
        try:
            delete = msgspec.json.decode(await request.read(), type=Event)
            if delete.op != "delete":
                raise ValueError(f"its op is {delete.op}")
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"the body is no delete: {error}") from None
        await self._keeper.keep_delete(delete)
        self._on_change()
        return self._answers.json(None)

    async def _answer(
        self, request: web.Request, work: Awaitable[WriteAnswer], body: FrameReader, sender: str
    ) -> web.StreamResponse:
        async def answer() -> WriteAnswer:
            try:
                return await work
            except ConditionFailedError:
                return WriteAnswer(unmet="failed")
            except NoSuchObjectError:
                return WriteAnswer(unmet="missing")
            except (StoreError, ChangedError, PeerError) as error:
                return WriteAnswer(refusal=str(error))
            finally:
                self._received_bytes[sender] += body.received_bytes
                self._on_change()

        # A large object may take hours to arrive. A sender that falls silent ends the work by itself.
        return await self._answers.slow_json(request, answer(), max_seconds=None)
