"""The objects in memory, and their timers."""

from collections.abc import Collection, Iterable
from itertools import islice
from math import inf

from controller.core.ports import Changes, Reader
from controller.core.state import ObjectRecord, decode_record, encode

_FIRST_LOOK = 64


class CachedObject:
    """A cached object."""

    __slots__ = ("name", "partition", "record")

    def __init__(self, name: str, partition: int, record: ObjectRecord) -> None:
        self.name, self.partition, self.record = name, partition, record


class WorkingSet:
    """Caches only objects of the partitions that we own, so nobody else changes them."""

    def __init__(self, reader: Reader, partitions: Collection[int], capacity: int) -> None:
        self._reader, self._partitions, self._capacity = reader, partitions, capacity
        self.slots: dict[str, CachedObject] = {}
        self._earliest: dict[tuple[int, str], float] = {}  # no stored timer of a queue comes before this

    def load(self, names: Iterable[str]) -> dict[str, int]:
        """Cache those that are ours. Returns the owners of those that are another controller's."""
        foreign = {}
        if absent := [name for name in names if name not in self.slots]:
            for name, partition, stored in self._reader.objects(absent):
                if partition in self._partitions:
                    self.slots[name] = CachedObject(
                        name, partition, decode_record(stored) if stored else ObjectRecord()
                    )
                else:
                    foreign[name] = partition
        return foreign

    def fetch(self, names: Collection[str]) -> list[CachedObject]:
        self.load(names)
        return [self.slots[name] for name in names if name in self.slots]

    def due(
        self, partition: int, queue: str, before: float, limit: int, since: float = -inf
    ) -> tuple[list[CachedObject], bool]:
        """Up to `limit` objects with a stored timer in [since, before), and whether that is all of them."""
        key = (partition, queue)
        earliest = self._earliest.get(key, -inf)
        if earliest >= before:
            return [], True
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
        return self.fetch(names), following >= before

    def waiting(self, partition: int, queue: str) -> bool:
        return bool(self._reader.timers(partition, queue, -inf, 1))

    def save(self, slot: CachedObject, timers: dict[str, float], changes: Changes) -> None:
        record, name, partition = slot.record, slot.name, slot.partition
        stored = record.timers
        for queue, at in timers.items():
            if at < self._earliest.get((partition, queue), -inf):
                self._earliest[partition, queue] = at
        if timers != stored:
            changes.timers += [(name, q, partition, at) for q, at in timers.items() if stored.get(q) != at]
            changes.cleared_timers += [(name, queue) for queue in stored if queue not in timers]
            record.timers = timers
        changes.objects.append((name, partition, encode(record)))

    def forget(self, slot: CachedObject, changes: Changes) -> None:
        changes.cleared_timers += [(slot.name, queue) for queue in slot.record.timers]
        changes.forgotten.append((slot.name,))
        del self.slots[slot.name]

    def trim(self) -> None:
        """Call between steps, when all is committed. The longest cached go first."""
        if len(self.slots) > self._capacity:
            for name in list(islice(self.slots, len(self.slots) - self._capacity * 9 // 10)):
                del self.slots[name]
