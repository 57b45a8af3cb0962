"""The objects in memory, and their timers."""

from collections.abc import Collection, Iterable
from itertools import islice
from math import inf
from typing import NamedTuple

from msgspec import Raw, Struct
from msgspec.structs import replace

from controller.core.ports import Changes, Reader
from controller.core.state import ObjectRecord, decode_record, encode

_FIRST_LOOK = 64
_SITES_PARTS = ("version", "holdings", "placed", "touches")
MAX_ENCODED = 8192  # objects whose sites' parts are kept encoded, in about a kilobyte each


class CachedObject(Struct, eq=False, gc=False):
    """An object's record, with its name and the partition that owns it."""

    name: str
    partition: int
    record: ObjectRecord


class Due(NamedTuple):
    objects: list[CachedObject]
    complete: bool  # no more are due


class WorkingSet:
    """Caches only objects of the partitions that we own, so nobody else changes them."""

    def __init__(self, reader: Reader, partitions: Collection[int], capacity: int) -> None:
        self._reader = reader
        self._partitions = partitions
        self._capacity = capacity
        self.cached: dict[str, CachedObject] = {}
        self._earliest: dict[tuple[int, str], float] = {}  # no stored timer of a queue comes before this
        self._encoded: dict[str, dict[str, Raw]] = {}  # by object and field
        self.empty_queues: set[str] = set()  # known to have no stored timer in any of our partitions

    def load(self, names: Iterable[str]) -> dict[str, int]:
        """Cache those that are ours. Returns the owners of those that are another controller's."""
        foreign = {}
        if absent := [name for name in names if name not in self.cached]:
            for name, partition, stored in self._reader.objects(absent):
                if partition in self._partitions:
                    self.cached[name] = CachedObject(
                        name, partition, decode_record(stored) if stored else ObjectRecord()
                    )
                else:
                    foreign[name] = partition
        return foreign

    def fetch(self, names: Collection[str]) -> list[CachedObject]:
        self.load(names)
        return [self.cached[name] for name in names if name in self.cached]

    def due(self, partition: int, queue: str, before: float, limit: int, since: float = -inf) -> Due:
        """Up to `limit` objects with a stored timer in [since, before)."""
        key = (partition, queue)
        earliest = self._earliest.get(key, -inf)
        if earliest >= before:
            return Due([], True)
        # Most looks find a few, so ask for more only when all that came back are due.
        asked = min(_FIRST_LOOK, limit + 1)
        while True:
            rows = self._reader.timers(partition, queue, since, asked)
            if len(rows) < asked or rows[-1][1] >= before or asked > limit:
                break
            asked = min(asked * 16, limit + 1)
        names = [name for name, at in rows[:limit] if at < before]
        following = rows[len(names)][1] if len(rows) > len(names) else inf
        # The caller saves each of these, and saving notes again any timer that stays.
        self._earliest[key] = following
        if following == inf and all(self._earliest.get((other, queue)) == inf for other in self._partitions):
            self.empty_queues.add(queue)
        return Due(self.fetch(names), following >= before)

    def waiting(self, partition: int, queue: str) -> bool:
        return bool(self._reader.timers(partition, queue, -inf, 1))

    def save(self, cached: CachedObject, timers: dict[str, float], changes: Changes, changed: bool) -> None:
        """Unless the object has `changed`, its version and all that it has by site are as when last saved."""
        record = cached.record
        name = cached.name
        partition = cached.partition
        stored = record.timers
        for queue, at in timers.items():
            if at < self._earliest.get((partition, queue), -inf):
                self._earliest[partition, queue] = at
                self.empty_queues.discard(queue)
            if stored.get(queue) != at:
                changes.timers.append((name, queue, partition, at))
        for queue in stored:
            if queue not in timers:
                changes.cleared_timers.append((name, queue))
        record.timers = timers
        if changed:
            self._encoded.pop(name, None)
        elif len(record.holdings) > 1:
            record = self._partly_encoded(name, record)
        changes.objects.append((name, partition, encode(record)))

    def _partly_encoded(self, name: str, record: ObjectRecord) -> ObjectRecord:
        """A stand-in that encodes to the same bytes.

        A hit changes only the policy's part of a record. The rest is a hundred small objects that nothing has
        looked at lately, and fetching those from memory was a fifth of a step's time.
        """
        parts = self._encoded.get(name)
        if parts is None:
            if len(self._encoded) >= MAX_ENCODED:
                self._encoded.clear()
            parts = self._encoded[name] = {
                field: Raw(encode(getattr(record, field))) for field in _SITES_PARTS
            }
        return replace(record, **parts)

    def forget(self, cached: CachedObject, changes: Changes) -> None:
        changes.cleared_timers += [(cached.name, queue) for queue in cached.record.timers]
        changes.forgotten.append((cached.name,))
        del self.cached[cached.name]
        self._encoded.pop(cached.name, None)

    def trim(self) -> None:
        """Call between steps, when all is committed. The longest cached go first."""
        if len(self.cached) > self._capacity:
            for name in list(islice(self.cached, len(self.cached) - self._capacity * 9 // 10)):
                del self.cached[name]
