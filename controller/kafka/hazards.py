"""Two states of a topic that hide events from its readers, and the words for them.

Compaction keeps only the last record of each key. Events are keyed by object, so a read erases the write or
the delete before it. An open transaction holds back every later record of its partition, from all producers.
"""

import asyncio
from collections.abc import Mapping
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.errors import (
    IncompatibleBrokerVersion,
    NodeNotReadyError,
    TopicAuthorizationFailedError,
    for_code,
)
from aiokafka.protocol.admin import DescribeConfigsRequest

from controller.kafka.compat import cluster_client, high_watermarks
from controller.kafka.connection import DEADLINE_SECONDS

_POLICY = "cleanup.policy"


class Cleanup(NamedTuple):
    """How Kafka removes a topic's old records."""

    compacted: bool | None  # None if the broker would not say
    sentence: str


async def read_cleanup(consumer: Any, topic: str) -> Cleanup:
    client = cluster_client(consumer)
    broker = client.get_random_node()
    if broker is None:
        raise NodeNotReadyError("no broker is known")
    request = DescribeConfigsRequest([(ConfigResourceType.TOPIC, topic, [_POLICY])])
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            response = await client.send(broker, request)
    except IncompatibleBrokerVersion:
        return _unknown(topic, "the broker does not describe topics")
    for code, _message, _kind, _name, entries in response.resources:
        if for_code(code) is TopicAuthorizationFailedError:
            return _unknown(
                topic, "this user may not read its config (it needs DescribeConfigs on the topic)"
            )
        if code:
            return _unknown(topic, f"the broker answered {for_code(code).__name__}")
        for name, policy, *_ in entries:
            if name == _POLICY and policy is not None:
                return _known(topic, policy)
    return _unknown(topic, f"the broker gave no {_POLICY}")


def _known(topic: str, policy: str) -> Cleanup:
    if "compact" not in policy.lower():
        return Cleanup(False, f"{topic} is not compacted")
    return Cleanup(
        True,
        f"the topic {topic} is compacted ({_POLICY}={policy}), so Kafka may erase writes and deletes "
        f"before they are read. Set {_POLICY}=delete",
    )


def _unknown(topic: str, cause: str) -> Cleanup:
    return Cleanup(None, f"cannot tell whether the topic {topic} is compacted: {cause}")


class OpenTransaction(NamedTuple):
    partition: int
    held_back: range  # from the transaction's first offset to the partition's end
    seconds: float  # for how long it has been seen


class OpenTransactions:
    """Follows the oldest open transaction of each partition, from one look to the next.

    A transaction is known by its first offset. A healthy producer may always have one open, but never the
    same one for long.
    """

    def __init__(self, consumer: Any, topic: str) -> None:
        self._consumer = consumer
        self._topic = topic
        self._first_seen_at: Mapping[tuple[int, int], float] = {}  # by partition and first offset

    async def look(self, numbers: list[int]) -> list[OpenTransaction]:
        partitions = [TopicPartition(self._topic, number) for number in numbers]
        async with asyncio.timeout(DEADLINE_SECONDS):
            # In this order, so that a plain record that arrives in between does not look held back.
            ends = await high_watermarks(self._consumer, partitions)
            readable = await self._consumer.end_offsets(partitions)
        now = asyncio.get_running_loop().time()
        found = []
        first_seen_at = {}
        for partition in partitions:
            if held_back := range(readable[partition], ends[partition]):
                key = (partition.partition, held_back.start)
                first_seen_at[key] = self._first_seen_at.get(key, now)
                found.append(OpenTransaction(partition.partition, held_back, now - first_seen_at[key]))
        self._first_seen_at = first_seen_at
        return found


def describe_transactions(topic: str, transactions: list[OpenTransaction]) -> str:
    places = ", ".join(
        f"partition {transaction.partition} from offset {transaction.held_back.start}"
        for transaction in transactions
    )
    count = sum(len(transaction.held_back) for transaction in transactions)
    records = "1 record" if count == 1 else f"{count:,} records"
    return f"an open transaction holds back {records} of the topic {topic} ({places})"


def describe_stuck(topic: str, transactions: list[OpenTransaction]) -> str:
    seconds = max(transaction.seconds for transaction in transactions)
    return (
        f"for {seconds:.0f} s or more, {describe_transactions(topic, transactions)}. Have its producer "
        "commit or abort it; `kafka-transactions.sh describe-producers` names the producer"
    )
