"""Fetches the small objects that transfers want from one site, many to a request."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from math import inf

from controller.agent.ports import NoRouteError, PeerError
from controller.agent.protocol import MAX_WANTED, Supplied, Wanted
from controller.agent.stores.batching import Batcher

MAX_REQUESTS = 4
ASK_AGAIN_SECONDS = 60.0  # an agent that lacks the route may have been upgraded by then


class SmallCopies:
    def __init__(self, ask: Callable[[list[Wanted]], Awaitable[list[Supplied]]], streams: int) -> None:
        # Many more small transfers run at once than a site should open connections for.
        self.stream_turns = asyncio.Semaphore(streams)
        self._ask = ask
        self._batcher = Batcher(self._ask_for_all, MAX_WANTED, MAX_REQUESTS)
        self._lacked_route_at = -inf

    @property
    def has_route(self) -> bool:
        return time.monotonic() - self._lacked_route_at > ASK_AGAIN_SECONDS

    async def fetch(self, wanted: Wanted) -> Supplied:
        """Without `content`, the object must be fetched by a request of its own. Raises `PeerError`."""
        supplied = await self._batcher.submit(wanted)
        if supplied.refusal is not None:
            raise PeerError(supplied.refusal)
        return supplied

    async def _ask_for_all(self, wanted: list[Wanted]) -> list[Supplied]:
        try:
            supplied = await self._ask(wanted)
        except NoRouteError:
            self._lacked_route_at = time.monotonic()
            return [Supplied()] * len(wanted)
        if len(supplied) != len(wanted):
            raise PeerError(f"it answered for {len(supplied)} objects, and was asked for {len(wanted)}")
        return supplied
