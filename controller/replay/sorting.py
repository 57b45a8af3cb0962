"""Puts events or decisions in order of time, on disk if they do not fit in memory.

When the items in memory pass their allowance, they are sorted and appended to one temporary file as a run, in
chunks that each start with their length. Iterating merges the runs, and holds one chunk of each.
"""

import heapq
import os
import tempfile
from collections.abc import Iterator, Sequence
from math import inf
from operator import attrgetter
from typing import IO, Generic, Self, TypeVar

import msgspec

from controller.errors import DynrepError
from policies.events import Decision, Event

T = TypeVar("T", Event, Decision)

ITEM_BYTES = 220  # in memory, apart from the letters of its object's name
CHUNK_ITEMS = 256  # of each run, held while merging
_time = attrgetter("time")


class Sorter(Generic[T]):
    """Items in order of time. Equal times keep their order, and it can be iterated any number of times."""

    def __init__(self, kind: type[T], memory_bytes: int) -> None:
        self.count = 0
        self._decode = msgspec.msgpack.Decoder(list[kind]).decode  # type: ignore[valid-type]
        self._memory_bytes = memory_bytes
        self._held: list[T] = []
        self._held_bytes = 0
        self._count_when_sorted = 0
        self._file: IO[bytes] | None = None
        self._runs: list[range] = []  # where each sorted run lies in the file
        self._first_time = inf
        self._last_time = -inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._held = []
        if self._file is not None:
            self._file.close()

    def make_room(self) -> None:
        """Moves a large content to disk, so that a second sorter may use the same allowance of memory."""
        if self._held_bytes > self._memory_bytes // 2:
            self._spill()

    def add(self, item: T) -> None:
        self.count += 1
        self._held.append(item)
        self._held_bytes += ITEM_BYTES + len(item.object)
        if self._held_bytes > self._memory_bytes:
            self._spill()

    def extend(self, items: Sequence[T]) -> None:
        self.count += len(items)
        self._held += items
        self._held_bytes += ITEM_BYTES * len(items) + len("".join([item.object for item in items]))
        if self._held_bytes > self._memory_bytes:
            self._spill()

    def span(self) -> tuple[float, float]:
        """The first and the last time. Only for a sorter that is not empty."""
        self._sort()
        return self._first_time, self._last_time

    def __iter__(self) -> Iterator[T]:
        self._sort()
        if self._file is None:
            return iter(self._held)
        self._spill()
        return heapq.merge(*(self._read(self._file.fileno(), run) for run in self._runs), key=_time)

    def _sort(self) -> None:
        if (held := self._held) and self._count_when_sorted < self.count:
            self._count_when_sorted = self.count
            held.sort(key=_time)
            self._first_time = min(self._first_time, held[0].time)
            self._last_time = max(self._last_time, held[-1].time)

    def _spill(self) -> None:
        self._sort()
        try:
            if self._file is None:
                # Unbuffered, so that a full disk shows here and not on closing.
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            file = self._file
            start = file.tell()
            for at in range(0, len(self._held), CHUNK_ITEMS):
                chunk = msgspec.msgpack.encode(self._held[at : at + CHUNK_ITEMS])
                unwritten = len(chunk).to_bytes(4) + chunk
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
        except OSError as error:
            where = tempfile.gettempdir()
            raise DynrepError(
                f"cannot sort in {where}: {error.strerror}; point TMPDIR at more space"
            ) from None
        self._runs.append(range(start, file.tell()))
        self._held = []
        self._held_bytes = 0

    def _read(self, descriptor: int, run: range) -> Iterator[T]:
        position = run.start
        while position < run.stop:
            length = int.from_bytes(os.pread(descriptor, 4, position))
            yield from self._decode(os.pread(descriptor, length, position + 4))
            position += 4 + length
