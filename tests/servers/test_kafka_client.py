"""aiokafka is tested only against old brokers, so check what dynrep needs from it against this one."""

import asyncio

import pytest
from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from controller.config.model import KafkaSection
from controller.kafka.connection import open_consumer, open_producer

QUICK = {"heartbeat_interval_ms": 100, "fetch_max_wait_ms": 20}


@pytest.fixture
def section(kafka):
    return KafkaSection(bootstrap_servers=kafka.bootstrap)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


@pytest.mark.parametrize("compression", [None, "gzip", "lz4", "snappy", "zstd"])
async def test_idempotent_sends_and_offsets_by_time(kafka, section, compression):
    partition = TopicPartition(kafka.create_topic(), 0)
    async with open_producer(section, compression_type=compression) as producer:
        for second in (1, 2, 3):
            await producer.send_and_wait(partition.topic, b"%d" % second * 99, timestamp_ms=second * 1000)
    async with open_consumer(section, **QUICK) as consumer:
        consumer.assign([partition])
        consumer.seek(partition, (await consumer.offsets_for_times({partition: 1500}))[partition].offset)
        assert [(await consumer.getone()).value for _ in range(2)] == [b"2" * 99, b"3" * 99]


async def test_a_group_rebalances_and_takes_added_partitions(kafka, section):
    topic = kafka.create_topic(2)
    options = {"group_id": topic, "metadata_max_age_ms": 200, **QUICK}
    async with open_consumer(section, **options) as first:
        first.subscribe([topic])
        await until(lambda: len(first.assignment()) == 2)
        async with open_consumer(section, **options) as second:
            second.subscribe([topic])
            await until(lambda: len(first.assignment()) == len(second.assignment()) == 1)
            assert first.assignment() != second.assignment()
        kafka.add_partitions(topic, 3)
        await until(lambda: len(first.assignment()) == 3)


async def test_a_static_member_comes_back_without_waiting_for_its_session(kafka, section):
    topic = kafka.create_topic(2)
    options = {"group_id": topic, "group_instance_id": "one", "session_timeout_ms": 600_000, **QUICK}
    for _ in range(2):
        async with open_consumer(section, **options) as consumer:
            consumer.subscribe([topic])
            await until(lambda: len(consumer.assignment()) == 2)
            assert {partition.partition for partition in consumer.assignment()} == {0, 1}


async def test_deleted_records_are_not_skipped_silently(kafka, section):
    partition = TopicPartition(kafka.create_topic(), 0)
    async with open_producer(section) as producer:
        for _ in range(3):
            await producer.send_and_wait(partition.topic, b"event")
    kafka.delete_records(partition.topic, 0, 2)
    async with open_consumer(section, **QUICK) as consumer:
        consumer.assign([partition])
        assert await consumer.beginning_offsets([partition]) == {partition: 2}
        consumer.seek(partition, 0)
        with pytest.raises(OffsetOutOfRangeError):
            await consumer.getone()
