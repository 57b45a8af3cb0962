"""Every use of aiokafka's private parts. Its version is pinned, and `tests/kafka/test_compat.py` names them.

Importing this module patches aiokafka in two places: how fetched records are built, and how an OAUTHBEARER
login ends. Consumers that do not ask for `BareRecords` keep their full records.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from aiokafka import TopicPartition
from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator
from aiokafka.consumer.fetcher import READ_UNCOMMITTED, PartitionRecords
from aiokafka.errors import SaslAuthenticationFailed
from msgspec import Struct

from controller.core.ports import Message, Messages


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

    aiokafka's full records cost more to build than events cost to parse. With `in_columns`, `getmany` gives
    each partition's records as one `Messages`, which is cheaper still.
    """

    def __init__(self, note_withheld: bool = False, in_columns: bool = False) -> None:
        self.in_columns = in_columns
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


class _DrainedBatch(Struct, gc=False):
    """A batch that the reader checks as usual. If it then asks for the records, they all go to `taken`."""

    validate_crc: Callable[[], bool]
    producer_id: int
    is_transactional: bool
    base_offset: int
    next_offset: int
    batch: Any
    first_wanted: int
    taken: Messages
    is_control_batch: bool = False

    def __iter__(self) -> Iterator[Any]:
        records = list(self.batch)
        offsets = range(self.base_offset, self.next_offset)
        if len(records) == len(offsets) and self.base_offset >= self.first_wanted:
            self.taken.offsets += offsets
            self.taken.values += [record.value for record in records]
        else:  # compaction has been at it, or the fetch began within it
            self.taken.extend(record for record in records if record.offset >= self.first_wanted)
        return iter(())


class _DrainingBatches:
    """Stands between a fetch's batches and their reader, and keeps the reader from visiting each record."""

    def __init__(self, reader: Any, taken: Messages) -> None:
        self._batches = reader._records
        self._first_wanted = reader.next_fetch_offset
        self._taken = taken
        self.has_next = self._batches.has_next

    def next_batch(self) -> Any:
        batch = self._batches.next_batch()
        if batch.is_control_batch or batch.producer_id is None:  # the latter is of Kafka's old formats
            return batch
        return _DrainedBatch(
            batch.validate_crc,
            batch.producer_id,
            batch.is_transactional,
            batch.base_offset,
            batch.next_offset,
            batch,
            self._first_wanted,
            self._taken,
        )


def _in_columns(reader: Any) -> Iterator[Messages]:
    taken = Messages()
    reader._records = _DrainingBatches(reader, taken)
    taken.extend(reader._records_iterator)
    return iter([taken] if taken.offsets else [])


def _message(_partition: TopicPartition, record: Any) -> Message:
    return Message(record.offset, record.value)


def _iterate_records(reader: Any) -> Iterator[Any]:
    wanted = reader._value_deserializer
    records: Iterator[Any] = reader
    if isinstance(wanted, BareRecords):
        if wanted.withheld is not None and not isinstance(reader._records, _NotingBatches):
            reader._records = _NotingBatches(reader, wanted.withheld[reader._tp])
        reader._consumer_record = _message
        records = _in_columns(reader) if wanted.in_columns else reader._records_iterator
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
