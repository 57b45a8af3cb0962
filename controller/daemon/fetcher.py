"""Brings one assignment's records and end offsets from Kafka.

The core drops a copy only when it has applied every earlier event, and it learns that from here. So two
things must hold:

- A probe reports a partition's real end, its high watermark. While an open transaction holds records back,
  the partition stays behind, its idle clock stands still, and drops wait.
- No offset is passed in silence. One that is not a record, a transaction's marker or an aborted record held
  an event that compaction has erased, and the controller stops there.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from controller.core.ports import Message, Messages
from controller.daemon.health import Health
from controller.errors import DynrepError
from controller.kafka.compat import high_watermarks, take_withheld
from controller.kafka.connection import DEADLINE_SECONDS, KAFKA_ERRORS
from controller.process.lifetime import Backoff

log = logging.getLogger(__name__)

PROBE_SECONDS = 0.3
PROBE_DEADLINE_SECONDS = 5.0
GROUP_COMMIT_SECONDS = 5.0
PROMPT_COMMIT_SECONDS = 0.05
BUFFERED_STEPS = 2  # how many steps' records may wait
MIN_SHARE = 1000  # records, for each partition
MAX_UNPARSED_BYTES = 64 * 2**20


class OffsetsMovedError(Exception):
    """A position has left the topic. The next start of the assignment says what was lost."""


class Fetched(NamedTuple):
    """Consecutive records of one partition."""

    partition: int
    records: Iterable[Message]
    position: int  # the next offset that Kafka will deliver


class Probe(NamedTuple):
    """Where Kafka said that the partitions end."""

    asked_at: float  # wall time
    ends: dict[int, int]


class Fetcher:
    """Run `fetch`, `probe` and `show_offsets` side by side. They set `news` when there is more to `take`."""

    def __init__(
        self,
        consumer: Any,
        topic: str,
        partitions: list[int],
        news: asyncio.Event,
        health: Health,
        skip_lost: bool = False,
    ) -> None:
        self._consumer = consumer
        self._news = news
        self._health = health
        self._skip_lost = skip_lost
        self._partitions = {number: TopicPartition(topic, number) for number in partitions}
        self._fetched: list[Fetched] = []
        self._unparsed_bytes = 0
        self._probe: Probe | None = None
        self._positions: dict[int, int] = {}
        self._applied: dict[int, int] = {}
        self._is_awaited = asyncio.Event()  # an import waits to see the offsets move
        self._share = MIN_SHARE

    async def stored_offsets(self) -> dict[int, range]:
        """The offsets that each partition holds now."""
        partitions = list(self._partitions.values())
        if not partitions:
            return {}
        async with asyncio.timeout(DEADLINE_SECONDS):
            first = await self._consumer.beginning_offsets(partitions)
            end = await high_watermarks(self._consumer, partitions)
        return {partition.partition: range(first[partition], end[partition]) for partition in partitions}

    def start(self, offsets: Mapping[int, int]) -> None:
        self._positions = dict(offsets)
        self._applied = dict(offsets)
        for number, partition in self._partitions.items():
            self._consumer.seek(partition, offsets[number])
        self._throttle()

    def take(self) -> tuple[list[Fetched], Probe | None]:
        """The records and the latest probe that have come since the last call."""
        taken = (self._fetched, self._probe)
        self._fetched = []
        self._probe = None
        self._unparsed_bytes = 0
        return taken

    def applied(self, offsets: Mapping[int, int], batch: int, has_imports: bool) -> None:
        """Note how far the core has come, and how many records its next step may take."""
        self._applied = dict(offsets)
        self._share = max(MIN_SHARE, BUFFERED_STEPS * batch // max(1, len(self._partitions)))
        if has_imports:
            self._is_awaited.set()
        self._throttle()

    def _throttle(self) -> None:
        """Pause the partitions whose records pile up, and resume the others."""
        paused = self._consumer.paused()
        for number, partition in self._partitions.items():
            waiting = self._positions[number] - self._applied[number]
            full = waiting >= self._share or self._unparsed_bytes >= MAX_UNPARSED_BYTES
            if full and partition not in paused:
                self._consumer.pause(partition)
            elif not full and partition in paused:
                self._consumer.resume(partition)

    async def fetch(self) -> None:
        consumer = self._consumer
        while True:
            try:
                batches = await consumer.getmany(timeout_ms=500)
            except OffsetOutOfRangeError as error:
                raise OffsetsMovedError(str(error)) from None
            for number, partition in self._partitions.items():
                position = await consumer.position(partition)
                if position != self._positions[number]:
                    (records,) = batches.get(partition) or [Messages()]
                    self._check_for_loss(
                        partition, range(self._positions[number], position), len(records.values)
                    )
                    # Packed, because it runs for each record.
                    self._unparsed_bytes += sum(map(len, filter(None, records.values)))
                    self._fetched.append(Fetched(number, records, position))
                    self._positions[number] = position
                    self._news.set()
            self._throttle()

    def _check_for_loss(self, partition: TopicPartition, passed: range, delivered: int) -> None:
        """Raises `DynrepError` if some of the offsets that the consumer passed are not accounted for."""
        withheld = sum(
            len(range(max(batch.start, passed.start), min(batch.stop, passed.stop)))
            for batch in take_withheld(self._consumer, partition)
        )
        missing = len(passed) - delivered - withheld
        if missing <= 0:
            return
        what = (
            f"partition {partition.partition} lacks {missing:,} of the offsets {passed.start}-{passed.stop}: "
            "compaction removed unread events"
        )
        if not self._skip_lost:
            raise DynrepError(
                f"{what}. Writes and deletes among them are unknown here. Set cleanup.policy=delete on the "
                f"topic {partition.topic}. To go on, run once with --skip-lost-events until the lag is 0, "
                "then run `dynrep verify`"
            )
        log.warning("skipping lost events", extra={"cause": what})

    async def probe(self) -> None:
        """Keep asking where the partitions end.

        A dead broker gives no records and no error, so only an answer shows that a topic is idle.
        """
        backoff = Backoff("kafka", max_seconds=1)
        partitions = list(self._partitions.values())
        self._health.has["kafka"] = True
        if not partitions:
            await asyncio.Future()
        while True:
            asked_at = time.time()
            try:
                async with asyncio.timeout(PROBE_DEADLINE_SECONDS):
                    ends = await high_watermarks(self._consumer, partitions)
            except KAFKA_ERRORS as error:
                self._health.has["kafka"] = False
                await backoff.failed(error)
                continue
            backoff.succeeded()
            self._health.has["kafka"] = True
            self._probe = Probe(asked_at, {partition.partition: end for partition, end in ends.items()})
            self._news.set()
            await asyncio.sleep(PROBE_SECONDS)

    async def show_offsets(self) -> None:
        """Commit the group's offsets, for lag tools and `dynrep import`. Only the catalog's offsets count."""
        shown: dict[int, int] = {}
        prompt_until = 0.0
        while True:
            if (offsets := self._applied) != shown:
                with contextlib.suppress(*KAFKA_ERRORS):
                    async with asyncio.timeout(PROBE_DEADLINE_SECONDS):
                        await self._consumer.commit({self._partitions[n]: at for n, at in offsets.items()})
                    shown = offsets
            # The end that an import waits for may lie among other events, so stay prompt for a while.
            if time.monotonic() > prompt_until:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(GROUP_COMMIT_SECONDS):
                        await self._is_awaited.wait()
            if self._is_awaited.is_set():
                self._is_awaited.clear()
                prompt_until = time.monotonic() + GROUP_COMMIT_SECONDS
            await asyncio.sleep(PROMPT_COMMIT_SECONDS)
