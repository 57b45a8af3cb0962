"""Merges a partition's journal with its records, into what the controller applied and when."""

from bisect import bisect_left
from collections.abc import AsyncGenerator, Iterator
from operator import attrgetter
from typing import Any

from controller.audit.position import Position, checksum
from controller.audit.topic import Read
from controller.catalog.catalog import Catalog
from controller.config.source import SourceSection
from controller.core.state import PartitionRecord, terms_from_json
from controller.errors import DynrepError
from controller.kafka.reading import OffsetsLostError
from controller.sources import Parse, make_parser
from controller.sources.event_json import RejectedError
from offline_audit.journal import (
    Baseline,
    Checkpoint,
    Clock,
    Entry,
    Forwarded,
    Gap,
    Reading,
    Skip,
    decode_entries,
    encode_entries,
)
from offline_audit.windows import Reason
from policies.events import Event

ROWS_PER_QUERY = 16  # one can hold an entry for every event of a controller's step

TimedEvents = list[tuple[Event, float]]  # each with its effective time
Step = TimedEvents | Checkpoint | Baseline
_offset = attrgetter("offset")


class TrailLostError(DynrepError):
    """What the controller did from here on can no longer be told."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason: Reason = reason


class Follower:
    """Goes as far as `progress`, which must have been read after `position` was."""

    def __init__(
        self,
        catalog: Catalog,
        read: Read,
        partition: int,
        position: Position,
        progress: PartitionRecord,
        batch: int,
    ) -> None:
        self._catalog, self._read, self._partition, self._batch = catalog, read, partition, batch
        self._position, self._last_seq, self._end = position, progress.journal_seq, progress.offset or 0
        self._parse: Parse | None = None
        self._stream: AsyncGenerator[list[Any], None] | None = None
        self._records: list[Any] = []
        self._events: TimedEvents = []

    async def steps(self) -> AsyncGenerator[Step, None]:
        """At each step, and at the end, the position is just past it. Raises `TrailLostError`."""
        position = self._position
        try:
            for entry in self._entries():
                offset = self._end if entry is None else entry.offset
                if not position.offset <= offset <= self._end:
                    detail = f"the catalog names offset {offset}, where {position.offset} was reached already"
                    raise TrailLostError("catalog_restored", detail)
                while position.offset < offset:
                    await self._read_up_to(offset)
                    if len(self._events) >= self._batch:
                        yield self._take_events()
                if entry is None or isinstance(entry, Checkpoint | Baseline):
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
        """Those still to come, and then None."""
        position = self._position
        if position.seq > self._last_seq:
            detail = f"the journal ends at row {self._last_seq}, but row {position.seq} was read already"
            raise TrailLostError("catalog_restored", detail)
        after = max(0, position.seq - 1)
        while after < self._last_seq:
            rows = self._catalog.stored_journal(
                self._partition, after, min(ROWS_PER_QUERY, self._last_seq - after)
            )
            for seq, stored in rows or [(-1, encode_entries([]))]:
                entries = decode_entries(stored)
                if seq == position.seq:
                    if checksum(stored) != position.checksum:
                        raise TrailLostError("catalog_restored", f"row {seq} of the journal has changed")
                elif seq != position.seq + 1 or position.left:
                    detail = f"the journal no longer holds row {position.seq + (not position.left)}"
                    raise TrailLostError("journal_lost", detail)
                elif seq <= self._last_seq:
                    position.seq, position.left, position.checksum = seq, len(entries), checksum(stored)
                yield from entries[len(entries) - position.left :]
                after = seq
        yield None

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
            case Baseline():
                position.terms, self._parse = entry.terms, None
            case Reading():
                position.source, self._parse = entry.source, None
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
            sites = terms_from_json(position.terms).prices.sites
            self._parse = make_parser(SourceSection.model_validate_json(position.source), sites)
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
        events, self._events = self._events, []
        return events

    async def _stop_reading(self) -> None:
        stream, self._stream, self._records = self._stream, None, []
        if stream is not None:
            await stream.aclose()
