"""Lets a consumer yield bare `Message`s. aiokafka's full records cost more to build than events to parse."""

from typing import Any

from aiokafka.consumer.fetcher import PartitionRecords

from controller.core.ports import Message


def bare(value: bytes | None) -> bytes | None:
    """Give this as a consumer's `value_deserializer`."""
    return value


def _message(_partition: Any, record: Any) -> Message:
    return Message(record.offset, record.value)


def _records(self: Any) -> Any:
    if self._value_deserializer is not bare:
        return self
    self._consumer_record = _message
    return self._records_iterator


# aiokafka has no option for this. Its version is pinned, and other consumers keep their full records.
PartitionRecords.__iter__ = _records
