"""Watches the topic for compaction and for stuck transactions, and tells the operator.

It only reports, through the log, the metrics and `/readyz`. The fetcher is what keeps the controller safe: it
counts the lag to the topic's real end, and it stops at records that are missing. On a compacted topic the
controller goes on reading, because Kafka can only erase unread events from a reader that has fallen behind.
"""

import asyncio
import logging
import time
from collections.abc import Iterator
from typing import Any

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.config.model import KafkaSection
from controller.daemon.health import Health
from controller.kafka.connection import KAFKA_ERRORS, open_consumer
from controller.kafka.hazards import Cleanup, OpenTransactions, describe_stuck, read_cleanup
from controller.kafka.reading import list_partitions
from controller.process.lifetime import Backoff

log = logging.getLogger(__name__)

SETTINGS_SECONDS = 30.0
TRANSACTIONS_SECONDS = 1.0
NO_TOPIC_SECONDS = 0.5

# Keys in `Health`.
_LOOKED = "topic settings"
_COMPACTED = "compacted topic"
_STUCK = "stuck transaction"


class TopicWatch(Collector):
    """Each controller watches all partitions, since one that is stuck holds up the drops of them all."""

    def __init__(self, kafka: KafkaSection, health: Health) -> None:
        self._kafka = kafka
        self._health = health
        self._cleanup: Cleanup | None = None
        self._open_seconds: dict[int, float] = {}  # replaced whole, because other threads read it
        health.has[_LOOKED] = False

    async def run(self) -> None:
        backoff = Backoff("kafka")
        while True:
            try:
                async with open_consumer(self._kafka) as consumer:
                    transactions = OpenTransactions(consumer, self._kafka.topic)
                    while True:
                        await self._watch_for_a_while(consumer, transactions)
                        backoff.succeeded()
            except KAFKA_ERRORS as error:
                await backoff.failed(error)

    async def _watch_for_a_while(self, consumer: Any, transactions: OpenTransactions) -> None:
        """Read the topic's settings, and then follow its transactions until that is due again."""
        partitions = await list_partitions(consumer, self._kafka.topic)
        if not partitions:  # the control loop says so
            await asyncio.sleep(NO_TOPIC_SECONDS)
            return
        try:
            self._report_cleanup(await read_cleanup(consumer, self._kafka.topic))
        except KAFKA_ERRORS as error:
            # Some proxies hang up on this question. That must not keep the controller from being ready.
            log.warning("cannot read the topic's settings", extra={"cause": repr(error)})
        self._health.has[_LOOKED] = True
        due_at = time.monotonic() + SETTINGS_SECONDS
        while time.monotonic() < due_at:
            await self._report_transactions(transactions, partitions)
            await asyncio.sleep(TRANSACTIONS_SECONDS)

    def _report_cleanup(self, cleanup: Cleanup) -> None:
        if cleanup == self._cleanup:
            return
        self._cleanup = cleanup
        if cleanup.compacted:
            self._health.problems[_COMPACTED] = cleanup.sentence
            log.error("the topic is compacted", extra={"cause": cleanup.sentence})
            return
        was_compacted = self._health.problems.pop(_COMPACTED, None) is not None
        if cleanup.compacted is None:
            log.warning("cannot read the topic's settings", extra={"cause": cleanup.sentence})
        elif was_compacted:
            log.info("the topic is no longer compacted")

    async def _report_transactions(self, transactions: OpenTransactions, partitions: list[int]) -> None:
        found = await transactions.look(partitions)
        self._open_seconds = dict.fromkeys(partitions, 0.0) | {one.partition: one.seconds for one in found}
        problems = self._health.problems
        if stuck := [one for one in found if one.seconds >= self._kafka.stuck_transaction_seconds]:
            sentence = describe_stuck(self._kafka.topic, stuck)
            if _STUCK not in problems:
                log.error("a Kafka transaction is stuck", extra={"cause": sentence})
            problems[_STUCK] = sentence
        elif problems.pop(_STUCK, None) is not None:
            log.info("the stuck Kafka transaction has ended")

    def collect(self) -> Iterator[Metric]:
        compacted = GaugeMetricFamily(
            "dynrep_topic_compacted", "Whether the topic is compacted. Absent if Kafka would not say."
        )
        if self._cleanup is not None and self._cleanup.compacted is not None:
            compacted.add_metric([], float(self._cleanup.compacted))
        yield compacted
        open_seconds = GaugeMetricFamily(
            "dynrep_open_transaction_seconds",
            "For how long one open Kafka transaction has held back the partition's records.",
            labels=["partition"],
        )
        for partition, seconds in self._open_seconds.items():
            open_seconds.add_metric([str(partition)], seconds)
        yield open_seconds
