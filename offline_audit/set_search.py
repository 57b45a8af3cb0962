"""Runs `HolderSets` on frontiers: one read at a time, or many versions side by side in arrays.

The arrays go by set or by addition, and then by version.
"""

from dataclasses import dataclass
from itertools import groupby
from math import inf

import numpy as np

from offline_audit.frontier import Frontier, ruled_state
from offline_audit.holder_sets import HolderSets
from offline_audit.last_holders import LastHolders
from offline_audit.packed_columns import Floats, as_columns, as_rows
from offline_audit.packing import pack, unpack
from offline_audit.steps import Indexes, PlainReads, Steps
from policies.prices import Prices
from policies.rules import Rule

# A few busy versions are quicker each on its own, with a table of the costs from any set to any other.
MAX_TABLED_WIDTH = 5
MIN_TABLED_STEPS = 24  # fewer do not repay the tables


@dataclass(frozen=True)
class _Layer:
    """The sets of one size, and every way to reach each: by staying, or by adding a site to a smaller set."""

    sets: Indexes
    before: Indexes  # by way and by set
    rows: slice  # of these ways, among all


@dataclass(frozen=True)
class _PricedReads:
    """The reads of some `Steps`, in the same order."""

    prices: Floats  # by way, with a column for each version and reader that occur together
    price_columns: Indexes
    readers: Indexes
    byte_seconds: Floats  # of one copy, since the version's previous read
    sent_bytes: Floats
    forbidden: Floats | None  # by set and version: infinite where no time may be spent


