"""Brings readers and transfers of the same object together, so that its bytes cross once.

A reader does not wait for the controller. It starts an `Intake`, which stays on offer for a while. If a
transfer is ordered in that time it adopts the intake, and the bytes are booked as the copy's. Otherwise they
are booked as a remote read and thrown away. The controller says nothing when it makes no copy, so only time
tells.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from controller.agent.reading.intake import Intake

MAX_OFFERS = 10_000
RECHECK_SECONDS = 1.0


@dataclass(eq=False)
class Watch:
    """What became of an object's transfers since a reader began to look for it."""

    ordered: asyncio.Event = field(default_factory=asyncio.Event)
    has_copy: bool = False


@dataclass
class Offer:
    """An intake, and the reads that have used it."""

    intake: Intake
    spans: set[range] = field(default_factory=set)
    made_at: float = 0.0  # by the event loop's clock
    joined_at: float = 0.0
    timer: asyncio.TimerHandle | None = None

    def overlaps(self, span: range) -> bool:
        return any(other.start < span.stop and span.start < other.stop for other in self.spans)


class Arrivals:
    def __init__(self) -> None:
        self._offers: dict[str, Offer] = {}
        self._orders: Counter[str] = Counter()  # transfers that wait or run
        self._watches: dict[str, set[Watch]] = {}

    # For readers

    @contextlib.contextmanager
    def watching(self, name: str) -> Iterator[Watch]:
        watch = Watch()
        self._watches.setdefault(name, set()).add(watch)
        try:
            yield watch
        finally:
            self._watches[name].remove(watch)
            if not self._watches[name]:
                del self._watches[name]

    def is_ordered(self, name: str) -> bool:
        return name in self._orders

    def offer_of(self, name: str) -> Offer | None:
        return self._offers.get(name)

    @property
    def is_full(self) -> bool:
        return len(self._offers) >= MAX_OFFERS

    def offer(self, name: str, intake: Intake) -> Offer:
        """Replaces the name's earlier intake, whose readers go on by themselves."""
        self.withdraw(name)
        self._offers[name] = Offer(intake, made_at=asyncio.get_running_loop().time())
        return self._offers[name]

    def keep(self, name: str, offer: Offer, seconds: float, *, while_in_use: bool) -> None:
        """Withdraw `offer` after `seconds`, unless a transfer is ordered by then."""

        def expire() -> None:
            if self.is_ordered(name) or (while_in_use and offer.intake.is_in_use):
                self.keep(name, offer, max(seconds, RECHECK_SECONDS), while_in_use=while_in_use)
            else:
                self.withdraw(name)

        if self._offers.get(name) is offer:
            if offer.timer is not None:
                offer.timer.cancel()
            offer.timer = asyncio.get_running_loop().call_later(seconds, expire)

    def withdraw(self, name: str, intake: Intake | None = None, *, became_copy: bool = False) -> None:
        """Given `intake`, another one that has taken its place stays."""
        offer = self._offers.get(name)
        if offer is not None and intake in (None, offer.intake):
            del self._offers[name]
            if offer.timer is not None:
                offer.timer.cancel()
            offer.intake.close(became_copy=became_copy)

    # For the queue of commands

    def note_order(self, name: str) -> None:
        self._orders[name] += 1
        for watch in self._watches.get(name, ()):
            watch.ordered.set()

    def note_end(self, name: str) -> None:
        """An ordered transfer has ended, however it went."""
        self._orders[name] -= 1
        if not self._orders[name]:
            del self._orders[name]

    def note_no_copy(self, name: str) -> None:
        if not self.is_ordered(name):
            self.withdraw(name)

    # For a transfer

    def take(self, name: str, intake: Intake) -> None:
        """From here on, readers may join `intake`, but only the transfer withdraws it."""
        offer = self._offers.get(name)
        if offer is None or offer.intake is not intake:
            self.offer(name, intake)
        intake.is_taken = True

    def note_copy(self, name: str) -> None:
        for watch in self._watches.get(name, ()):
            watch.has_copy = True
