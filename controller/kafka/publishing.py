"""Sends events to a topic, keyed by object and in order."""

import asyncio
from collections import deque
from functools import lru_cache
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import TopicAlreadyExistsError, for_code
from aiokafka.partitioner import DefaultPartitioner

from controller.config.model import KafkaSection
from controller.kafka.connection import DEADLINE_SECONDS, client_options
from controller.kafka.reading import list_partitions

MAX_BATCHES_IN_FLIGHT = 64


async def ensure_topic(kafka: KafkaSection, producer: Any, partitions: int) -> list[int]:
    """The topic's partitions. A missing topic is made with that many, and the broker's replication."""
    if found := await list_partitions(producer, kafka.topic):
        return found
    admin = AIOKafkaAdminClient(**client_options(kafka))
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            await admin.start()
            topic = NewTopic(kafka.topic, partitions, 1)
            topic.replication_factor = -1  # the broker's default, which the constructor refuses
            for _, code, *detail in (await admin.create_topics([topic])).topic_errors:
                if code and for_code(code) is not TopicAlreadyExistsError:
                    raise for_code(code)(f"cannot create the topic {kafka.topic}", *detail)
            while not (found := await list_partitions(producer, kafka.topic)):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
    finally:
        await admin.close()
    return found


class Publisher:
    """Sends keyed messages to a topic, in order within each partition.

    It builds the batches itself, which is several times faster than a `send` for each message.
    """

    def __init__(self, producer: Any, topic: str, partitions: list[int], partitioner: Any = None) -> None:
        self._producer = producer
        self._topic = topic
        self._open: dict[int, Any] = {}  # the batch that is being filled, by partition
        self._in_flight: deque[asyncio.Future[Any]] = deque()
        choose = DefaultPartitioner() if partitioner is None else partitioner
        self._partition_of = lru_cache(maxsize=100_000)(lambda key: int(choose(key, partitions, partitions)))

    async def add(self, key: bytes, value: bytes) -> None:
        """Put a message in its partition's batch, after sending that batch if it is full."""
        partition = self._partition_of(key)
        # The timestamp is now: with an old event's own, retention would remove it at once.
        while True:
            if partition not in self._open:
                self._open[partition] = self._producer.create_batch()
            if self._open[partition].append(key=key, value=value, timestamp=None) is not None:
                return
            await self._send(partition)

    async def flush(self) -> None:
        """Send the open batches, and return once the broker has everything."""
        for partition in list(self._open):
            await self._send(partition)
        await self._settle(0)

    async def _send(self, partition: int) -> None:
        async with asyncio.timeout(DEADLINE_SECONDS):
            sent = await self._producer.send_batch(
                self._open.pop(partition), self._topic, partition=partition
            )
        self._in_flight.append(sent)
        await self._settle(MAX_BATCHES_IN_FLIGHT)

    async def _settle(self, allowed: int) -> None:
        """Wait until the broker has confirmed all but `allowed` batches."""
        while len(self._in_flight) > allowed:
            async with asyncio.timeout(DEADLINE_SECONDS):
                await self._in_flight.popleft()
