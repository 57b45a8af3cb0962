"""Works out the sizes of objects in logs that give only the bytes of each request.

A copy is priced by its object's size, so a size that is too small makes a copy look like a saving that it is
not. All requests to one version of an object are therefore looked at together. The size is the first that
the log states. Failing that, it is the most that the requests show: the longest read, the furthest end of a
range, or the sum of an upload's parts. If no read took the whole object, the large ranges that one client
fetches in a burst are taken for the parts of one download, and are added up too.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.sources.event_json import MAX_SIZE_BYTES, TraceEvent
from controller.sources.findings import Findings
from policies.events import Event

BURST_SECONDS = 60
MIN_PART_BYTES = 1 << 20
HEADER_BYTES = 1024  # some logs count a response's headers, which vary by up to this much


class _VersionKey(NamedTuple):
    object: str
    changes: int  # the writes and deletes of the object so far


@dataclass(slots=True)
class _Burst:
    """One client's large ranges of one version. It lasts a minute, or for as long as equal parts follow."""

    ends: float
    part_bytes: int  # of its latest range
    total_bytes: int = 0

    def add(self, event: Event) -> None:
        if event.size == self.part_bytes:
            self.ends = event.time + BURST_SECONDS
        self.part_bytes = event.size
        self.total_bytes += event.size


@dataclass(slots=True)
class _Evidence:
    """What the requests to one version of an object show of its size."""

    stated: int | None = None
    longest_whole_read: int | None = None
    at_least: int = 0
    largest_burst: int = 0
    bursts_end: float = 0.0  # by when all of `bursts` are over
    bursts: dict[str, _Burst] = field(default_factory=dict)  # by client

    def add(self, event: Event) -> None:
        if not isinstance(event, TraceEvent) or event.size_basis is None:
            if self.stated is None:
                self.stated = event.size
            return
        self.at_least = max(self.at_least, event.size)
        if event.size_basis == "whole_read":
            self.longest_whole_read = max(self.longest_whole_read or 0, event.size)
        elif event.size_basis == "some_range" and event.size >= MIN_PART_BYTES:
            self._add_to_burst(event)

    def _add_to_burst(self, event: TraceEvent) -> None:
        if event.time > self.bursts_end:
            self.bursts.clear()
        self.bursts_end = event.time + BURST_SECONDS
        burst = self.bursts.get(event.client)
        if burst is None or event.time > burst.ends:
            burst = self.bursts[event.client] = _Burst(event.time + BURST_SECONDS, event.size)
        burst.add(event)
        self.largest_burst = max(self.largest_burst, burst.total_bytes)

    @property
    def is_firm(self) -> bool:
        return self.stated is not None or self.longest_whole_read == self.at_least

    @property
    def size(self) -> int:
        if self.stated is not None:
            return self.stated
        return self.at_least if self.is_firm else max(self.at_least, self.largest_burst)


def with_sizes(events: Iterable[Event], findings: Findings) -> Iterator[Event]:
    """The same events, each with its version's size, and without uploads' parts. Reads `events` twice."""
    evidence = _collect(events)
    for version, event in _by_version(events):
        if not isinstance(event, TraceEvent) or event.size_basis is None:
            yield event
        elif event.size_basis != "upload_part":
            known = evidence[version]
            findings.guessed_sizes += not known.is_firm
            size = min(max(known.size, event.size), MAX_SIZE_BYTES)
            if known.is_firm and event.size_basis == "whole_read" and event.size < size - HEADER_BYTES:
                findings.short_reads += 1
            sent = None if event.sent == size else event.sent
            yield Event(
                event.time,
                event.object,
                event.site,
                size,
                event.op,
                event.version,
                sent,
                event.served_by,
                event.via,
            )


def _collect(events: Iterable[Event]) -> dict[_VersionKey, _Evidence]:
    evidence: defaultdict[_VersionKey, _Evidence] = defaultdict(_Evidence)
    uploaded: Counter[str] = Counter()
    for version, event in _by_version(events):
        if _is_part(event):
            uploaded[event.object] += event.size
        elif event.op != "delete":
            evidence[version].add(event)
            if event.op == "write" and (total := uploaded.pop(event.object, 0)):
                evidence[version].at_least = max(evidence[version].at_least, total)
    return evidence


def _by_version(events: Iterable[Event]) -> Iterator[tuple[_VersionKey, Event]]:
    changes: Counter[str] = Counter()
    for event in events:
        if event.op in ("write", "delete") and not _is_part(event):
            changes[event.object] += 1
        yield _VersionKey(event.object, changes[event.object]), event


def _is_part(event: Event) -> bool:
    return isinstance(event, TraceEvent) and event.size_basis == "upload_part"
