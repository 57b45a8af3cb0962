"""`Optimum.read` for many reads at once. Most are arranged into `Steps`, and the rest are plain reads."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline_audit.frontier import Frontier
from offline_audit.optimum import Method, Optimum
from offline_audit.packed_columns import Floats, as_columns, as_rows
from offline_audit.steps import MAX_WIDTH, Indexes, Steps
from offline_audit.stream import Stream
from policies.prices import Prices

MIN_WIDTH = Stream.min_width


@dataclass(frozen=True)
class _Reads:
    """Reads sorted by version, with each version's in order."""

    versions: list[Frontier]
    starts: Indexes  # by version
    counts: Indexes  # by version
    readers: Indexes
    elapsed: Floats
    shares: Floats


def read_in_bulk(
    optimum: Optimum,
    prices: Prices,
    frontiers: Sequence[Frontier],
    sites: Sequence[str],
    times: Sequence[float],
    sents: Sequence[int | None] | None = None,
) -> None:
    """The same as `optimum.read` of each frontier, site, time and bytes sent in turn."""
    if not frontiers:
        return
    identities = np.fromiter(map(id, frontiers), np.intp, len(frontiers))
    order = np.argsort(identities, kind="stable")
    starts = np.flatnonzero(np.diff(identities[order], prepend=0))
    counts = np.diff(starts, append=len(frontiers))
    versions = [frontiers[read] for read in order[starts].tolist()]
    index = {site: number for number, site in enumerate(prices.sites)}
    readers = np.fromiter(map(index.__getitem__, sites), np.intp, len(sites))[order]
    sorted_times = np.fromiter(times, np.float64, len(times))[order]
    elapsed = np.diff(sorted_times, prepend=0.0)
    elapsed[starts] = sorted_times[starts] - [version.at for version in versions]
    shares = np.ones(len(order))
    if sents is not None and sents.count(None) < len(sents):
        sent_bytes = np.array([np.inf if sent is None else sent for sent in sents], np.float64)[order]
        shares = np.minimum(sent_bytes / np.repeat([version.size or 1 for version in versions], counts), 1.0)

    reads = _Reads(versions, starts, counts, readers, elapsed, shares)
    for method, busiest in _busiest_by_method(optimum, reads).items():
        for first in range(0, len(busiest), MAX_WIDTH):
            _apply(method, reads, busiest[first : first + MAX_WIDTH])
    _note_times(reads, sorted_times)


def _busiest_by_method(optimum: Optimum, reads: _Reads) -> dict[Method, list[int]]:
    numbers = defaultdict(list)
    for number in np.argsort(-reads.counts).tolist():
        version = reads.versions[number]
        if version.size:
            numbers[optimum.method_of(version)].append(number)
    return numbers


def _apply(method: Method, reads: _Reads, group: list[int]) -> None:
    """Take steps for as long as enough of these versions have a read, and then the busiest one by one."""
    counts = reads.counts[group]
    starts = reads.starts[group]
    versions = [reads.versions[number] for number in group]
    step_count = counts[method.min_width - 1] if len(group) >= method.min_width else 0
    if step_count:
        widths = np.searchsorted(-counts, -np.arange(step_count))
        step_numbers = np.repeat(np.arange(step_count), widths)
        columns = np.arange(len(step_numbers)) - np.repeat(np.cumsum(widths) - widths, widths)
        taken = starts[columns] + step_numbers
        method.run(
            Steps(
                versions,
                widths.tolist(),
                columns,
                reads.readers[taken],
                reads.elapsed[taken],
                reads.shares[taken],
            )
        )
    for column in np.flatnonzero(counts > step_count).tolist():
        left = slice(starts[column] + step_count, starts[column] + counts[column])
        values = (reads.readers[left].tolist(), reads.elapsed[left].tolist(), reads.shares[left].tolist())
        method.read(versions[column], zip(*values, strict=True))


def _note_times(reads: _Reads, times: Floats) -> None:
    versions = reads.versions
    last = as_columns([version.packed_last for version in versions])
    columns = np.repeat(np.arange(len(versions)), reads.counts)
    np.maximum.at(last.reshape(-1), reads.readers * len(versions) + columns, times)
    latest = times[reads.starts + reads.counts - 1].tolist()
    for version, at, row in zip(versions, latest, as_rows(last), strict=True):
        version.at = at
        version.packed_last = row
