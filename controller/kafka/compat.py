"""Every use of aiokafka's private parts. Its version is pinned, and `tests/kafka/test_compat.py` names them.

Importing this module patches aiokafka in two places: how fetched records are built, and how an OAUTHBEARER
login ends. Consumers that do not ask for `BareRecords` keep their full records.
"""

import copy
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from aiokafka import TopicPartition
from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator
from aiokafka.consumer.fetcher import READ_UNCOMMITTED, PartitionRecords
from aiokafka.errors import SaslAuthenticationFailed

from controller.core.ports import Message


def cluster_client(client: Any) -> Any:
    """The `AIOKafkaClient` through which a producer or a consumer reaches the brokers."""
    return client.client if hasattr(client, "client") else client._client


def leave_group_on_stop(consumer: Any) -> None:
    """Make a static member leave its group when it stops, as other members do."""
    consumer._coordinator._group_instance_id = None


async def high_watermarks(consumer: Any, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
    """Where the partitions really end. The consumer's own `end_offsets` stops at an open transaction."""
    fetcher = copy.copy(consumer._fetcher)  # the original goes on fetching, and only what is committed
    fetcher._isolation_level = READ_UNCOMMITTED
    ends: dict[TopicPartition, int] = await fetcher.end_offsets(partitions, consumer._request_timeout_ms)
    return ends


async def committed_offsets(consumer: Any, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
    """Those that the consumer's group has, in one request. Its own `committed` makes one for each."""
    found = await consumer._coordinator.fetch_committed_offsets(partitions)
    return {partition: committed.offset for partition, committed in found.items() if committed.offset >= 0}


class BareRecords:
    """Give one to a consumer as its `value_deserializer`, and the consumer yields bare `Message`s.

    aiokafka's full records cost more to build than events cost to parse.
    """

    def __init__(self, note_withheld: bool = False) -> None:
        self.withheld: dict[TopicPartition, set[range]] | None = defaultdict(set) if note_withheld else None


def take_withheld(consumer: Any, partition: TopicPartition) -> set[range]:
    """The offsets of the transaction markers and aborted records that were passed since the last call.

    The consumer needs `BareRecords(note_withheld=True)`.
    """
    withheld: set[range] = consumer._value_deserializer.withheld.pop(partition, set())
    return withheld


class _NotingBatches:
    """Stands between a fetch's batches and their reader, and notes those that the reader withholds."""

    def __init__(self, reader: Any, withheld: set[range]) -> None:
        self._batches = reader._records
        self._aborted_producers = reader._aborted_producers
        self._withheld = withheld
        self._batch: Any = None

    def has_next(self) -> bool:
        # Only now that the reader is done with a batch is it known whether its transaction was aborted.
        batch = self._batch
        if batch is not None:
            aborted = batch.is_transactional and batch.producer_id in self._aborted_producers
            if aborted or batch.is_control_batch:
                self._withheld.add(range(batch.base_offset, batch.next_offset))
        return bool(self._batches.has_next())

    def next_batch(self) -> Any:
        self._batch = self._batches.next_batch()
        return self._batch


def _message(_partition: TopicPartition, record: Any) -> Message:
    return Message(record.offset, record.value)


def _iterate_records(reader: Any) -> Iterator[Any]:
    wanted = reader._value_deserializer
    records: Iterator[Any] = reader
    if isinstance(wanted, BareRecords):
        if wanted.withheld is not None and not isinstance(reader._records, _NotingBatches):
            reader._records = _NotingBatches(reader, wanted.withheld[reader._tp])
        reader._consumer_record = _message
        records = reader._records_iterator
    return records


class _OAuthLogin(OAuthAuthenticator):  # type: ignore[misc]
    """A broker refuses a token by answering with a reason (RFC 7628), which aiokafka takes for success."""

    async def step(self, payload: bytes | None) -> Any:
        if payload:
            self._sasl_oauth_token_provider.forget()
            reason = payload[:200].decode(errors="replace")
            raise SaslAuthenticationFailed(f"the broker refused the OAuth token: {reason}")
        return await super().step(payload)


def _oauth_login(connection: Any) -> _OAuthLogin:
    return _OAuthLogin(sasl_oauth_token_provider=connection._sasl_oauth_token_provider)


PartitionRecords.__iter__ = _iterate_records
AIOKafkaConnection.authenticator_oauth = _oauth_login
