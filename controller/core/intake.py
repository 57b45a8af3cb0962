"""Buffers each partition's records, and merges them in order of time.

Merging keeps the bill right for an object whose events are spread over several partitions.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import repeat
from math import inf
from typing import NamedTuple

from controller.core.ports import DeadLetter, Message
from controller.sources import Parse
from controller.sources.event_json import RejectedError
from policies.events import Event

PATIENCE_SECONDS = 3.0  # how long the others wait for a partition whose records do not come
BEHIND_EVENTS = 10_000
MAX_PROBES = 64

Parsed = Event | DeadLetter | None  # None is a message that is no demand
Item = tuple[float, int, int, Parsed]  # after the time that orders it, its partition and its offset


class Run(NamedTuple):
    """Consecutive records of one partition. In columns, since a tuple for each would cost a tenth more."""

    partition: int
    orders: list[float]
    offsets: list[int]
    events: list[Parsed]

    def items(self) -> Iterator[Item]:
        return zip(self.orders, repeat(self.partition), self.offsets, self.events, strict=False)


class Feed:
    """One partition's records between Kafka and the ledger."""

    def __init__(self, number: int, position: int, wall: float) -> None:
        self.number = number
        self.waiting = Run(number, [], [], [])
        self.position = position  # the next offset to be fed
        self.end: int | None = None
        self.caught_up_at = -inf
        self._latest = -inf
        self._fed_at = wall
        self._probes: deque[tuple[int, float]] = deque(maxlen=MAX_PROBES)

    @property
    def offset(self) -> int:
        """The next to be applied."""
        return self.waiting.offsets[0] if self.waiting.offsets else self.position

    @property
    def lag(self) -> int:
        return max(0, max(self.end or 0, self.position) - self.offset)

    def add(
        self, records: Iterable[Message], position: int, parse: Parse, wall: float, latest: float
    ) -> None:
        """An event after `latest` is rejected."""
        order, (number, orders, offsets, events) = self._latest, self.waiting
        for record in records:
            try:
                event = parse(record.value)
                if event is not None and event.time > order:
                    if event.time > latest:
                        raise RejectedError("future", f"time: {event.time - wall:.0f} s ahead of the clock")
                    order = event.time
                events.append(event)
            except RejectedError as error:
                events.append(DeadLetter(number, record.offset, record.value, error.reason, str(error)))
            orders.append(order)
            offsets.append(record.offset)
        self._latest, self.position, self._fed_at = order, position, wall

    def probe(self, end: int, asked_at: float) -> None:
        """Kafka, asked at that wall time, said that the partition ends before offset `end`."""
        if self.end is None or self.position >= self.end:
            self._fed_at = max(self._fed_at, asked_at)
        self.end = end
        self._probes.append((end, asked_at))

    def catch_up(self) -> None:
        while self._probes and self._probes[0][0] <= self.offset:
            self.caught_up_at = max(self.caught_up_at, self._probes.popleft()[1])

    def is_behind(self, wall: float, max_lag_seconds: float) -> bool:
        """Silence from Kafka also counts: only an answer shows that nothing is waiting."""
        return wall - self.caught_up_at > max_lag_seconds or self.lag > BEHIND_EVENTS

    def horizon(self, wall: float, limit: int) -> float:
        """Up to which time the records of all partitions may be applied, as far as this one goes."""
        orders = self.waiting.orders
        if orders:
            self._fed_at = wall
        if len(orders) > limit:
            return orders[limit - 1]
        coming = self.end is None or self.position < self.end
        return self._latest if coming and wall - self._fed_at < PATIENCE_SECONDS else inf

    def head(self, horizon: float, limit: int) -> Run:
        number, orders, offsets, events = self.waiting
        count = min(limit, bisect_right(orders, horizon))
        return Run(number, orders[:count], offsets[:count], events[:count])

    def remove_before(self, offset: int) -> None:
        _, orders, offsets, events = self.waiting
        count = bisect_left(offsets, offset)
        del orders[:count], offsets[:count], events[:count]
