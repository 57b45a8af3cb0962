"""Sends a site's events to Kafka."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Sequence
from typing import Any

import msgspec

from controller.agent.metrics import Metrics
from controller.agent.stores.base import StoreError
from controller.agent.writes import BATCH_EVENTS, Writes
from controller.config.model import KafkaSection
from controller.kafka.connection import DEADLINE_SECONDS, KAFKA_ERRORS, open_producer
from controller.process.lifetime import Backoff
from policies.events import Event

MAX_QUEUED_READS = 10_000
IDLE_SECONDS = 1.0  # recovery adds to the outbox without a word


class KafkaPublisher:
    def __init__(self, producer: Any, topic: str) -> None:
        self._producer = producer
        self._topic = topic

    async def publish(self, events: Sequence[Event]) -> None:
        async with asyncio.timeout(DEADLINE_SECONDS):
            sent = [
                await self._producer.send(self._topic, msgspec.json.encode(event), event.object.encode())
                for event in events
            ]
            await asyncio.gather(*sent)


@contextlib.asynccontextmanager
async def open_publisher(kafka: KafkaSection) -> AsyncIterator[KafkaPublisher]:
    async with open_producer(kafka) as producer:
        yield KafkaPublisher(producer, kafka.topic)


class EventPump:
    """Writes and deletes go from the outbox, at least once. Reads go from memory, at most once."""

    def __init__(self, kafka: KafkaSection, writes: Writes, metrics: Metrics) -> None:
        self.failing = False
        self._kafka = kafka
        self._writes = writes
        self._metrics = metrics
        self._reads: deque[Event] = deque()
        self._work = asyncio.Event()

    def add_read(self, event: Event) -> bool:
        """False if the queue is full."""
        if len(self._reads) >= MAX_QUEUED_READS:
            self._metrics.dropped_events.inc()
            return False
        self._reads.append(event)
        self.wake()
        return True

    def wake(self) -> None:
        self._work.set()

    async def run(self, always: bool) -> None:
        """Unless `always`, Kafka is left alone until the outbox has something, as from an earlier run."""
        while not always and not await self._writes.waiting():  # noqa: ASYNC110
            await asyncio.sleep(IDLE_SECONDS)
        backoff = Backoff("kafka")
        while True:
            try:
                async with open_publisher(self._kafka) as publisher:
                    self.failing = False
                    await self._pump(publisher, backoff)
            except (*KAFKA_ERRORS, StoreError) as error:
                self.failing = True
                _stop_if_asked()
                await backoff.failed(error)

    async def _pump(self, publisher: KafkaPublisher, backoff: Backoff) -> None:
        while True:
            self._work.clear()
            # Counted first and sent last, so that a read never overtakes the write that it saw.
            due = min(len(self._reads), BATCH_EVENTS)
            changes = await self._writes.flush(publisher)
            if due and changes < BATCH_EVENTS:
                try:
                    await publisher.publish([self._reads.popleft() for _ in range(due)])
                except KAFKA_ERRORS:
                    self._metrics.dropped_events.inc(due)  # sent again, some could count twice
                    raise
            _stop_if_asked()
            if due or changes:
                backoff.succeeded()
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(IDLE_SECONDS):
                        await self._work.wait()


def _stop_if_asked() -> None:
    """aiokafka can swallow a cancellation, or turn it into an error of its own."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
