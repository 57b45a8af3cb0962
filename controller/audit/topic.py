"""The topic's records, for whoever follows the journal."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from typing import Any

from controller.config.model import KafkaSection
from controller.kafka.compat import BareRecords
from controller.kafka.connection import open_consumer
from controller.kafka.reading import list_partitions, read_records

# Batches of a partition's records, each with `offset` and `value`. Raises `OffsetsLostError`.
ReadOffsets = Callable[[int, range], AsyncGenerator[list[Any], None]]


@contextlib.asynccontextmanager
async def open_topic(kafka: KafkaSection) -> AsyncIterator[ReadOffsets]:
    """A reader of the topic, for one read at a time.

    It connects at the first read, so an audit with nothing to do needs no broker.
    """
    async with contextlib.AsyncExitStack() as stack:
        consumer: Any = None
        known: list[int] = []

        async def read(partition: int, offsets: range) -> AsyncGenerator[list[Any], None]:
            nonlocal consumer, known
            if consumer is None:
                # A fetch that waits at the end of one partition holds up the next partition's.
                opening = open_consumer(kafka, value_deserializer=BareRecords(), fetch_max_wait_ms=20)
                consumer = await stack.enter_async_context(opening)
            if partition not in known:
                known = await list_partitions(consumer, kafka.topic)
            if partition not in known:
                raise ConnectionError(f"{kafka.topic} has no partition {partition} that this user may read")
            async for records in read_records(consumer, kafka.topic, {partition: offsets}):
                yield records

        yield read
