"""Runs `HolderSets` on frontiers: one read at a time, or many versions side by side in arrays."""

from collections.abc import Collection
from dataclasses import dataclass
from math import inf

import numpy as np

from offline_audit.frontier import Frontier
from offline_audit.holder_sets import HolderSets
from offline_audit.steps import Floats, Indexes, Steps
from policies.prices import Prices


@dataclass(frozen=True)
class _Layer:
    """The sets of one size, and every way to reach each by adding one site to a smaller set."""

    sets: Indexes
    smaller: Indexes  # by the member that joins, and by set
    rows: slice  # of these additions, among all


class SetSearch:
    min_width = 3  # a step over fewer versions takes longer than their plain reads

    def __init__(self, prices: Prices) -> None:
        self._sets = HolderSets(prices)
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = list(prices.rate.values())
        self._byte_prices = self._sets.byte_prices.tolist()
        self._move_fees = (self._sets.get_fees[:, None] + self._sets.put_fees).tolist()
        self._single_sets = [1 << site for site in range(len(prices.sites))]

        members = self._sets.members
        self._layers: list[_Layer] = []
        self._joining = np.empty(0, np.intp)
        for count in range(2, len(prices.sites) + 1):
            sets = np.flatnonzero(members.sum(axis=1) == count)
            joining = np.nonzero(members[sets])[1].reshape(len(sets), count).T
            rows = slice(len(self._joining), len(self._joining) + joining.size)
            self._layers.append(_Layer(sets, np.ascontiguousarray(sets ^ (1 << joining)), rows))
            self._joining = np.append(self._joining, joining)
        self._smaller = np.concatenate([layer.smaller.ravel() for layer in self._layers])

    def start(self, frontier: Frontier, given: Collection[int]) -> None:
        """Price only the single sites. Many versions are never read, and the others start faster in bulk."""
        frontier.sets = []
        rates = self._rates
        if frontier.pinned or min(rates[site] for site in given) == min(rates):
            return  # without a read, no move can pay
        held = frontier.held
        size = frontier.size or 1
        unvisited = set(range(len(held)))
        while unvisited:  # Dijkstra's shortest paths
            source = min(unvisited, key=held.__getitem__)
            unvisited.remove(source)
            for site in unvisited:
                move = self._byte_prices[source][site] + self._move_fees[source][site] / size
                held[site] = min(held[site], held[source] + move)

    def read(self, frontier: Frontier, reader: int, elapsed: float, share: float) -> None:
        before = frontier.sets or self._sets.start(_given(frontier), frontier.size)
        pinned = self._index[frontier.first] if frontier.pinned else None
        self._store(frontier, self._sets.read(before, frontier.size, elapsed, reader, pinned, share))

    def run(self, steps: Steps) -> None:
        """`read` for many versions at once. Arrays go by set or addition, and then by version."""
        sets = self._sets
        sizes = steps.sizes()
        moves = sets.move_costs(sizes)[self._smaller, self._joining]
        copies = sets.copy_costs(sizes)[self._smaller, self._joining]
        to_reader = self._joining[:, None] == np.arange(len(self._rates))  # by addition and reader
        rates = sets.rates[:, None]
        byte_seconds = steps.elapsed * sizes[steps.columns]
        sent_bytes = steps.shares * sizes[steps.columns]
        forbidden = self._forbidden_sets(steps.versions)

        final = self._costs_before(steps.versions, moves)
        costs = final
        for width, span in steps.spans():
            if width < costs.shape[1]:  # set the finished versions aside, and keep the rest contiguous
                final[:, width : costs.shape[1]] = costs[:, width:]
                costs = costs[:, :width].copy()
            readers = steps.readers[span]
            costs += rates * byte_seconds[span]
            if forbidden is not None:
                costs += forbidden[:, :width]
            self._add(costs, np.where(to_reader.take(readers, axis=1), copies[:, :width], moves[:, :width]))
            costs += sets.read_prices.take(readers, axis=1) * sent_bytes[span]
            self._drop(costs)
        final[:, : costs.shape[1]] = costs
        for version, after in zip(steps.versions, final.T.tolist(), strict=True):
            self._store(version, after)

    def _costs_before(self, versions: list[Frontier], moves: Floats) -> Floats:
        costs = np.full((len(self._sets.rates), len(versions)), inf)
        for column, version in enumerate(versions):
            if not version.sets:
                costs[sum(1 << site for site in _given(version)), column] = 0.0
        self._add(costs, moves)
        self._drop(costs)
        for column, version in enumerate(versions):
            if version.sets:
                costs[:, column] = version.sets
        return costs

    def _forbidden_sets(self, versions: list[Frontier]) -> Floats | None:
        """Infinite for each set that lacks its version's pinned copy. None if no version is pinned."""
        pinned = np.array([version.pinned for version in versions])
        if not pinned.any():
            return None
        has_first = self._sets.members[:, [self._index[version.first] for version in versions]]
        return np.where(pinned & ~has_first, inf, 0.0)

    def _add(self, costs: Floats, prices: Floats) -> None:
        for layer in self._layers:
            ways = costs.take(layer.smaller, axis=0)
            ways += prices[layer.rows].reshape(ways.shape)
            costs[layer.sets] = np.minimum(np.minimum.reduce(ways), costs.take(layer.sets, axis=0))

    def _drop(self, costs: Floats) -> None:
        for single in self._single_sets:
            pairs = costs.reshape(-1, 2, single * costs.shape[1])
            without = pairs[:, 0]
            np.minimum(without, pairs[:, 1], out=without)

    def _store(self, frontier: Frontier, costs: list[float]) -> None:
        # With no further read one copy is enough, so the sets of one site decide the cost.
        frontier.sets = costs
        frontier.held = [costs[single] / frontier.size for single in self._single_sets]
        if frontier.pinned:
            first = self._index[frontier.first]
            frontier.held = [cost if site == first else inf for site, cost in enumerate(frontier.held)]


def _given(unread: Frontier) -> list[int]:
    return [site for site, last in enumerate(unread.last) if last > -inf]
