"""Asks one site about many small objects in one request."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from math import inf
from typing import Generic, TypeVar

from controller.agent.ports import NoRouteError, PeerError
from controller.agent.protocol import MAX_WANTED, Wanted
from controller.agent.stores.batching import Batcher

Answer = TypeVar("Answer")
MAX_REQUESTS = 4
ASK_AGAIN_SECONDS = 60.0  # an agent that lacks the route may have been upgraded by then


class Bundles(Generic[Answer]):
    """A request leaves after each of its questions was asked, so no answer is older than its question."""

    def __init__(self, send: Callable[[list[Wanted]], Awaitable[Sequence[Answer | None]]], lone: int) -> None:
        # Many more small commands run at once than a site should open connections for.
        self.lone_turns = asyncio.Semaphore(lone)
        self._send = send
        self._batcher = Batcher(self._ask_about_all, MAX_WANTED, MAX_REQUESTS)
        self._lacked_route_at = -inf

    @property
    def has_route(self) -> bool:
        return time.monotonic() - self._lacked_route_at > ASK_AGAIN_SECONDS

    def ask(self, wanted: Wanted) -> Awaitable[Answer | None]:
        """None if the object needs a request of its own. Raises `PeerError`."""
        return self._batcher.submit(wanted)

    async def _ask_about_all(self, wanted: list[Wanted]) -> Sequence[Answer | None]:
        try:
            answers = await self._send(wanted)
        except NoRouteError:
            self._lacked_route_at = time.monotonic()
            return [None] * len(wanted)
        if len(answers) != len(wanted):
            raise PeerError(f"it answered for {len(answers)} objects, and was asked about {len(wanted)}")
        return answers
