"""The exact optimum under any transfer prices, by the least cost of every set of holders.

Between two reads a schedule may as well spend the whole time in the cheapest set that it passes through, so
copies come and go only at reads. There they are first added, one at a time and each from the cheapest
holder, which covers relaying through a third site. The copy to the reader pays no GET. Then a set that still
lacks the reader pays for a remote read, and last of all copies are dropped.

Under a placement rule the sets have only the allowed sites, and no time may be spent in one that breaks the
rule. Adding before dropping breaks none on the way.

A set is a bit mask in the config's order. Its cost is in money, not per byte.
"""

from collections.abc import Iterable
from functools import lru_cache
from math import inf

import numpy as np

from offline_audit.packed_columns import Floats
from policies.prices import Prices
from policies.rules import Rule

MAX_SITES = 6  # a read takes sites * 2**sites steps


class HolderSets:
    """Takes and returns lists of costs, which have one entry for each set."""

    def __init__(self, prices: Prices, rule: Rule | None = None) -> None:
        sites = prices.sites
        allowed = sites if rule is None else rule.sites
        self.sites = np.array([sites.index(site) for site in allowed])  # the site of each bit
        self._bits = {site: 1 << bit for bit, site in enumerate(self.sites.tolist())}
        masks = np.arange(1 << len(allowed))
        self.members = (masks[:, None] >> np.arange(len(allowed))) & 1 == 1  # by set and bit
        self.rates = self.members @ np.array([prices.rate[site] for site in allowed])
        self.byte_prices = np.array([[prices.read_cost(a, b, 1) * (a != b) for b in sites] for a in sites])
        self.get_fees = np.array([prices.get_fees.get(site, 0.0) for site in sites])
        self.put_fees = np.array([prices.put_fees.get(site, 0.0) for site in sites])
        self.read_prices = _cheapest_in_each_set(self.byte_prices[self.sites])  # per byte, by set and reader
        self.read_prices[0] = 0.0  # nothing follows from the empty set

        self.forbidden = np.zeros(len(masks))  # infinite for each set that breaks the rule
        if rule is not None:
            holders = ([site for site, bit in zip(allowed, row, strict=True) if bit] for row in self.members)
            self.forbidden[[bool(rule.breaches(held)) for held in holders]] = inf

        # An addition is one site joining one set. Those to a set come before those from it.
        self._smaller, self._joining = np.nonzero(~self.members[1:])
        self._smaller += 1
        self._larger = self._smaller | (1 << self._joining)
        self._drops = list(zip(self._smaller.tolist(), self._larger.tolist(), strict=True))[::-1]
        self._additions = lru_cache(maxsize=1024)(self._price_additions)

    def mask_of(self, holders: Iterable[int]) -> int:
        """The set of those holders that are allowed."""
        return sum(self._bits.get(site, 0) for site in holders)

    def start(self, holders: Iterable[int], size_bytes: int) -> list[float]:
        """Only for holders that are all allowed."""
        costs = [inf] * len(self.rates)
        costs[self.mask_of(holders)] = 0.0
        self._add(costs, size_bytes, None)
        self._drop(costs)
        return costs

    def read(
        self,
        before: list[float],
        size_bytes: int,
        elapsed: float,
        reader: int,
        pinned: int | None,
        share: float = 1.0,
    ) -> list[float]:
        """The costs just after a read of `share` of the object, given those just after the previous one."""
        stored = self.rates * (size_bytes * elapsed) + before + self.forbidden
        if pinned is not None:
            stored[~self.members[:, pinned]] = inf
        costs: list[float] = stored.tolist()
        self._add(costs, size_bytes, reader)
        served: list[float] = (self.read_prices[:, reader] * (size_bytes * share) + costs).tolist()
        self._drop(served)
        return served

    def direct_move_costs(self, sizes: Floats) -> Floats:
        """By source, allowed site and size."""
        fees = self.get_fees[:, None] + self.put_fees[self.sites]
        costs: Floats = self.byte_prices[:, self.sites, None] * sizes + fees[:, :, None]
        return costs

    def move_costs(self, sizes: Floats) -> Floats:
        """The cheapest move from a set to an allowed site, by set, site and size."""
        return _cheapest_in_each_set(self.direct_move_costs(sizes)[self.sites])

    def _add(self, costs: list[float], size_bytes: int, reader: int | None) -> None:
        for smaller, larger, price in self._additions(size_bytes, reader):
            if (cost := costs[smaller] + price) < costs[larger]:
                costs[larger] = cost

    def _drop(self, costs: list[float]) -> None:
        for smaller, larger in self._drops:
            if costs[larger] < costs[smaller]:
                costs[smaller] = costs[larger]

    def _price_additions(self, size_bytes: int, reader: int | None) -> list[tuple[int, int, float]]:
        costs = self.move_costs(np.array([size_bytes], np.float64))[:, :, 0]
        if reader in self._bits:
            copies = self.read_prices[:, reader] * size_bytes + self.put_fees[reader]
            costs[:, self.sites == reader] = copies[:, None]
        prices = costs[self._smaller, self._joining]
        return list(zip(self._smaller.tolist(), self._larger.tolist(), prices.tolist(), strict=True))


def _cheapest_in_each_set(by_source: Floats) -> Floats:
    """Replace the first axis, of sources, by one of sets."""
    by_set = np.full((1 << len(by_source), *by_source.shape[1:]), inf)
    for source, prices in enumerate(by_source):
        bit = 1 << source
        np.minimum(by_set[:bit], prices, out=by_set[bit : 2 * bit])
    return by_set
