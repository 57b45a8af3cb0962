"""Lets a consumer yield bare `Message`s. aiokafka's full records cost more to build than events to parse."""

from collections.abc import Callable
from typing import Any

from aiokafka.consumer.fetcher import PartitionRecords

from controller.core.ports import Message

# aiokafka has no option for this. Its version is pinned, and other consumers keep their full records.
_full_record: Callable[[Any, Any, Any], Any] = PartitionRecords._consumer_record


def bare(value: bytes | None) -> bytes | None:
    """Give this as a consumer's `value_deserializer`."""
    return value


def _record(self: Any, partition: Any, record: Any) -> Any:
    if self._value_deserializer is bare:
        return Message(record.offset, record.value)
    return _full_record(self, partition, record)


PartitionRecords._consumer_record = _record