class SetSearch:
    min_width = 1

    def __init__(self, prices: Prices, rule: Rule | None = None) -> None:
        self._sets = sets = HolderSets(prices, rule)
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = list(prices.rate.values())
        self._byte_prices = sets.byte_prices.tolist()
        self._move_fees = (sets.get_fees[:, None] + sets.put_fees).tolist()
        self._single_sets = [1 << bit for bit in range(len(sets.sites))]

        self._layers: list[_Layer] = []
        self._before = np.empty(0, np.intp)  # by way
        self._joining = np.empty(0, np.intp)  # the bit that each way adds, or -1
        for count in range(2, len(sets.sites) + 1):
            layer = np.flatnonzero(sets.members.sum(axis=1) == count)
            joining = np.nonzero(sets.members[layer])[1].reshape(len(layer), count).T
            before = np.vstack([layer, layer ^ (1 << joining)])
            self._layers.append(
                _Layer(layer, before, slice(len(self._before), len(self._before) + before.size))
            )
            self._before = np.append(self._before, before)
            self._joining = np.append(self._joining, np.vstack([np.full(len(layer), -1), joining]))

    def start(self, frontier: Frontier, given: tuple[int, ...]) -> None:
        """Price only the single sites. Many versions are never read, and the others start faster in bulk."""
        frontier.sets = b""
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
        frontier.packed_held = pack(held)

    def read(self, frontier: Frontier, reads: PlainReads) -> None:
        size = frontier.size
        costs = unpack(frontier.sets) if frontier.sets else self._sets.start(self._given(frontier), size)
        pinned = self._index[frontier.first] if frontier.pinned and frontier.ruled is None else None
        for reader, elapsed, share in reads:
            costs = self._sets.read(costs, size, elapsed, reader, pinned, share)
        frontier.sets = pack(costs)
        self._store_costs([frontier], np.array(costs)[:, None])

    def run(self, steps: Steps) -> None:
        """`read` for many versions at once."""
        versions = steps.versions
        sizes = steps.sizes()
        moves = self._move_prices(sizes)
        reads = _PricedReads(
            *self._prices_at_reads(steps, moves),
            steps.readers,
            byte_seconds=steps.elapsed * sizes[steps.columns],
            sent_bytes=steps.shares * sizes[steps.columns],
            forbidden=self._forbidden_sets(versions),
        )
        costs = self._costs_before(versions, sizes, moves)
        tables: dict[int, Floats] = {}  # by column of prices
        start = 0
        for width, equally_wide in groupby(steps.widths):
            count = len(list(equally_wide))
            end = start + width * count
            if width <= MAX_TABLED_WIDTH and count >= MIN_TABLED_STEPS and steps.shares[start:end].min() == 1:
                for column in range(width):
                    self._read_by_tables(costs, column, reads, range(start + column, end, width), tables)
            else:
                self._read_side_by_side(costs, reads, range(start, end, width))
            start = end
        for version, after in zip(versions, as_rows(costs), strict=True):
            version.sets = after
        self._store_costs(versions, costs)

    def _read_side_by_side(self, all_costs: Floats, reads: _PricedReads, step_starts: range) -> None:
        """A measured hot loop. Most steps are narrow, so its time goes by the number of calls to numpy."""
        width = step_starts.step
        costs = all_costs[:, :width].copy()
        rates = self._sets.rates[:, None]
        prices = np.empty((len(reads.prices), width))
        additions = self._additions(prices)
        drops = self._drops(costs)
        for start in step_starts:
            span = slice(start, start + width)
            costs += rates * reads.byte_seconds[span]
            if reads.forbidden is not None:
                costs += reads.forbidden[:, :width]
            reads.prices.take(reads.price_columns[span], 1, prices, "clip")
            _add(costs, additions)
            costs += self._sets.read_prices.take(reads.readers[span], 1) * reads.sent_bytes[span]
            _drop(drops)
        all_costs[:, :width] = costs

    def _read_by_tables(
        self, all_costs: Floats, column: int, reads: _PricedReads, places: range, tables: dict[int, Floats]
    ) -> None:
        """Apply whole reads of one version. A measured hot loop."""
        costs = all_costs[:, column].copy()
        by_row = costs[:, None]
        rates = self._sets.rates
        ways = np.empty((len(costs), len(costs)))
        own = slice(places.start, places.stop, places.step)
        for place, key, byte_seconds in zip(
            places, reads.price_columns[own].tolist(), reads.byte_seconds[own].tolist(), strict=True
        ):
            if key not in tables:
                tables[key] = self._table(reads, place, column)
            costs += rates * byte_seconds
            np.add(tables[key], by_row, ways)
            np.minimum.reduce(ways, out=costs)
        all_costs[:, column] = costs

    def _table(self, reads: _PricedReads, place: int, column: int) -> Floats:
        """What one read costs, by the set that held the version before it and by the set after it."""
        costs = np.where(np.eye(len(self._sets.rates), dtype=bool), 0.0, inf)  # a column for each set before
        costs[0, 0] = inf
        if reads.forbidden is not None:
            costs += reads.forbidden[:, column]
        _add(costs, self._additions(reads.prices[:, reads.price_columns[place], None]))
        costs += self._sets.read_prices[:, reads.readers[place], None] * reads.sent_bytes[place]
        _drop(self._drops(costs))
        return costs.T.copy()

    def _move_prices(self, sizes: Floats) -> Floats:
        """The price of each way, if no reader causes it."""
        moves = self._sets.move_costs(sizes)[self._before, self._joining]
        moves[self._joining < 0] = 0.0
        return moves

    def _prices_at_reads(self, steps: Steps, moves: Floats) -> tuple[Floats, Indexes]:
        """The price of each way for each version and reader that occur together, and each read's column."""
        sets = self._sets
        pairs = steps.readers * len(steps.versions) + steps.columns
        occurs = np.bincount(pairs) > 0
        readers, columns = np.divmod(np.flatnonzero(occurs), len(steps.versions))
        prices = moves.take(columns, axis=1)
        sizes = steps.sizes()[columns]
        for bit, site in enumerate(sets.sites.tolist()):
            ways = np.flatnonzero(self._joining == bit)
            span = slice(*np.searchsorted(readers, [site, site + 1]))
            byte_prices = sets.read_prices[self._before[ways], site]
            prices[ways, span] = byte_prices[:, None] * sizes[span] + sets.put_fees[site]
        return prices, (np.cumsum(occurs) - 1)[pairs]

    def _costs_before(self, versions: list[Frontier], sizes: Floats, moves: Floats) -> Floats:
        costs = np.full((len(self._sets.rates), len(versions)), inf)
        if unread := [column for column, version in enumerate(versions) if not version.sets]:
            costs[[self._sets.mask_of(self._given(versions[column])) for column in unread], unread] = 0.0
            _add(costs, self._additions(self._first_moves(versions, sizes, moves, costs)))
            _drop(self._drops(costs))
        if read := [column for column, version in enumerate(versions) if version.sets]:
            costs[:, read] = as_columns([versions[column].sets or b"" for column in read])
        return costs

    def _additions(self, prices: Floats) -> list[tuple[Indexes, Indexes, Floats]]:
        """For each layer its sets, their ways and a view of the ways' prices."""
        return [
            (layer.sets, layer.before, prices[layer.rows].reshape(*layer.before.shape, -1))
            for layer in self._layers
        ]

    def _drops(self, costs: Floats) -> list[tuple[Floats, Floats]]:
        """For each site, views of the sets without it and of the same sets with it."""
        pairs = [costs.reshape(-1, 2, single * costs.shape[1]) for single in self._single_sets]
        return [(pair[:, 0], pair[:, 1]) for pair in pairs]

    def _given(self, unread: Frontier) -> list[int]:
        return [site for site, last in enumerate(unread.last) if last > -inf]

    def _first_moves(self, versions: list[Frontier], sizes: Floats, moves: Floats, costs: Floats) -> Floats:
        """The price of each way at a version's first instant. It may also lower `costs` of single sites."""
        return moves

    def _forbidden_sets(self, versions: list[Frontier]) -> Floats | None:
        """Infinite for each set that lacks its version's pinned copy. None if no version is pinned."""
        pinned = [version.pinned for version in versions]
        if not any(pinned):
            return None
        has_first = self._sets.members[:, [self._index[version.first] for version in versions]]
        return np.where(np.array(pinned) & ~has_first, inf, 0.0)

    def _store_costs(self, versions: list[Frontier], costs: Floats) -> None:
        # With no further read one copy is enough, so the sets of one site decide the cost.
        held = costs[self._single_sets] / np.array([version.size for version in versions], np.float64)
        if (forbidden := self._forbidden_sets(versions)) is not None:
            held += forbidden[self._single_sets]
        for version, row in zip(versions, as_rows(held), strict=True):
            version.packed_held = row


