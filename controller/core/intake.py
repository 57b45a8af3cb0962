"""Buffers each partition's records, and merges them in order of time.

Merging keeps the bill right for an object whose events are spread over several partitions.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import repeat
from math import inf
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import astuple, replace

from controller.core.ports import DeadLetter, Message, Messages
from controller.sources import Parse, Parsers
from controller.sources.event_json import RejectedError
from policies.events import Event

PATIENCE_SECONDS = 3.0  # how long the others wait for a partition whose records do not come
BEHIND_EVENTS = 10_000
MAX_PROBES = 64
CHUNK_RECORDS = 256  # parsed together, unless one of them is unusual

_object_of = attrgetter("object")


class EarlyEvent(Event, frozen=True, gc=False):
    """An event whose time is ahead of the wall clock. It is applied `at` the wall's time instead.

    Otherwise one fast clock would expire a whole partition's copies, and make all later events late.
    """

    at: float = 0.0

    def plain(self) -> Event:
        return Event(*astuple(self)[:-1])


class Limits(NamedTuple):
    """How far ahead of the wall clock an event may be."""

    wall: float
    early_after: float
    reject_after: float


Parsed = Event | DeadLetter | None  # None is a message that is no demand
OrderedRecord = tuple[float, int, int, Parsed]  # after the time that orders it, its partition and its offset


class Run(NamedTuple):
    """Consecutive records of one partition. In columns, since a tuple for each would cost a tenth more."""

    partition: int
    orders: list[float]
    offsets: list[int]
    events: list[Parsed]

    def items(self) -> Iterator[OrderedRecord]:
        return zip(self.orders, repeat(self.partition), self.offsets, self.events, strict=False)

    def names(self) -> list[str]:
        """The object of each event."""
        try:
            return list(map(_object_of, self.events))  # several times faster than a test of each
        except AttributeError:
            return [event.object for event in self.events if isinstance(event, Event)]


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
        self._probes: deque[tuple[int, float]] = deque()

    @property
    def offset(self) -> int:
        """The next to be applied."""
        return self.waiting.offsets[0] if self.waiting.offsets else self.position

    @property
    def lag(self) -> int:
        return max(0, max(self.end or 0, self.position) - self.offset)

    def add(self, records: Iterable[Message], position: int, parsers: Parsers, limits: Limits) -> None:
        """Each record's order is the latest time so far, so that the orders never fall."""
        if isinstance(records, Messages):
            columns = records
        else:
            columns = Messages()
            columns.extend(records)
        for start in range(0, len(columns.values), CHUNK_RECORDS):
            offsets = columns.offsets[start : start + CHUNK_RECORDS]
            values = columns.values[start : start + CHUNK_RECORDS]
            events = parsers.usual(values)
            if events is None or not self._add_if_timely(offsets, events, limits):
                self._add_each(Messages(offsets, values), parsers.one, limits)
        self.position = position
        self._fed_at = limits.wall

    def _add_if_timely(self, offsets: list[int], events: list[Event], limits: Limits) -> bool:
        """Returns False, and adds nothing, if one of the events is ahead of the wall clock."""
        order = self._latest
        orders = [order := event.time if event.time > order else order for event in events]
        if order > limits.early_after:
            return False
        self.waiting.orders.extend(orders)
        self.waiting.offsets.extend(offsets)
        self.waiting.events.extend(events)
        self._latest = order
        return True

    def _add_each(self, records: Messages, parse: Parse, limits: Limits) -> None:
        number, orders, offsets, events = self.waiting
        order = self._latest
        early_after = limits.early_after
        for offset, value in zip(records.offsets, records.values, strict=True):
            try:
                event = parse(value)
                if event is not None and event.time > order:
                    if event.time > early_after:
                        event = _early(event, limits)
                        order = max(order, limits.wall)
                    else:
                        order = event.time
                events.append(event)
            except RejectedError as error:
                events.append(DeadLetter(number, offset, value, error.reason, str(error)))
            orders.append(order)
            offsets.append(offset)
        self._latest = order

    def probe(self, end: int, asked_at: float) -> None:
        """Kafka, asked at that wall time, said that the partition ends before offset `end`."""
        if self.end is None or self.position >= self.end:
            self._fed_at = max(self._fed_at, asked_at)
        self.end = end
        if len(self._probes) == MAX_PROBES:  # the oldest must stay, since it is the next to be reached
            self._probes = deque(list(self._probes)[::2])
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


def _early(event: Event, limits: Limits) -> EarlyEvent:
    """Raises `RejectedError` if it is too far ahead, unless an agent has acknowledged it to a client."""
    if event.time > limits.reject_after and event.via != "agent":
        raise RejectedError("future", f"time: {event.time - limits.wall:.0f} s ahead of the clock")
    early = EarlyEvent(*astuple(event), at=limits.wall)  # type: ignore[misc]
    # A write or a delete keeps its own time, because that orders it among the object's other changes.
    return early if event.op in ("write", "delete") else replace(early, time=limits.wall)
