"""Compaction keeps each key's last record, so a read erases the write before it."""

import asyncio
import json

import pytest
from aiokafka import TopicPartition

from controller.config.model import KafkaSection
from controller.daemon.fetcher import Fetcher
from controller.daemon.health import Health
from controller.errors import DynrepError
from controller.kafka.connection import open_consumer, open_producer
from controller.kafka.membership import join_group
from controller.process.lifetime import first_done
from tests.kafka.asking import findings, readiness, until
from tests.servers.process import wait_until
from tests.system.deployment import event, scrape

EAGER = {"cleanup_policy": "compact", "segment_ms": 1, "min_cleanable_dirty_ratio": 0}


async def erase_a_write(section, transactional=False):
    """Writes an object and reads it, and returns once Kafka has removed the write."""
    partition = TopicPartition(section.topic, 0)
    write = json.dumps(event("report", "b", 3, "write")).encode()
    read = json.dumps(event("report", "a", 3)).encode()
    if transactional:
        async with open_producer(section, transactional_id=section.topic) as writer, writer.transaction():
            await writer.send_and_wait(section.topic, write, b"report")
    async with asyncio.timeout(60), open_producer(section) as producer:
        if not transactional:
            await producer.send_and_wait(section.topic, write, b"report")
        async with open_consumer(section, fetch_max_wait_ms=20) as consumer:
            consumer.assign([partition])
            while True:
                # Each read also starts a new segment, and only closed segments are compacted.
                await producer.send_and_wait(section.topic, read, b"report")
                consumer.seek(partition, 0)
                if (await consumer.getone()).value != write:
                    return
                await asyncio.sleep(0.1)


def test_a_compacted_topic_fails_check_and_readiness(live, kafka):
    kafka.set_cleanup_policy(live.topic, "compact,delete")
    controller = live.start_controller(ready=False)
    live.send(event("report", "a", 3))
    live.wait_for_events(1)  # it goes on, since keeping up is what loses least
    wait_until(lambda: "waiting" not in readiness(controller), "the controller to have started")
    assert "is compacted" in readiness(controller)
    assert "cleanup.policy=delete" in controller.output()
    assert scrape(controller.port)["dynrep_topic_compacted",] == 1
    assert live.probe(controller, "healthz") == 200

    finding = findings(live)["topic cleanup"]
    assert finding["result"] == "failed"
    assert "compact,delete" in finding["detail"]


async def test_the_controller_stops_at_an_erased_write_even_after_the_topic_is_fixed(live, kafka):
    topic = kafka.create_topic(**EAGER)
    live.configure(kafka={"topic": topic})
    await erase_a_write(live.config().kafka)
    recorded = live.command("record", "-")
    kafka.set_cleanup_policy(topic, "delete")

    stopped = live.command("run", "--dry-run", "--stop-at-end")
    assert stopped.returncode == 1
    assert "compaction removed" in stopped.stderr
    assert "--skip-lost-events" in stopped.stderr
    assert live.status()["events"] == 0
    assert "is compacted" in recorded.stderr


async def fetch_something(section, **options):
    """The first records that a controller would be given."""
    async with asyncio.timeout(60), join_group(section, section.topic, None) as membership:
        await until(lambda: membership.partitions)
        news = asyncio.Event()
        fetcher = Fetcher(membership.consumer, section.topic, [0], news, Health(60, []), **options)
        fetcher.start({0: 0})
        await first_done(fetcher.fetch(), news.wait())
        return fetcher.take()[0]


async def test_an_erased_transaction_is_a_loss_too_and_can_be_skipped(kafka, caplog):
    section = KafkaSection(bootstrap_servers=kafka.bootstrap, topic=kafka.create_topic(**EAGER))
    await erase_a_write(section, transactional=True)
    with pytest.raises(DynrepError, match="compaction removed"):
        await fetch_something(section)
    assert await fetch_something(section, skip_lost=True)
    assert "skipping lost events" in caplog.text
