"""Brings one assignment's records and end offsets from Kafka."""

import asyncio
import contextlib
import time
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from controller.core.ports import Message
from controller.daemon.health import Health
from controller.kafka.connection import DEADLINE_SECONDS, KAFKA_ERRORS
from controller.process.lifetime import Backoff

PROBE_SECONDS = 0.3
PROBE_DEADLINE_SECONDS = 5.0
GROUP_COMMIT_SECONDS = 5.0
MAX_BUFFERED = 400_000  # records, over all partitions
MAX_UNPARSED_BYTES = 64 * 2**20

_value = attrgetter("value")


class OffsetsMovedError(Exception):
    """A position has left the topic. The next start of the assignment says what was lost."""


class Fetched(NamedTuple):
    partition: int
    records: list[Message]
    position: int


class Fetcher:
    def __init__(
        self, consumer: Any, topic: str, partitions: list[int], news: asyncio.Event, health: Health
    ) -> None:
        self._consumer, self._news, self._health = consumer, news, health
        self._partitions = {number: TopicPartition(topic, number) for number in partitions}
        self._fetched: list[Fetched] = []
        self._unparsed_bytes = 0
        self._probe: tuple[float, dict[int, int]] | None = None
        self._positions: dict[int, int] = {}
        self._applied: dict[int, int] = {}
        self._share = max(1000, MAX_BUFFERED // max(1, len(partitions)))

    async def stored_offsets(self) -> dict[int, range]:
        partitions = list(self._partitions.values())
        if not partitions:
            return {}
        async with asyncio.timeout(DEADLINE_SECONDS):
            first = await self._consumer.beginning_offsets(partitions)
            end = await self._consumer.end_offsets(partitions)
        return {partition.partition: range(first[partition], end[partition]) for partition in partitions}

    def start(self, offsets: Mapping[int, int]) -> None:
        self._positions, self._applied = dict(offsets), dict(offsets)
        for number, partition in self._partitions.items():
            self._consumer.seek(partition, offsets[number])
        self._throttle()

    def take(self) -> tuple[list[Fetched], tuple[float, dict[int, int]] | None]:
        """What has come since the last call, and the latest probe's time and end offsets."""
        taken = self._fetched, self._probe
        self._fetched, self._probe, self._unparsed_bytes = [], None, 0
        return taken

    def applied(self, offsets: Mapping[int, int]) -> None:
        self._applied = dict(offsets)
        self._throttle()

    def _throttle(self) -> None:
        paused = self._consumer.paused()
        for number, partition in self._partitions.items():
            full = self._positions[number] - self._applied[number] >= self._share
            full = full or self._unparsed_bytes >= MAX_UNPARSED_BYTES
            if full != (partition in paused):
                (self._consumer.pause if full else self._consumer.resume)(partition)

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
                    records = batches.get(partition, [])
                    self._unparsed_bytes += sum(map(len, filter(None, map(_value, records))))
                    self._fetched.append(Fetched(number, records, position))
                    self._positions[number] = position
                    self._news.set()
            self._throttle()

    async def probe(self) -> None:
        """A dead broker gives no records and no error, so only an answer shows that a topic is idle."""
        backoff, partitions = Backoff("kafka", max_seconds=1), list(self._partitions.values())
        self._health.has["kafka"] = True
        if not partitions:
            await asyncio.Future()
        while True:
            asked_at = time.time()
            try:
                async with asyncio.timeout(PROBE_DEADLINE_SECONDS):
                    ends = await self._consumer.end_offsets(partitions)
            except KAFKA_ERRORS as error:
                self._health.has["kafka"] = False
                await backoff.failed(error)
                continue
            backoff.succeeded()
            self._health.has["kafka"] = True
            self._probe = asked_at, {partition.partition: end for partition, end in ends.items()}
            self._news.set()
            await asyncio.sleep(PROBE_SECONDS)

    async def show_offsets(self) -> None:
        """For other people's lag tools. The catalog's offsets are the ones that count."""
        shown: dict[int, int] = {}
        while True:
            await asyncio.sleep(GROUP_COMMIT_SECONDS)
            if (offsets := self._applied) != shown:
                with contextlib.suppress(*KAFKA_ERRORS):
                    async with asyncio.timeout(PROBE_DEADLINE_SECONDS):
                        await self._consumer.commit({self._partitions[n]: at for n, at in offsets.items()})
                    shown = offsets
