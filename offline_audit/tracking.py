"""The audit's objects of one partition: those in memory, their timers, and what is yet to be saved.

An object that is not being read can still change: its optimum's line bends, a shadow's copy expires, or its
tombstone runs out. Each object has one timer for the earliest of these. Saved timers are found through the
database's index, and those set since the last commit through a heap.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import islice
from math import inf
from typing import Protocol

from msgspec import Struct, ValidationError, msgpack

from offline_audit.frontier import Frontier, with_packed_rows
from policies.copies import Copies
from policies.lifecycle import Life


class Tracked(Struct, array_like=True, gc=False):
    """What the audit knows of one object. Stored: add fields at the end, with defaults."""

    life: Life | None = None
    frontier: Frontier | None = None
    shadows: dict[str, Copies] = {}
    # The line by which it counts in the partition's optimum: `cost` at the time `at`, rising by `slope`.
    cost: float = 0.0
    slope: float = 0.0
    at: float = 0.0
    timer: float = inf  # nothing about it changes by itself before this


class CommittedObjects(Protocol):
    """One partition's committed objects."""

    def objects(self, names: Collection[str]) -> Iterable[tuple[str, bytes]]: ...

    def names(self, after: str, limit: int) -> list[str]: ...

    def timers(self, since: float, before: float, limit: int) -> Sequence[tuple[float, str]]:
        """The earliest times and names in [since, before)."""


@dataclass
class Unsaved:
    """What one commit writes and deletes. A timer is its time and its object's name."""

    objects: list[tuple[str, bytes]] = field(default_factory=list)
    forgotten: list[str] = field(default_factory=list)
    timers: list[tuple[float, str]] = field(default_factory=list)
    cleared_timers: list[tuple[float, str]] = field(default_factory=list)


_encode = msgpack.Encoder().encode
_decode_current = msgpack.Decoder(Tracked).decode


def _decode(body: bytes) -> Tracked:
    try:
        return _decode_current(body)
    except ValidationError:  # an object stays in an earlier format until it is next saved
        life, frontier, *rest = msgpack.decode(body)
        return _decode_current(_encode([life, frontier and with_packed_rows(frontier), *rest]))


class Tracker:
    """Loads objects on demand, and remembers which of them the next commit must save."""

    def __init__(self, saved: CommittedObjects, cache: dict[str, Tracked]) -> None:
        """`cache` may hold objects as they were last committed."""
        self.saved = saved
        self.cache = cache
        self.changed: dict[str, float] = {}  # since the last commit, each with its saved timer
        self._new_timers: list[tuple[float, str]] = []  # a heap
        self._fired_to = -inf  # of the saved timers

    def edit(self, names: Iterable[str]) -> dict[str, Tracked]:
        """The objects of these names, which the next commit will save. An unknown one starts empty."""
        cache = self.cache
        changed = self.changed
        wanted = dict.fromkeys(names)
        if absent := [name for name in wanted if name not in cache]:
            cache.update((name, _decode(body)) for name, body in self.saved.objects(absent))
            cache.update((name, Tracked()) for name in absent if name not in cache)
        found = {name: cache[name] for name in wanted}
        changed.update({name: tracked.timer for name, tracked in found.items() if name not in changed})
        return found

    def wake_at(self, name: str, tracked: Tracked, time: float) -> None:
        """Bring a timer forward. Leaving one to fire too early is harmless, and saves a write."""
        tracked.timer = time
        heappush(self._new_timers, (time, name))

    def fire(self, before: float, limit: int) -> tuple[dict[str, Tracked], bool]:
        """The objects whose timers are earlier than `before`, and whether that is all. If not, commit."""
        due = list(self.saved.timers(self._fired_to, before, limit))
        complete = len(due) < limit
        self._fired_to = before
        while self._new_timers and self._new_timers[0][0] < before:
            due.append(heappop(self._new_timers))
        cache = self.cache
        fired = self.edit(name for time, name in due if name not in cache or cache[name].timer == time)
        for tracked in fired.values():
            tracked.timer = inf
        return fired, complete

    def take_unsaved(self) -> Unsaved:
        unsaved = Unsaved()
        cache = self.cache
        for name in sorted(self.changed):  # the order of the table, which writes faster
            tracked = cache[name]
            saved_timer = self.changed[name]
            if tracked.life is None:
                tracked.timer = inf
                unsaved.forgotten.append(name)
                del cache[name]
            else:
                unsaved.objects.append((name, _encode(tracked)))
            if tracked.timer != saved_timer:
                if saved_timer < inf:
                    unsaved.cleared_timers.append((saved_timer, name))
                if tracked.timer < inf:
                    unsaved.timers.append((tracked.timer, name))
        self.changed = {}
        self._new_timers = []
        self._fired_to = -inf
        return unsaved


def trim(caches: Collection[dict[str, Tracked]], capacity: int) -> None:
    """Shrink full caches to nine tenths of `capacity`. Call it only when everything is committed.

    Each cache gives up the same share, the longest cached first.
    """
    total = sum(map(len, caches))
    if total > capacity:
        for cache in caches:
            kept = len(cache) * capacity * 9 // (total * 10)
            for name in list(islice(cache, len(cache) - kept)):
                del cache[name]
