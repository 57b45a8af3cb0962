"""`Optimum.read` for many reads at once. Most are arranged into `Steps`, and the rest are plain reads."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline_audit.frontier import Frontier
from offline_audit.optimum import Method, Optimum
from offline_audit.steps import MAX_WIDTH, Floats, Indexes, Steps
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
    times: Floats
    sent_bytes: Floats  # infinite for a whole read


def read_in_bulk(
    optimum: Optimum,
    prices: Prices,
    frontiers: Sequence[Frontier],
    sites: Sequence[str],
    times: Sequence[float],
    sents: Sequence[int | None] | None = None,
) -> None:
    """The same as `optimum.read` of each frontier, site, time and bytes sent in turn."""
    if sents is None:
        sents = [None] * len(frontiers)
    identities = np.fromiter(map(id, frontiers), np.intp, len(frontiers))
    order = np.argsort(identities, kind="stable")
    starts = np.flatnonzero(np.diff(identities[order], prepend=0))
    index = {site: number for number, site in enumerate(prices.sites)}
    reads = _Reads(
        versions=[frontiers[read] for read in order[starts].tolist()],
        starts=starts,
        counts=np.diff(starts, append=len(frontiers)),
        readers=np.fromiter(map(index.__getitem__, sites), np.intp, len(sites))[order],
        times=np.array(times, np.float64)[order],
        sent_bytes=_as_floats(sents)[order],
    )

    left = np.ones(len(frontiers), bool)
    for method, busiest in _busiest_by_method(optimum, reads).items():
        for first in range(0, len(busiest), MAX_WIDTH):
            group = busiest[first : first + MAX_WIDTH]
            if len(group) >= method.min_width:
                left[_run_wide_steps(method, reads, group)] = False
    for read in order[left].tolist():
        optimum.read(frontiers[read], sites[read], times[read], sents[read])


def _as_floats(sents: Sequence[int | None]) -> Floats:
    if sents.count(None) == len(sents):  # the usual case, and far quicker
        return np.full(len(sents), np.inf)
    return np.array([np.inf if sent is None else sent for sent in sents], np.float64)


def _busiest_by_method(optimum: Optimum, reads: _Reads) -> dict[Method, list[int]]:
    numbers = defaultdict(list)
    for number in np.argsort(-reads.counts).tolist():
        version = reads.versions[number]
        if version.size:
            numbers[optimum.method_of(version)].append(number)
    return numbers


def _run_wide_steps(method: Method, reads: _Reads, group: list[int]) -> Indexes:
    """Apply the reads of these versions for as long as enough of them have one. Returns those reads."""
    versions = [reads.versions[number] for number in group]
    counts = reads.counts[group]
    widths = np.searchsorted(-counts, -np.arange(counts[method.min_width - 1]))
    step_numbers = np.repeat(np.arange(len(widths)), widths)
    columns = np.arange(len(step_numbers)) - np.repeat(np.cumsum(widths) - widths, widths)
    taken: Indexes = reads.starts[group][columns] + step_numbers

    readers = reads.readers[taken]
    times = reads.times[taken]
    previous_times = reads.times[taken - 1]
    previous_times[: len(versions)] = [version.at for version in versions]
    sizes = np.array([version.size for version in versions], np.float64)
    shares = np.minimum(reads.sent_bytes[taken] / sizes[columns], 1.0)
    method.run(Steps(versions, widths.tolist(), columns, readers, times - previous_times, shares))

    all_last = np.array([version.last for version in versions], np.float64)
    np.maximum.at(all_last, (columns, readers), times)
    for version, last in zip(versions, all_last.tolist(), strict=True):
        version.last = last
        version.at = max(last)
    return taken
