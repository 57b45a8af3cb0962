"""Names the private parts of aiokafka that `compat.py` uses. The other tests here show that they work."""

import inspect

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import AIOKafkaConnection
from aiokafka.consumer.fetcher import FetchResult, PartitionRecords

from controller.config.model import KafkaSection
from controller.core.ports import Message, Messages
from controller.kafka import compat
from controller.kafka.connection import open_consumer, open_producer


async def test_both_kinds_of_client_lead_to_the_cluster():
    for client in (AIOKafkaConsumer(), AIOKafkaProducer()):
        assert isinstance(compat.cluster_client(client), AIOKafkaClient)
        await client.stop()


def test_what_is_patched_is_still_what_aiokafka_calls():
    # A patch of a name that has moved would raise nothing, and do nothing.
    assert "in self._partition_records:" in inspect.getsource(FetchResult.getall)
    assert "self._consumer_record(" in inspect.getsource(PartitionRecords._unpack_records)
    assert "self.authenticator_oauth()" in inspect.getsource(AIOKafkaConnection._do_sasl_handshake)


async def test_a_static_member_can_be_made_to_leave(kafka):
    section = KafkaSection(bootstrap_servers=kafka.bootstrap)
    async with open_consumer(section, group_id="group", group_instance_id="one") as consumer:
        assert consumer._coordinator._group_instance_id == "one"
        assert "_group_instance_id" in inspect.getsource(consumer._coordinator._maybe_leave_group)
        compat.leave_group_on_stop(consumer)
        assert consumer._coordinator._group_instance_id is None


@pytest.mark.parametrize(
    ("in_columns", "kept"),
    [(False, Message(2, b"kept")), (True, Messages([2], [b"kept"]))],
    ids=["rows", "columns"],
)
async def test_bare_records_withheld_offsets_and_the_high_watermark(kafka, in_columns, kept):
    section = KafkaSection(bootstrap_servers=kafka.bootstrap)
    partition = TopicPartition(kafka.create_topic(), 0)
    options = {"value_deserializer": compat.BareRecords(True, in_columns), "fetch_max_wait_ms": 20}
    async with (
        open_producer(section, transactional_id=partition.topic) as producer,
        open_consumer(section, **options) as consumer,
    ):
        for value, end in {
            b"aborted": producer.abort_transaction,
            b"kept": producer.commit_transaction,
        }.items():
            await producer.begin_transaction()
            await producer.send_and_wait(partition.topic, value)
            await end()
        async with producer.transaction():
            await producer.send_and_wait(partition.topic, b"open")
            consumer.assign([partition])
            consumer.seek(partition, 0)
            assert await compat.high_watermarks(consumer, [partition]) == {partition: 5}
            assert await consumer.end_offsets([partition]) == {partition: 4}
            assert await consumer.getmany(timeout_ms=60_000) == {partition: [kept]}
            assert compat.take_withheld(consumer, partition) == {range(1), range(1, 2), range(3, 4)}


@pytest.mark.parametrize("compression", [None, "gzip"])
async def test_columns_begin_at_the_position_even_within_a_batch(kafka, compression):
    section = KafkaSection(bootstrap_servers=kafka.bootstrap)
    partition = TopicPartition(kafka.create_topic(), 0)
    values = [b"0", b"1", None, b"3", b"4", b"5"]
    async with (
        open_producer(section, compression_type=compression) as producer,
        open_consumer(section, value_deserializer=compat.BareRecords(in_columns=True)) as consumer,
    ):
        for some in values[:3], values[3:]:
            batch = producer.create_batch()
            for value in some:
                batch.append(key=b"key", value=value, timestamp=None)
            await (await producer.send_batch(batch, partition.topic, partition=0))
        consumer.assign([partition])
        consumer.seek(partition, 1)
        assert await consumer.getmany(timeout_ms=60_000) == {
            partition: [Messages([1, 2, 3, 4, 5], values[1:])]
        }
        assert await consumer.position(partition) == 6
