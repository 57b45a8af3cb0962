"""Merges a partition's journal with its records, into what the controller applied and when.

The records alone do not show which of them were rejected or forwarded, nor where an idle clock stood. The
journal does. So the follower reads records up to each entry's offset, obeys the entry, and goes on. Its
`Position` can be committed after any step, and the next follower starts exactly there.
"""

from bisect import bisect_left
from collections.abc import AsyncGenerator, Iterator
from operator import attrgetter
from typing import Any

from controller.audit.parsing import parser_at
from controller.audit.position import Position, TrailLostError, checksum
from controller.audit.topic import ReadOffsets
from controller.catalog.catalog import Catalog
from controller.core.state import PartitionRecord
from controller.kafka.reading import OffsetsLostError
from controller.sources import Parse
from controller.sources.event_json import RejectedError
from offline_audit.journal import (
    Amendment,
    Baseline,
    Checkpoint,
    Clock,
    Entry,
    Forwarded,
    Gap,
    Reading,
    Skip,
    decode_entries,
)
from policies.events import Event

ROWS_PER_QUERY = 16  # one can hold an entry for every event of a controller's step

TimedEvents = list[tuple[Event, float]]  # each with its effective time
JournalStep = TimedEvents | Checkpoint | Baseline | Amendment
_offset = attrgetter("offset")


class Follower:
    """Follows one partition from `position` to `progress`, which must have been read after it."""

    def __init__(
        self,
        catalog: Catalog,
        read: ReadOffsets,
        partition: int,
        position: Position,
        progress: PartitionRecord,
        batch: int,
    ) -> None:
        self._catalog = catalog
        self._read = read
        self._partition = partition
        self._batch = batch
        self._position = position
        self._last_seq = progress.journal_seq
        self._end = progress.offset or 0
        self._parse: Parse | None = None
        self._stream: AsyncGenerator[list[Any], None] | None = None
        self._records: list[Any] = []
        self._events: TimedEvents = []

    async def steps(self) -> AsyncGenerator[JournalStep, None]:
        """Yield what happened, in order, with the position just past it. Raises `TrailLostError`."""
        position = self._position
        try:
            for entry in self._entries():
                offset = self._end if entry is None else entry.offset
                # The entries for a skipped record's own event may still bear that record's offset.
                earliest = position.offset - isinstance(entry, Forwarded | Clock)
                if not earliest <= offset <= self._end:
                    detail = f"the catalog names offset {offset}, where {position.offset} was reached already"
                    raise TrailLostError("catalog_restored", detail)
                while position.offset < offset:
                    await self._read_up_to(offset)
                    if len(self._events) >= self._batch:
                        yield self._take_events()
                if entry is None or isinstance(entry, Checkpoint | Baseline | Amendment):
                    if self._events:
                        yield self._take_events()
                    if entry is not None:
                        await self._obey(entry)
                        yield entry
                else:
                    await self._obey(entry)
                    if len(self._events) >= self._batch:
                        yield self._take_events()
        except OffsetsLostError as error:
            raise TrailLostError("offsets_lost", str(error)) from None
        finally:
            await self._stop_reading()

    def _entries(self) -> Iterator[Entry | None]:
        """The entries still to come, and then None."""
        position = self._position
        if position.seq > self._last_seq:
            detail = f"the journal ends at row {self._last_seq}, but row {position.seq} was read already"
            raise TrailLostError("catalog_restored", detail)
        after = max(0, position.seq - 1)
        while after < self._last_seq:
            rows = self._catalog.stored_journal(
                self._partition, after, min(ROWS_PER_QUERY, self._last_seq - after)
            )
            if not rows:
                raise self._journal_lost()
            for seq, stored in rows:
                entries = decode_entries(stored)
                if seq == position.seq:
                    if checksum(stored) != position.checksum:
                        raise TrailLostError("catalog_restored", f"row {seq} of the journal has changed")
                elif seq != position.seq + 1 or position.left:
                    raise self._journal_lost()
                elif seq <= self._last_seq:
                    position.seq = seq
                    position.left = len(entries)
                    position.checksum = checksum(stored)
                yield from entries[len(entries) - position.left :]
                after = seq
        yield None

    def _journal_lost(self) -> TrailLostError:
        position = self._position
        needed = position.seq if position.left else position.seq + 1
        return TrailLostError("journal_lost", f"the journal no longer holds row {needed}")

    async def _obey(self, entry: Entry) -> None:
        position = self._position
        position.left -= 1
        match entry:
            case Skip():
                position.offset += 1
            case Forwarded():
                time = entry.event.time if entry.at is None else entry.at
                position.clock = max(position.clock, time)
                self._events.append((entry.event, position.clock))
            case Clock() | Checkpoint():
                position.clock = entry.time
            case Baseline() | Amendment():
                position.terms = entry.terms
                self._parse = None
            case Reading():
                position.source = entry.source
                self._parse = None
            case Gap():
                position.offset = entry.resume
                await self._stop_reading()

    async def _read_up_to(self, stop: int) -> None:
        """Take at most a batch of the records before `stop`."""
        position = self._position
        while not self._records or self._records[-1].offset < position.offset:
            self._stream = self._stream or self._read(self._partition, range(position.offset, self._end))
            self._records = await anext(self._stream, [])
            if not self._records:  # the rest were transaction markers, or compacted away
                position.offset = stop
                return
        records = self._records
        first = bisect_left(records, position.offset, key=_offset)
        end = min(bisect_left(records, stop, first, key=_offset), first + self._batch)
        if self._parse is None:
            self._parse = parser_at(position)
        # A measured hot loop, which is why it works on local names.
        parse, clock, append = self._parse, position.clock, self._events.append
        for record in records[first:end]:
            try:
                event = parse(record.value)
            except RejectedError:  # the controller took it, so the next checkpoint's count will differ
                continue
            if event is not None:
                if event.time > clock:
                    clock = event.time
                append((event, clock))
        position.clock = clock
        position.offset = min(stop, records[end].offset if end < len(records) else records[-1].offset + 1)

    def _take_events(self) -> TimedEvents:
        events = self._events
        self._events = []
        return events

    async def _stop_reading(self) -> None:
        stream = self._stream
        self._stream = None
        self._records = []
        if stream is not None:
            await stream.aclose()
