"""This controller's place in the consumer group."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Collection
from typing import Any

from aiokafka import ConsumerRebalanceListener

from controller.config.model import KafkaSection
from controller.kafka.compat import BareRecords, leave_group_on_stop
from controller.kafka.connection import open_consumer


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """The partitions that the group has given this controller, and an event that is set when they change.

    The callbacks only take note, because aiokafka swallows a listener's errors. They need do no more: the
    catalog's fence keeps a partition's former owner from committing.
    """

    def __init__(self, consumer: Any) -> None:
        self.consumer = consumer
        self.partitions: list[int] | None = None  # None during a rebalance
        self.changed = asyncio.Event()

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.partitions = None
        self.changed.set()

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self.consumer.pause(*assigned)  # until the catalog has said where to go on
        self.partitions = sorted(partition.partition for partition in assigned)
        self.changed.set()


@contextlib.asynccontextmanager
async def join_group(kafka: KafkaSection, group: str, instance: str | None) -> AsyncIterator[Membership]:
    """Subscribe to the topic as a member of `group`.

    With an `instance`, a process takes its crashed predecessor's place without waiting for a timeout.
    """
    async with open_consumer(
        kafka,
        value_deserializer=BareRecords(note_withheld=True, in_columns=True),
        group_id=group,
        group_instance_id=instance,
        session_timeout_ms=int(kafka.session_seconds * 1000),
        heartbeat_interval_ms=int(min(1.0, kafka.session_seconds / 4) * 1000),
        metadata_max_age_ms=2000,  # finds added partitions
        fetch_max_wait_ms=100,  # probes queue behind a fetch
        request_timeout_ms=int(max(20.0, kafka.session_seconds * 2) * 1000),
    ) as consumer:
        membership = Membership(consumer)
        consumer.subscribe([kafka.topic], listener=membership)
        try:
            yield membership
        finally:
            # A static member would stay in the group after a clean stop, and keep a new catalog waiting.
            leave_group_on_stop(consumer)
