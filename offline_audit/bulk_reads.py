"""`Optimum.read` for many versions at once, in arrays.

A version's reads depend on each other, but versions do not. So step k applies the k-th read of every version
that has one. With the busiest versions first, those are always the leading columns of the arrays.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from offline_audit.optimum import Frontier, Optimum
from policies.prices import Prices

MIN_WIDTH = 6  # a step over fewer versions costs more than their plain reads

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]


def read_in_bulk(
    optimum: Optimum,
    prices: Prices,
    frontiers: Sequence[Frontier],
    sites: Sequence[str],
    times: Sequence[float],
) -> None:
    """The same as `optimum.read` of each frontier, site and time in turn."""
    plain: Sequence[int] = range(len(frontiers))
    if prices.uniform and not prices.has_fees and len(frontiers) >= MIN_WIDTH:
        plain = _read_wide_steps(prices, frontiers, sites, times)
    for read in plain:
        optimum.read(frontiers[read], sites[read], times[read])


def _read_wide_steps(
    prices: Prices, frontiers: Sequence[Frontier], sites: Sequence[str], times: Sequence[float]
) -> list[int]:
    """Returns the reads that are left, with each version's in order."""
    identities = np.fromiter(map(id, frontiers), np.intp, len(frontiers))
    by_version = np.argsort(identities, kind="stable")
    starts = np.flatnonzero(np.diff(identities[by_version], prepend=0))
    counts = np.diff(starts, append=len(frontiers))
    versions = [frontiers[read] for read in by_version[starts].tolist()]
    counts[[version.pinned or not version.size for version in versions]] = 0
    busiest = np.argsort(-counts)[: np.count_nonzero(counts)]
    if len(busiest) < MIN_WIDTH:
        return list(range(len(frontiers)))

    counts, starts = counts[busiest], starts[busiest]
    widths = np.searchsorted(-counts, -np.arange(counts[MIN_WIDTH - 1]))
    steps = np.repeat(np.arange(len(widths)), widths)
    columns = np.arange(len(steps)) - np.repeat(np.cumsum(widths) - widths, widths)
    reads = by_version[starts[columns] + steps]
    index = {site: number for number, site in enumerate(prices.sites)}
    readers = np.fromiter(map(index.__getitem__, sites), np.intp, len(sites))[reads]
    chosen = [versions[number] for number in busiest.tolist()]
    _run_steps(prices, chosen, widths.tolist(), readers, np.array(times, np.float64)[reads])

    left = np.ones(len(frontiers), bool)
    left[reads] = False
    return list(np.flatnonzero(left).tolist())


def _run_steps(
    prices: Prices, versions: list[Frontier], widths: list[int], readers: Indexes, times: Floats
) -> None:
    rates = np.array(list(prices.rate.values()))[:, None]
    transfer = prices.dearest_transfer(1)
    all_held = np.array([version.held for version in versions], np.float64).T.copy()
    all_last = np.array([version.last for version in versions], np.float64).T.copy()
    all_at = np.array([version.at for version in versions], np.float64)
    all_base = np.array([version.base for version in versions], np.float64)
    columns, start = np.arange(len(versions)), 0
    with np.errstate(invalid="ignore"):  # free storage that never read gives NaN, which fmin passes over
        for width in widths:
            now, reader = times[start : start + width], (readers[start : start + width], columns[:width])
            held, last = all_held[:, :width], all_last[:, :width]
            held += rates * (now - all_at[:width])
            floors = np.fmin(rates * (now - last), transfer)
            floor = floors[reader]
            extra = np.minimum(held[reader], transfer + np.minimum.reduce(held)) - floor
            floors[reader], last[reader], all_at[:width] = 0.0, now, now
            np.minimum(held, floors + extra, out=held)
            all_base[:width] += floor
            start += width
    states = zip(all_at.tolist(), all_base.tolist(), all_held.T.tolist(), all_last.T.tolist(), strict=True)
    for version, state in zip(versions, states, strict=True):
        version.at, version.base, version.held, version.last = state
