"""Reads given offsets of a topic with a consumer that is in no group."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from controller.config.model import KafkaSection
from controller.errors import DynrepError, UsageError
from controller.kafka.compat import cluster_client
from controller.kafka.connection import DEADLINE_SECONDS, KAFKA_ERRORS
from controller.kafka.hazards import OpenTransactions, describe_transactions, read_cleanup
from controller.sources.files.tally import warn

BATCH_RECORDS = 10_000


class OffsetsLostError(DynrepError):
    """The topic no longer holds offsets that were asked for."""


@contextlib.contextmanager
def reaching(kafka: KafkaSection) -> Iterator[None]:
    """Turn Kafka's failures into a `DynrepError`, for a command that ends rather than waits."""
    try:
        yield
    except BrokenPipeError:
        raise  # standard output was closed, which is no failure of Kafka's
    except KAFKA_ERRORS as error:
        cause = str(error) or "no answer in time"
        raise DynrepError(f"Kafka at {kafka.bootstrap_servers} failed: {cause}") from None


async def list_partitions(client: Any, topic: str) -> list[int]:
    """The topic's partitions, or none if it is missing.

    This asks for all topics, because asking for one by name can create it.
    """
    async with asyncio.timeout(DEADLINE_SECONDS):
        cluster = await cluster_client(client).fetch_all_metadata()
    return sorted(cluster.partitions_for_topic(topic) or ())


async def stored_offsets(consumer: Any, topic: str) -> dict[int, range]:
    """What can be read of each partition now. Warns on standard error if that is not all of its events."""
    numbers = await list_partitions(consumer, topic)
    if not numbers:
        raise UsageError(f"the topic {topic} does not exist, or this user may not read it")
    partitions = [TopicPartition(topic, number) for number in numbers]
    async with asyncio.timeout(DEADLINE_SECONDS):
        consumer.assign(partitions)
        # Before the offsets are read, so that a transaction that ends in between is not missed.
        if transactions := await OpenTransactions(consumer, topic).look(numbers):
            warn(f"{describe_transactions(topic, transactions)}; what it holds back is not read")
        first = await consumer.beginning_offsets(partitions)
        end = await consumer.end_offsets(partitions)
    with contextlib.suppress(*KAFKA_ERRORS):  # reading needs no answer to this
        if (cleanup := await read_cleanup(consumer, topic)).compacted:
            warn(cleanup.sentence)
    return {partition.partition: range(first[partition], end[partition]) for partition in partitions}


async def read_records(
    consumer: Any, topic: str, offsets: Mapping[int, range], deadline_seconds: float = DEADLINE_SECONDS
) -> AsyncIterator[list[Any]]:
    """Yield the records at `offsets`, by partition. A batch is of one partition, in order, and not empty.

    Replaces the consumer's assignment. A dead broker looks like an idle topic to aiokafka, so this raises
    `TimeoutError` when nothing arrives for `deadline_seconds`. Raises `OffsetsLostError` too.
    """
    left = {TopicPartition(topic, partition): wanted for partition, wanted in offsets.items() if wanted}
    if not left:
        return
    consumer.assign(list(left))
    for partition, wanted in left.items():
        consumer.seek(partition, wanted.start)
    while left:
        try:
            async with asyncio.timeout(deadline_seconds):
                batches, ended = await _fetch(consumer, left)
        except OffsetOutOfRangeError as error:
            lost = ", ".join(f"offset {at} of partition {tp.partition}" for tp, at in error.args[0].items())
            raise OffsetsLostError(f"the topic {topic} no longer holds {lost}") from None
        for partition, records in batches.items():
            stop = left[partition].stop
            if records[-1].offset >= stop:
                records = [record for record in records if record.offset < stop]
            if records:
                yield records
        for partition in ended:
            consumer.pause(partition)
            del left[partition]


async def _fetch(consumer: Any, left: Mapping[Any, range]) -> tuple[dict[Any, list[Any]], list[Any]]:
    """Wait for progress. Returns the records by partition, and the partitions that have reached their end."""
    while True:
        batches = await consumer.getmany(*left, timeout_ms=200, max_records=BATCH_RECORDS)
        # By position: compaction and transaction markers leave offsets with no record.
        ended = [
            partition for partition in left if await consumer.position(partition) >= left[partition].stop
        ]
        if batches or ended:
            return batches, ended
