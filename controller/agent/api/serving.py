"""What the routes for peers and for clients share."""

import contextlib
import hmac
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable

from aiohttp import web
from prometheus_client import Counter

from controller.agent.ports import PeerError
from controller.agent.stores.base import BadNameError, ChangedError, StoreError

log = logging.getLogger(__name__)
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def guarded(token: str, handler: Handler) -> Handler:
    """Let in only the bearer of `token`, and turn failures into answers."""

    async def guard(request: web.Request) -> web.StreamResponse:
        scheme, _, shown = request.headers.get("Authorization", "").partition(" ")
        matches = hmac.compare_digest(shown.encode(errors="surrogateescape"), token.encode())
        if scheme.lower() != "bearer" or not matches:
            raise web.HTTPUnauthorized(text="wrong or missing token", headers={"WWW-Authenticate": "Bearer"})
        try:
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
