"""Plays a sorted trace into a topic."""

import asyncio
import time

import msgspec

from controller.config.model import KafkaSection
from controller.kafka.connection import open_producer
from controller.kafka.publishing import Publisher, ensure_topic
from controller.kafka.reading import reaching
from controller.replay.sorting import Sorter
from controller.sources.files.progress import Progress
from controller.sources.files.recording import event_fields
from policies.events import Event

BATCH_BYTES = 1 << 18
MAX_LINGER_SECONDS = 0.05


async def send_trace(
    kafka: KafkaSection,
    events: Sorter[Event],
    partitions: int,
    speed: float | None,
    shift: bool,
    served_remotely: bool,
    progress: Progress,
) -> int:
    """Sends the events, and returns how many partitions the topic has.

    With `shift`, each event bears the time at which it is due; with no `speed`, the last one is due now.
    """
    with reaching(kafka):
        async with open_producer(kafka, max_batch_size=BATCH_BYTES) as producer:
            found = await ensure_topic(kafka, producer, partitions)
            publisher = Publisher(producer, kafka.topic, found)
            first, last = events.span()
            started_at = time.time()
            started = time.monotonic()
            flushed = 0.0
            for event in events:
                due_seconds = (event.time - first) / speed if speed else event.time - last
                elapsed_seconds = time.monotonic() - started
                is_early = elapsed_seconds < due_seconds
                # A quiet partition's batch would otherwise wait until it is full.
                has_lingered = elapsed_seconds >= flushed + MAX_LINGER_SECONDS
                if speed and (is_early or has_lingered):
                    await publisher.flush()
                    await asyncio.sleep(due_seconds - (time.monotonic() - started))
                    flushed = time.monotonic() - started
                fields = event_fields(event, served_remotely)
                if shift:
                    fields["time"] = started_at + due_seconds
                await publisher.add(event.object.encode(), msgspec.json.encode(fields))
                progress.advance(1)
            await publisher.flush()
    return len(found)
