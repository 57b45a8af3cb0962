"""A bulk producer waits for the controllers' group, but never for good."""

import asyncio

import pytest
from aiokafka import TopicPartition
from aiokafka.errors import GroupAuthorizationFailedError

from controller.config.model import KafkaSection
from controller.kafka import pacing
from controller.kafka.connection import open_consumer, open_producer
from controller.kafka.pacing import BATCHES_AHEAD, Pacer


@pytest.fixture
def section(kafka):
    topic = kafka.create_topic(2)
    return KafkaSection(bootstrap_servers=kafka.bootstrap, topic=topic, group=topic)


async def produce(section, batches, sent):
    async with open_producer(section) as producer, Pacer(section) as pacer:
        for number in range(batches):
            await producer.send_and_wait(section.topic, b"event", partition=0)
            sent.append(number)
            await pacer.after_batch()


async def commit(section, offset):
    partitions = [TopicPartition(section.topic, number) for number in range(2)]
    async with open_consumer(section, group_id=section.group) as consumer:
        consumer.assign(partitions)
        await consumer.commit(dict(zip(partitions, [offset, 0], strict=True)))


async def test_it_keeps_a_few_batches_ahead(section, monkeypatch):
    looks = asyncio.Queue()
    read = pacing.committed_offsets

    async def watched(*arguments):
        offsets = await read(*arguments)
        looks.put_nowait((max(offsets.values()), len(sent)))
        return offsets

    monkeypatch.setattr(pacing, "committed_offsets", watched)
    await commit(section, 0)
    sent = []
    async with asyncio.timeout(60):
        producing = asyncio.create_task(produce(section, 10, sent))
        for applied in 0, 3:
            await commit(section, applied)
            for _ in range(3):  # it looks again and again from the same place
                while await looks.get() != (applied, applied + BATCHES_AHEAD + 1):
                    pass
        await commit(section, 10)
        await producing
    assert len(sent) == 10


async def test_a_group_that_never_had_a_controller_is_not_waited_for(section):
    async with asyncio.timeout(pacing.PATIENCE_SECONDS / 2):
        await produce(section, 10, sent := [])
    assert len(sent) == 10


async def test_stopped_controllers_are_waited_for_once(section, monkeypatch, caplog):
    monkeypatch.setattr(pacing, "PATIENCE_SECONDS", 0.1)
    await commit(section, 0)
    await produce(section, 10, [])
    assert caplog.text.count("no controller is reading") == 1


async def test_a_login_that_may_not_see_the_group_goes_on(section, monkeypatch, caplog):
    async def refuse(*_):
        raise GroupAuthorizationFailedError(section.group)

    monkeypatch.setattr(pacing, "committed_offsets", refuse)
    await produce(section, 10, [])
    assert caplog.text.count("cannot read the controllers' offsets") == 1
