"""Reads a stretch of a Kafka topic as `run` would, but in no consumer group."""

import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from controller.config import Config
from controller.errors import UsageError
from controller.kafka.connection import open_consumer
from controller.kafka.reading import reaching, read_records, stored_offsets
from controller.sources import MessageParser, Parse
from controller.sources.demand import DemandFilter
from controller.sources.event_json import EventParser, RejectedError
from controller.sources.files.progress import Progress
from controller.sources.files.tally import Tally, warn
from policies.events import Event

_PUBLISHED_FROM_A_LOG = b'"served_remotely":true'  # inside a name, its quotes would be escaped


class ParsedRecord(NamedTuple):
    """A Kafka record, and what it holds."""

    record: Any
    held: Event | RejectedError


async def read_topic(
    config: Config, from_offsets: Sequence[str], to_offsets: Sequence[str], tally: Tally, progress: Progress
) -> AsyncIterator[list[ParsedRecord]]:
    """Reads to the end offsets seen at the start, one partition after another, so that the order repeats."""
    topic = config.kafka.topic
    parse = _make_parser(config, tally)
    starts = _parse_offsets("--from-offset", from_offsets)
    stops = _parse_offsets("--to-offset", to_offsets)
    tally.served_remotely = config.source.format != "dynrep"
    with reaching(config.kafka):
        async with open_consumer(config.kafka) as consumer:
            wanted = _narrow(topic, await stored_offsets(consumer, topic), starts, stops)
            progress.total = sum(map(len, wanted.values()))
            latest = time.time() + config.run.max_future_seconds
            for partition, offsets in wanted.items():
                async for records in read_records(consumer, topic, {partition: offsets}):
                    progress.advance(len(records))
                    yield list(_outcomes(records, parse, latest, tally))


def _outcomes(records: Iterable[Any], parse: Parse, latest: float, tally: Tally) -> Iterator[ParsedRecord]:
    """Leaves out the records that are no demand. An event after `latest` is rejected."""
    for record in records:
        try:
            event = parse(record.value)
            if event is not None and event.time > latest:
                raise RejectedError("future", f"time: {event.time!r} is in the future")
        except RejectedError as error:
            tally.reject(f"{record.topic}, partition {record.partition}, offset {record.offset}", error)
            yield ParsedRecord(record, error)
            continue
        if event is not None:
            tally.served_remotely |= _PUBLISHED_FROM_A_LOG in record.value
            yield ParsedRecord(record, event)


def _make_parser(config: Config, tally: Tally) -> Parse:
    """Logs are read as `run` reads them, since agents may have been running. Published traces count whole."""
    sites = list(config.sites)
    events = EventParser(sites, live=False)
    if config.source.format == "dynrep":
        return events.parse
    return MessageParser(
        config.source, events, DemandFilter(config.source, sites, live=True, findings=tally)
    ).parse


def _parse_offsets(flag: str, texts: Sequence[str]) -> dict[int | None, int]:
    """The offset for each partition that is named. The one under None is for all others."""
    offsets: dict[int | None, int] = {}
    for text in texts:
        partition, colon, offset = text.rpartition(":")
        if not offset.isdecimal() or (colon and not partition.isdecimal()) or len(text) > 40:
            raise UsageError(f"{flag} {text}: write OFFSET or PARTITION:OFFSET")
        offsets[int(partition) if colon else None] = int(offset)
    return offsets


def _narrow(
    topic: str, stored: dict[int, range], starts: dict[int | None, int], stops: dict[int | None, int]
) -> dict[int, range]:
    if unknown := {*starts, *stops} - {None, *stored}:
        raise UsageError(f"{topic} has no partition {unknown.pop()}; it has {len(stored)}")
    wanted = {}
    for partition, offsets in stored.items():
        start = starts.get(partition, starts.get(None, offsets.start))
        stop = stops.get(partition, stops.get(None, offsets.stop))
        if start < offsets.start:
            warn(f"{topic}, partition {partition}: offsets before {offsets.start} are no longer kept")
        wanted[partition] = range(max(start, offsets.start), min(stop, offsets.stop))
    return wanted