class RuledSetSearch(SetSearch):
    """The search under one rule, whose pins must include the copy that `keep_origin` keeps."""

    exact = True

    def __init__(self, prices: Prices, rule: Rule) -> None:
        super().__init__(prices, rule)
        accepted = set(np.flatnonzero(self._sets.forbidden == 0).tolist())
        self._smallest = [
            mask
            for mask in sorted(accepted)
            if not any(mask & single and mask ^ single in accepted for single in self._single_sets)
        ]
        self._last_holders = LastHolders(self._sets.rates[self._smallest])

    def price_unread(self, versions: list[Frontier]) -> None:
        sizes = np.array([version.size for version in versions], np.float64)
        self._store_costs(versions, self._costs_before(versions, sizes, self._move_prices(sizes)))

    def read(self, frontier: Frontier, reads: PlainReads) -> None:
        if frontier.sets:
            super().read(frontier, reads)
        else:  # only the arrays know a start from a site that is not allowed
            self.run(Steps.of_one_version(frontier, reads))

    def _given(self, unread: Frontier) -> list[int]:
        return ruled_state(unread).given

    def _first_moves(self, versions: list[Frontier], sizes: Floats, moves: Floats, costs: Floats) -> Floats:
        """A copy at a site that is not allowed is a source at this instant, and never again."""
        barrier = np.full((len(self._rates), 1, len(versions)), inf)
        for column, version in enumerate(versions):
            barrier[self._given(version), 0, column] = 0.0
        barrier[self._sets.sites] = inf
        from_outside = np.minimum.reduce(self._sets.direct_move_costs(sizes) + barrier)  # by bit and version
        costs[self._single_sets] = np.minimum(costs[self._single_sets], costs[0] + from_outside)
        first_moves: Floats = np.minimum(moves, from_outside[self._joining])
        return first_moves

    def _forbidden_sets(self, versions: list[Frontier]) -> Floats:
        return np.repeat(self._sets.forbidden[:, None], len(versions), axis=1)

    def _store_costs(self, versions: list[Frontier], costs: Floats) -> None:
        self._last_holders.store(versions, costs[self._smallest])


def _add(costs: Floats, additions: list[tuple[Indexes, Indexes, Floats]]) -> None:
    for sets, before, prices in additions:
        ways = costs.take(before, 0)
        ways += prices
        costs[sets] = np.minimum.reduce(ways)


def _drop(drops: list[tuple[Floats, Floats]]) -> None:
    for without, with_site in drops:
        np.minimum(without, with_site, out=without)
