"""A lower bound on the optimum, for too many sites to follow every set of holders.

Pricing each transfer as the cheapest into its site would let everyone read from a site that is free to leave,
without ever paying to get the object there. So the sites are ordered by falling price of leaving, and cut
into levels. A schedule of level k uses only the sites up to k, and puts a copy at k. It pays at least:

- the optimum of `Stream` on those sites, with each transfer at the cheapest price into its site from them;
- and a toll, in prices above those cheapest ones: the shortest path from the first copy to k, or to any one
  reader, whichever is longest.

Each level is priced twice, the second time with the whole price and the PUT into k moved to the toll, which
stops the stream from avoiding them. Both are lower bounds for that level, so the higher counts. Every
schedule has some level, so the least level is a lower bound on the optimum.

The arrays' last axis has the two pricings of each level, side by side. All costs are per byte.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from offline_audit.frontier import Frontier, Levels
from offline_audit.steps import Floats, Indexes, Steps
from offline_audit.stream import Streams
from policies.prices import Prices

# A version's state grows with the levels. Beyond this many sites, a level adds several sites at once. It is
# part of the stored format, as is the order of the sites.
MAX_LEVELS = 12

STORED_FLOAT = "<f8"


@dataclass(frozen=True)
class _Start:
    """What the tolls owe to the sites that a version started with. Each array ends with the pricings."""

    distances: Floats  # to each site
    toll: Floats  # infinite for a level that lacks one of those sites
    put_fee: Floats  # in money


class LowerBound:
    min_width = 1  # there are no plain reads

    def __init__(self, prices: Prices) -> None:
        sites = prices.sites
        self._index = {site: index for index, site in enumerate(sites)}
        self._rates = np.array(list(prices.rate.values()))
        direct = np.array([[prices.read_cost(a, b, 1) * (a != b) for b in sites] for a in sites])
        get_fees = np.array([prices.get_fees.get(site, 0.0) for site in sites])
        put_fees = np.array([prices.put_fees.get(site, 0.0) for site in sites])

        level_of_site = _levels(direct.sum(axis=1))[:, None]
        pricings = np.arange(2 * (level_of_site.max() + 1))
        self._usable = level_of_site <= pricings // 2
        self._newest = level_of_site == pricings // 2
        tolled = self._newest & (pricings % 2 == 1)

        others = self._usable[:, None, :] & ~np.eye(len(sites), dtype=bool)[:, :, None]
        cheapest = _least_or_zero(np.where(others, direct[:, :, None], inf))
        self._byte_prices = np.where(tolled, 0.0, cheapest)
        self._put_fees = np.where(self._usable, np.where(tolled, 0.0, put_fees[:, None]), inf)
        self._move_fees = self._put_fees + _least_or_zero(np.where(others, get_fees[:, None, None], inf))
        self._tolled_put_fee = _least_or_zero(np.where(tolled, put_fees[:, None], inf))
        self._surcharges = np.where(others, direct[:, :, None] - self._byte_prices, 0.0)  # by source and site
        self._start_from = lru_cache(maxsize=256)(self._find_start)

    def start(self, frontier: Frontier, given: Collection[int]) -> None:
        frontier.levels = Levels(sorted(given))
        if not frontier.pinned and self._rates[list(given)].min() > self._rates.min():
            # Even without a read a move may pay. The state is large, so it is not kept until there is one.
            streams, tolls = self._load([frontier])
            self._set_costs([frontier], streams, tolls)

    def read(self, frontier: Frontier, reader: int, elapsed: float, share: float) -> None:
        only = np.zeros(1, np.intp)
        self.run(Steps([frontier], [1], only, only + reader, np.array([elapsed]), np.array([share])))

    def run(self, steps: Steps) -> None:
        """Apply the reads of many versions at once."""
        versions = steps.versions
        streams, tolls = self._load(versions)
        distances = np.stack([self._start_of(version).distances for version in versions], axis=1)
        sizes = steps.sizes()[:, None]
        rates = self._rates[:, None, None]
        for width, span in steps.spans():
            readers = steps.readers[span]
            shares = steps.shares[span, None]
            byte_prices = self._byte_prices[readers]
            copy = byte_prices + self._put_fees[readers] / sizes[:width]
            storage = rates * steps.elapsed[span, None]
            streams.read((readers, steps.columns[span]), storage, copy, byte_prices * shares)
            # The last leg to a reader may carry only the bytes that it took.
            ways = distances[:, :width] + self._surcharges[:, readers] * shares
            np.maximum(tolls[:width], np.minimum.reduce(ways), out=tolls[:width])
        self._set_costs(versions, streams, tolls)
        state = np.concatenate([tolls[None], streams.base[None], streams.held, streams.reach])
        for column, version in enumerate(versions):
            _levels_of(version).numbers = state[:, column].astype(STORED_FLOAT).tobytes()

    def _load(self, versions: list[Frontier]) -> tuple[Streams, Floats]:
        """The versions' streams and their tolls."""
        count = len(self._rates)
        sizes = np.array([version.size or 1 for version in versions], np.float64)
        moves = self._byte_prices[:, None] + self._move_fees[:, None] / sizes[:, None]
        state = np.stack([self._state(version, moves[:, at]) for at, version in enumerate(versions)], axis=1)
        barrier = np.array([[inf if version.pinned else 0.0] for version in versions])
        return Streams(state[1], state[2 : 2 + count], state[2 + count :], moves, barrier), state[0]

    def _state(self, version: Frontier, moves: Floats) -> Floats:
        """One row for the toll and one for `base`, then a row of `held` and of `reach` for each site."""
        levels = _levels_of(version)
        if levels.numbers:
            return np.frombuffer(levels.numbers, STORED_FLOAT).reshape(-1, moves.shape[1])
        reach = moves.copy()
        reach[levels.given] = 0.0
        held = reach
        if version.pinned:
            held = np.full_like(reach, inf)
            held[self._index[version.first]] = 0.0
        start = self._start_of(version)
        return np.concatenate([start.toll[None], start.put_fee[None] / (version.size or 1), held, reach])

    def _set_costs(self, versions: list[Frontier], streams: Streams, tolls: Floats) -> None:
        costs = streams.held + streams.base + tolls
        least = costs.min(axis=0)
        # Choosing a level's pricing for all sites at once keeps the bound from ever falling at a read.
        by_level = np.where(least[:, 0::2] >= least[:, 1::2], costs[:, :, 0::2], costs[:, :, 1::2])
        for version, held in zip(versions, by_level.min(axis=2).T.tolist(), strict=True):
            version.held = held

    def _start_of(self, version: Frontier) -> _Start:
        return self._start_from(tuple(_levels_of(version).given))

    def _find_start(self, given: tuple[int, ...]) -> _Start:
        is_given = np.isin(np.arange(len(self._rates)), given)[:, None]
        distances = np.where(is_given & self._usable, 0.0, inf)
        for _ in self._rates:  # Bellman and Ford's shortest paths
            distances = np.where(self._usable, (distances[:, None] + self._surcharges).min(axis=0), inf)
        possible = (self._usable | ~is_given).all(axis=0)
        toll = np.where(self._newest & possible, distances, inf).min(axis=0)
        put_fee = np.where((self._newest & is_given).any(axis=0), 0.0, self._tolled_put_fee)
        return _Start(distances, toll, put_fee)


def _levels(leaving_prices: Floats) -> Indexes:
    """Each site's level. A new one begins wherever the price of leaving falls the most."""
    order = np.argsort(-leaving_prices, kind="stable")
    changes = np.diff(leaving_prices[order])
    begins = np.zeros(len(order), np.intp)
    begins[1 + np.argsort(changes, kind="stable")[: MAX_LEVELS - 1]] = 1
    levels = np.empty(len(order), np.intp)
    levels[order] = np.cumsum(begins)
    return levels


def _least_or_zero(prices: Floats) -> Floats:
    """The least along the first axis. Where there is none, nothing is ever charged."""
    least = prices.min(axis=0)
    return np.where(least < inf, least, 0.0)


def _levels_of(version: Frontier) -> Levels:
    if version.levels is None:
        raise ValueError("the lower bound did not start this version")
    return version.levels
