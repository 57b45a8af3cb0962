"""Streams a miss, in the way that moves the bytes which the ledger bills.

The ledger bills a read that makes a copy for the whole object, and nothing for the reads that follow. It
bills any other read for the bytes that it takes. The agent learns which it was only later, so it goes by what
the configured policy can do.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from enum import Enum, auto

from controller.agent.arrivals import Arrivals, Offer, Watch
from controller.agent.local_objects import LocalObjects
from controller.agent.reading.draft import Draft
from controller.agent.reading.intake import Intake
from controller.agent.reading.remote import Remote
from policies.registry import BASELINES

# How long the controller gets to order a copy before a second reader of the same bytes fetches them again.
DECISION_SECONDS = 0.25
MAX_EXTRA_SECONDS = 60.0  # by which new readers can prolong an offer, as while the controller is down


class Copying(Enum):
    """Whether a miss makes a copy."""

    ALWAYS = auto()
    SOMETIMES = auto()
    NEVER = auto()

    @classmethod
    def under(cls, policy: str) -> "Copying":
        if policy == "home":
            return cls.NEVER
        if policy in ("zuo", "wang", "simple", *BASELINES):
            return cls.ALWAYS
        return cls.SOMETIMES


class Misses:
    def __init__(
        self, objects: LocalObjects, arrivals: Arrivals, copying: Copying, keep_seconds: float
    ) -> None:
        """`keep_seconds` is how long fetched bytes wait for a transfer to adopt them."""
        self._objects = objects
        self._arrivals = arrivals
        self._copying = copying
        self._keep_seconds = keep_seconds

    async def await_decision(self, name: str, etag: str, span: range, watch: Watch) -> None:
        """If a read just before took the same bytes, see whether that one makes a copy."""
        offer = self._arrivals.offer_of(name)
        if offer is None or offer.intake.etag != etag or self._may_join(name, offer, span):
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(offer.joined_at + DECISION_SECONDS):
                await watch.ordered.wait()

    def join(self, name: str, remote: Remote, span: range, is_heard: bool) -> Offer | None:
        """The intake that serves this read, if any. `is_heard` says whether the controller can answer."""
        offer = self._arrivals.offer_of(name)
        if offer is None or offer.intake.etag != remote.seen.etag or not self._may_join(name, offer, span):
            is_wanted = offer is not None and self._arrivals.is_ordered(name)
            if is_wanted or not self._may_become_copy(name, is_heard):
                return None
            intake = Intake(Draft(self._objects.store.new_draft()), remote.seen.etag, remote)
            offer = self._arrivals.offer(name, intake)
        if self._copying is Copying.ALWAYS or self._arrivals.is_ordered(name):
            offer.intake.is_for_copy = True
        if self._copying is Copying.SOMETIMES and not offer.intake.is_taken:
            offer.spans.add(span)
        offer.joined_at = asyncio.get_running_loop().time()
        self._keep(name, offer)
        return offer

    async def read(self, name: str, offer: Offer, remote: Remote, span: range) -> AsyncGenerator[bytes, None]:
        try:
            async with contextlib.aclosing(offer.intake.read(span, remote)) as chunks:
                async for chunk in chunks:
                    yield chunk
        finally:
            if self._copying is Copying.ALWAYS:
                self._keep(name, offer)

    def _may_join(self, name: str, offer: Offer, span: range) -> bool:
        if self._arrivals.is_ordered(name):
            return not offer.intake.is_crowded
        is_young = asyncio.get_running_loop().time() - offer.made_at < self._keep_seconds + MAX_EXTRA_SECONDS
        return is_young and not offer.intake.is_crowded and not offer.overlaps(span)

    def _may_become_copy(self, name: str, is_heard: bool) -> bool:
        if self._objects.space.full or self._arrivals.is_full or not self._objects.may_hold(name):
            return False
        return self._arrivals.is_ordered(name) or (is_heard and self._copying is not Copying.NEVER)

    def _keep(self, name: str, offer: Offer) -> None:
        self._arrivals.keep(name, offer, self._keep_seconds, while_in_use=self._copying is Copying.ALWAYS)
