"""Price lists in which a transfer's price does not depend on its source, and which bound the real one below.

Pricing each transfer as the cheapest into its site would let everyone read from a site that is free to leave,
without ever paying to get the object there. So the sites are ordered by falling price of leaving, and cut
into levels. A schedule of level k uses only the sites up to k, and puts a copy at k. It pays at least:

- the optimum on those sites, with each transfer at the cheapest price into its site from them;
- and a toll, in prices above those cheapest ones: the shortest path from the first copy to k, or to any one
  reader, whichever is longest.

Each level is priced twice, the second time with the whole price and the PUT into k moved to the toll, which
stops the optimum from avoiding them. Both are lower bounds for that level, so the higher counts. Every
schedule has some level, so the least level is a lower bound on the optimum.

The arrays' last axis has the two pricings of each level, side by side. Prices and tolls are per byte.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from offline_audit.packed_columns import Floats, as_rows
from offline_audit.steps import Indexes
from policies.prices import Prices


@dataclass(frozen=True)
class Start:
    """What depends on the sites that a version started with. Each array ends with the pricings."""

    distances: Floats  # to each site
    toll: Floats  # infinite for a level that lacks one of those sites
    put_fee: Floats  # in money
    # Of a move into each site at the first instant, when a site that is not allowed can be its source.
    byte_prices: Floats
    move_fees: Floats


class Pricings:
    """Only `allowed` sites may hold a copy. With no levels there is one pricing, which has no toll."""

    def __init__(self, prices: Prices, allowed: Collection[str], max_levels: int) -> None:
        sites = prices.sites
        self._direct = direct = np.array(
            [[prices.read_cost(a, b, 1) * (a != b) for b in sites] for a in sites]
        )
        self._get_fees = np.array([prices.get_fees.get(site, 0.0) for site in sites], np.float64)
        put_fees = np.array([prices.put_fees.get(site, 0.0) for site in sites])
        self._allowed = np.array([site in allowed for site in sites])

        level_of_site = np.full((len(sites), 1), len(sites))
        level_of_site[self._allowed, 0] = levels = _levels(direct.sum(axis=1)[self._allowed], max_levels or 1)
        pricings = np.arange(2 * (levels.max() + 1) if max_levels else 1)
        self._usable = level_of_site <= pricings // 2
        self._newest = level_of_site == pricings // 2
        tolled = self._newest & (pricings % 2 == 1)

        others = self._usable[:, None, :] & ~np.eye(len(sites), dtype=bool)[:, :, None]
        cheapest = _least_or_zero(np.where(others, direct[:, :, None], inf))
        self.byte_prices = np.where(tolled, 0.0, cheapest)
        self.put_fees = np.where(self._usable, np.where(tolled, 0.0, put_fees[:, None]), inf)
        self.move_fees = self.put_fees + _least_or_zero(np.where(others, self._get_fees[:, None, None], inf))
        self._tolled_put_fee = _least_or_zero(np.where(tolled, put_fees[:, None], inf))
        self._surcharges = np.where(others, direct[:, :, None] - self.byte_prices, 0.0)  # by source and site
        self.start_from = lru_cache(maxsize=256)(self._find_start)

    def reader_tolls(self, distances: Floats, readers: Indexes, shares: Floats) -> Floats:
        """The last leg to a reader may carry only the bytes that it took."""
        tolls: Floats = np.minimum.reduce(distances + self._surcharges[:, readers] * shares[:, None])
        return tolls

    def _find_start(self, given: tuple[int, ...]) -> Start:
        is_given = np.isin(np.arange(len(self._allowed)), given)
        outside = is_given & ~self._allowed
        inside = (is_given & self._allowed)[:, None]
        from_outside = self._direct[outside].min(axis=0, initial=inf)[:, None]
        distances = np.where(inside, 0.0, np.maximum(from_outside - self.byte_prices, 0.0))
        distances[~self._usable] = inf
        for _ in self._allowed:  # Bellman and Ford's shortest paths
            distances = np.where(self._usable, (distances[:, None] + self._surcharges).min(axis=0), inf)
        possible = (self._usable | ~inside).all(axis=0)
        return Start(
            distances,
            toll=np.where(self._newest & possible, distances, inf).min(axis=0),
            put_fee=np.where((self._newest & inside).any(axis=0), 0.0, self._tolled_put_fee),
            byte_prices=np.minimum(self.byte_prices, from_outside),
            move_fees=np.minimum(self.move_fees, self.put_fees + self._get_fees[outside].min(initial=inf)),
        )


def least_of_levels(costs: Floats) -> Floats:
    """Take away the axis of pricings, from costs that go by last copies, by version and by pricing."""
    if costs.shape[2] == 1:
        return costs[:, :, 0]
    least = costs.min(axis=0)
    # Choosing a level's pricing for all last copies at once keeps the bound from ever falling at a read.
    by_level = np.where(least[:, 0::2] >= least[:, 1::2], costs[:, :, 0::2], costs[:, :, 1::2])
    cheapest: Floats = by_level.min(axis=2)
    return cheapest


def pack_by_version(state: Floats) -> list[bytes]:
    """Takes numbers by row, by version and by pricing."""
    return as_rows(state.swapaxes(1, 2).reshape(-1, state.shape[1]))


def _levels(leaving_prices: Floats, max_levels: int) -> Indexes:
    """Each site's level. A new one begins wherever the price of leaving falls the most."""
    order = np.argsort(-leaving_prices, kind="stable")
    changes = np.diff(leaving_prices[order])
    begins = np.zeros(len(order), np.intp)
    begins[1 + np.argsort(changes, kind="stable")[: max_levels - 1]] = 1
    levels = np.empty(len(order), np.intp)
    levels[order] = np.cumsum(begins)
    return levels


def _least_or_zero(prices: Floats) -> Floats:
    """The least along the first axis. Where there is none, nothing is ever charged."""
    least = prices.min(axis=0)
    return np.where(least < inf, least, 0.0)
