"""A lower bound on the optimum, for too many sites to follow every set of holders.

It runs `Stream` under each of the `Pricings`, side by side, and adds their tolls. All costs are per byte.
"""

from math import inf

import numpy as np

from offline_audit.frontier import Frontier, Levels
from offline_audit.packed_columns import Floats, as_columns, as_rows
from offline_audit.pricings import Pricings, Start, least_of_levels, pack_by_version
from offline_audit.steps import PlainReads, Steps
from offline_audit.stream import Streams
from policies.prices import Prices

# A version's state grows with the levels. Beyond this many sites, a level adds several sites at once. It is
# part of the stored format, as is the order of the sites.
MAX_LEVELS = 12


class LowerBound:
    min_width = 1  # there are no plain reads

    def __init__(self, prices: Prices) -> None:
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = np.array(list(prices.rate.values()))
        self._pricings = Pricings(prices, prices.sites, MAX_LEVELS)

    def start(self, frontier: Frontier, given: tuple[int, ...]) -> None:
        frontier.levels = Levels(sorted(given))
        if not frontier.pinned and self._rates[list(given)].min() > self._rates.min():
            # Even without a read a move may pay. The state is large, so it is not kept until there is one.
            streams, tolls = self._load([frontier])
            self._set_costs([frontier], streams, tolls)

    def read(self, frontier: Frontier, reads: PlainReads) -> None:
        self.run(Steps.of_one_version(frontier, reads))

    def run(self, steps: Steps) -> None:
        """Apply the reads of many versions at once."""
        versions = steps.versions
        streams, tolls = self._load(versions)
        distances = np.stack([self._start_of(version).distances for version in versions], axis=1)
        sizes = steps.sizes()[:, None]
        rates = self._rates[:, None, None]
        pricings = self._pricings
        places = steps.readers * len(versions) + steps.columns
        for width, span in steps.spans():
            readers = steps.readers[span]
            shares = steps.shares[span]
            byte_prices = pricings.byte_prices[readers]
            copy = byte_prices + pricings.put_fees[readers] / sizes[:width]
            storage = rates * steps.elapsed[span, None]
            streams.read(places[span], storage, copy, byte_prices * shares[:, None])
            to_readers = pricings.reader_tolls(distances[:, :width], readers, shares)
            np.maximum(tolls[:width], to_readers, out=tolls[:width])
        self._set_costs(versions, streams, tolls)
        state = np.concatenate([tolls[None], streams.base[None], streams.held, streams.reach])
        for version, numbers in zip(versions, pack_by_version(state), strict=True):
            _levels_of(version).numbers = numbers

    def _load(self, versions: list[Frontier]) -> tuple[Streams, Floats]:
        """The versions' streams and their tolls."""
        count = len(self._rates)
        sizes = np.array([version.size or 1 for version in versions], np.float64)
        moves = self._pricings.byte_prices[:, None] + self._pricings.move_fees[:, None] / sizes[:, None]
        state = np.stack([self._state(version, moves[:, at]) for at, version in enumerate(versions)], axis=1)
        state = np.ascontiguousarray(state)
        barrier = np.array([[inf if version.pinned else 0.0] for version in versions])
        return Streams(state[1], state[2 : 2 + count], state[2 + count :], moves, barrier), state[0]

    def _state(self, version: Frontier, moves: Floats) -> Floats:
        """One row for the toll and one for `base`, then a row of `held` and of `reach` for each site."""
        levels = _levels_of(version)
        if levels.numbers:
            return as_columns([levels.numbers]).reshape(-1, moves.shape[1])
        reach = moves.copy()
        reach[levels.given] = 0.0
        held = reach
        if version.pinned:
            held = np.full_like(reach, inf)
            held[self._index[version.first]] = 0.0
        start = self._start_of(version)
        return np.concatenate([start.toll[None], start.put_fee[None] / (version.size or 1), held, reach])

    def _set_costs(self, versions: list[Frontier], streams: Streams, tolls: Floats) -> None:
        costs = least_of_levels(streams.held + streams.base + tolls)
        for version, held in zip(versions, as_rows(costs), strict=True):
            version.packed_held = held

    def _start_of(self, version: Frontier) -> Start:
        return self._pricings.start_from(tuple(_levels_of(version).given))


def _levels_of(version: Frontier) -> Levels:
    if version.levels is None:
        raise ValueError("the lower bound did not start this version")
    return version.levels
