"""What the routes for peers and for clients share."""

import asyncio
import contextlib
import hmac
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import TypeVar

import msgspec
from aiohttp import web
from prometheus_client import Counter

from controller.agent import protocol
from controller.agent.ports import PeerError
from controller.agent.stores.base import BadNameError, ChangedError, StoreError

log = logging.getLogger(__name__)
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
T = TypeVar("T")
MAX_STEP_SECONDS = 3600.0


def guarded(token: str, handler: Handler, check_serving: Callable[[], None] = lambda: None) -> Handler:
    """Let in only the bearer of `token`, and turn failures into answers. `check_serving` may raise one."""

    async def guard(request: web.Request) -> web.StreamResponse:
        scheme, _, shown = request.headers.get("Authorization", "").partition(" ")
        matches = hmac.compare_digest(shown.encode(errors="surrogateescape"), token.encode())
        if scheme.lower() != "bearer" or not matches:
            raise web.HTTPUnauthorized(text="wrong or missing token", headers={"WWW-Authenticate": "Bearer"})
        try:
            check_serving()
            return await handler(request)
        except BadNameError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except (StoreError, ChangedError, PeerError) as error:
            raise web.HTTPServiceUnavailable(text=str(error), headers={"Retry-After": "1"}) from None
        except ConnectionError:
            return web.Response(status=400, text="the connection was lost")

    return guard


async def send(
    request: web.Request,
    response: web.StreamResponse,
    chunks: AsyncGenerator[bytes, None],
    sent: Counter | None = None,
) -> web.StreamResponse:
    """A failure before the first byte is raised. A later one cuts the connection, so the reader knows."""
    async with contextlib.aclosing(chunks):
        chunk = await anext(chunks, None)
        try:
            await response.prepare(request)
            while chunk is not None:
                await response.write(chunk)
                if sent is not None:
                    sent.inc(len(chunk))
                chunk = await anext(chunks, None)
        except (StoreError, ChangedError, PeerError, ConnectionError) as error:
            log.info("cut an answer short", extra={"cause": str(error)})
            if request.transport is not None:
                request.transport.abort()
    return response


def query_values(request: web.Request, *keys: str) -> list[str]:
    try:
        return [request.query[key] for key in keys]
    except KeyError:
        raise web.HTTPBadRequest(text=f"the query needs {', '.join(keys)}") from None


class Answers:
    """Writes a site's answers to other agents. Each names the site, so that a wrong url shows."""

    def __init__(self, site: str, peer_timeout_seconds: float) -> None:
        self.headers = {protocol.SITE_HEADER: site}
        self._pulse_seconds = min(peer_timeout_seconds / 3, 1.0)

    def json(self, value: object) -> web.Response:
        return web.Response(
            body=msgspec.json.encode(value), headers=self.headers, content_type="application/json"
        )

    async def slow_json(
        self, request: web.Request, work: Awaitable[object], max_seconds: float | None = MAX_STEP_SECONDS
    ) -> web.StreamResponse:
        """`work` must put its failures in its result, since the status is sent before it ends."""
        response = web.StreamResponse(headers=self.headers)
        await response.prepare(request)
        await response.write(msgspec.json.encode(await self._pulsing(response, work, max_seconds)))
        return response

    async def lines(
        self, request: web.Request, lines: AsyncGenerator[protocol.Line, None]
    ) -> web.StreamResponse:
        response = web.StreamResponse(headers=self.headers | {"Content-Type": "application/x-ndjson"})
        await response.prepare(request)
        last = protocol.Line(end=True)
        try:
            async with contextlib.aclosing(lines):
                while line := await self._pulsing(response, anext(lines, None)):
                    await response.write(msgspec.json.encode(line) + b"\n")
        except (StoreError, ChangedError) as error:
            last.problem = str(error)
        await response.write(msgspec.json.encode(last) + b"\n")
        return response

    async def _pulsing(
        self, response: web.StreamResponse, work: Awaitable[T], max_seconds: float | None = MAX_STEP_SECONDS
    ) -> T:
        """Hashing or listing can take longer than a peer waits in silence, so send blank lines."""
        task = asyncio.ensure_future(work)
        try:
            async with asyncio.timeout(max_seconds):
                while not (await asyncio.wait([task], timeout=self._pulse_seconds))[0]:
                    await response.write(b"\n")
            return task.result()
        except TimeoutError:
            raise StoreError("the store took too long") from None
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
