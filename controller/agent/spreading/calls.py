"""Implements `WritePeers` over HTTP. `api/write_routes.py` is the other end."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable
from typing import Literal

import aiohttp
import msgspec
from msgspec import Struct

from controller.agent import protocol
from controller.agent.namespace import ConditionFailedError, Details, NoSuchObjectError
from controller.agent.peers import HttpPeers, decoded
from controller.agent.ports import PeerError
from controller.agent.records import Copy
from controller.agent.spreading.frames import framed
from controller.agent.spreading.ports import Kept, StampedWrite, WriteOrder
from policies.events import Event


class PassedWrite(Struct):
    """The head of a write that is passed on. Its tail is the details once more."""

    sender: str
    order: WriteOrder
    details: Details


class WriteAnswer(Struct, omit_defaults=True):
    """Blank lines come before it, for as long as the site is at work."""

    kept: Kept | None = None
    copy: Copy | None = None
    unmet: Literal["failed", "missing"] | None = None  # how the write's condition was
    refusal: str = ""


class HttpWritePeers:
    def __init__(self, peers: HttpPeers, own_site: str, timeout_seconds: float) -> None:
        self._peers = peers
        self._own_site = own_site
        self._timeout_seconds = timeout_seconds

    async def ready(self, site: str, name: str) -> float:
        return await self._peers.call("GET", site, protocol.READY, {"object": name}, float)

    async def keep(self, site: str, write: StampedWrite, chunks: AsyncIterable[bytes]) -> Kept:
        async with self.posting(site, protocol.KEEP, framed(write, chunks, lambda: None)) as response:
            answer = await decoded(response, WriteAnswer)
        if answer.kept is None:
            raise PeerError(answer.refusal)
        return answer.kept

    async def keep_delete(self, site: str, delete: Event) -> None:
        async with self._peers.request("POST", site, protocol.DELETED, {}, body=msgspec.json.encode(delete)):
            pass

    async def pass_on(
        self, site: str, order: WriteOrder, chunks: AsyncIterable[bytes], details: Callable[[], Details]
    ) -> Copy:
        body = framed(PassedWrite(self._own_site, order, details()), chunks, details)
        async with self.posting(site, protocol.WRITE, body) as response:
            answer = await decoded(response, WriteAnswer)
        if answer.unmet is not None:
            raise NoSuchObjectError if answer.unmet == "missing" else ConditionFailedError
        if answer.copy is None:
            raise PeerError(f"{site}: {answer.refusal}")
        return answer.copy

    async def takes_upload(self, site: str, name: str, upload_id: str) -> bool:
        return await self._peers.call("GET", site, protocol.UPLOAD, {"object": name, "id": upload_id}, bool)

    @contextlib.asynccontextmanager
    async def posting(
        self, site: str, path: str, body: AsyncIterable[bytes], statuses: tuple[int, ...] = (200,)
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Stream `body` to a site. If `body` itself fails, that error is raised, since it is the cause."""
        failures: list[Exception] = []
        senders: list[asyncio.Task[object]] = []
        loop = asyncio.get_running_loop()

        async def watched(deadline: asyncio.Timeout) -> AsyncGenerator[bytes, None]:
            senders.extend(filter(None, [asyncio.current_task()]))
            # aiohttp times only its reads, and would wait for ever for a site that has stopped taking bytes.
            try:
                async for chunk in body:
                    deadline.reschedule(loop.time() + self._timeout_seconds)
                    yield chunk
                    deadline.reschedule(None)
            except Exception as error:
                failures.append(error)
                deadline.reschedule(loop.time())  # and the site sees the request break off
                await loop.create_future()

        try:
            async with (
                asyncio.timeout(None) as deadline,
                self._peers.request("POST", site, path, {}, statuses, watched(deadline)) as response,
            ):
                yield response
        except (TimeoutError, PeerError) as error:
            if failures:
                raise failures[0] from None
            raise PeerError(str(error) or "it stopped taking the bytes") from None
        finally:
            # aiohttp reads `body` in a task of its own, which must have let go before the caller closes it.
            for sender in senders:
                sender.cancel()
            await asyncio.gather(*senders, return_exceptions=True)
