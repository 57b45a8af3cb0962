"""Keeps a bulk producer only a little ahead of the controllers.

A reader's event waits behind whatever is ahead of it in its partition, and a controller that is far behind
sends no command. So after each batch the producer notes where the topic ends, and it waits until the
controllers' group has passed the end that it noted a few batches ago. Other producers' events cannot hold it
up for good, because they come after that end.

Pacing is a courtesy, and never fails the producer. With no controller to wait for, it goes on at full speed.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from aiokafka import TopicPartition

from controller.config.model import KafkaSection
from controller.kafka.compat import committed_offsets
from controller.kafka.connection import DEADLINE_SECONDS, KAFKA_ERRORS, open_consumer
from controller.kafka.reading import list_partitions

log = logging.getLogger(__name__)

BATCHES_AHEAD = 4
POLL_SECONDS = 0.05
PATIENCE_SECONDS = 60.0  # long enough for a controller to restart

Offsets = Mapping[TopicPartition, int]


class Pacer(contextlib.AsyncExitStack):
    """Call `after_batch` whenever the broker has confirmed a batch."""

    def __init__(self, kafka: KafkaSection) -> None:
        super().__init__()
        self._kafka = kafka
        self._consumer: Any = None
        self._partitions: list[TopicPartition] = []
        self._ends: deque[Offsets] = deque()
        self._applied: Offsets = {}
        self._given_up_at: Offsets | None = None  # where the controllers stood when we stopped waiting
        self._has_failed = False

    async def after_batch(self) -> None:
        if self._has_failed:
            return
        try:
            await self._note_end()
            if len(self._ends) > BATCHES_AHEAD:
                await self._wait_for(self._ends.popleft())
        except KAFKA_ERRORS as error:
            self._has_failed = True
            fields = {"group": self._kafka.group, "cause": repr(error)}
            log.warning("cannot read the controllers' offsets; going on at full speed", extra=fields)

    async def _note_end(self) -> None:
        if self._consumer is None:
            # It subscribes to nothing, so it never joins the group.
            opening = open_consumer(self._kafka, group_id=self._kafka.group)
            self._consumer = await self.enter_async_context(opening)
            numbers = await list_partitions(self._consumer, self._kafka.topic)
            self._partitions = [TopicPartition(self._kafka.topic, number) for number in numbers]
        async with asyncio.timeout(DEADLINE_SECONDS):
            self._ends.append(await self._consumer.end_offsets(self._partitions))

    async def _wait_for(self, end: Offsets) -> None:
        moved_at = time.monotonic()
        while not self._has_passed(end):
            before = self._applied
            self._applied = await self._read_applied()
            # A group with no offsets has never had a controller.
            if not self._applied or self._applied == self._given_up_at or self._has_passed(end):
                return
            if self._applied != before:
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > PATIENCE_SECONDS:
                self._given_up_at = self._applied
                log.warning("no controller is reading the topic; going on at full speed")
                return
            await asyncio.sleep(POLL_SECONDS)

    def _has_passed(self, end: Offsets) -> bool:
        return all(self._applied.get(partition, 0) >= offset for partition, offset in end.items())

    async def _read_applied(self) -> Offsets:
        async with asyncio.timeout(DEADLINE_SECONDS):
            return await committed_offsets(self._consumer, self._partitions)
