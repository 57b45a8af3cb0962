"""The exact optimum under any transfer prices, by the least cost of every set of holders.

Between two reads a schedule may as well spend the whole time in the cheapest set that it passes through,
so copies come and go only at reads. There they are added one at a time, each from the cheapest holder, and
then dropped: that covers relaying through a third site. A set is a bit mask in the config's order.
"""

from collections.abc import Iterable
from functools import lru_cache
from math import inf

from policies.prices import Prices

MAX_SITES = 6  # a read takes sites * 2**sites steps


class HolderSets:
    def __init__(self, prices: Prices) -> None:
        self._prices = prices
        count, rates = len(prices.sites), list(prices.rate.values())
        self._members = [[site for site in range(count) if mask >> site & 1] for mask in range(1 << count)]
        self._rates = [sum(rates[site] for site in members) for members in self._members]
        self._steps = [
            (mask, mask | 1 << site)
            for mask in range(1, 1 << count)
            for site in range(count)
            if not mask >> site & 1
        ]
        self._step_costs = lru_cache(maxsize=1024)(self._price_steps)

    def start(self, holders: Iterable[int], size_bytes: int) -> list[float]:
        costs = [inf] * len(self._rates)
        costs[sum(1 << site for site in holders)] = 0.0
        self._add(costs, size_bytes)
        self._drop(costs)
        return costs

    def read(
        self, before: list[float], size_bytes: int, elapsed: float, reader: int, pinned: int | None
    ) -> list[float]:
        """The costs just after a read, given those just after the previous one."""
        byte_seconds = size_bytes * elapsed
        costs = [cost + rate * byte_seconds for cost, rate in zip(before, self._rates, strict=True)]
        if pinned is not None:
            costs = [cost if mask >> pinned & 1 else inf for mask, cost in enumerate(costs)]
        self._add(costs, size_bytes)
        costs = [cost if mask >> reader & 1 else inf for mask, cost in enumerate(costs)]
        self._drop(costs)
        return costs

    def _add(self, costs: list[float], size_bytes: int) -> None:
        for smaller, larger, price in self._step_costs(size_bytes):
            if (cost := costs[smaller] + price) < costs[larger]:
                costs[larger] = cost

    def _drop(self, costs: list[float]) -> None:
        for smaller, larger in reversed(self._steps):
            if costs[larger] < costs[smaller]:
                costs[smaller] = costs[larger]

    def _price_steps(self, size_bytes: int) -> list[tuple[int, int, float]]:
        sites, cost = self._prices.sites, self._prices.transfer_cost
        into = {
            1 << at: [cost(source, site, size_bytes) for source in sites] for at, site in enumerate(sites)
        }
        return [
            (smaller, larger, min(map(into[larger ^ smaller].__getitem__, self._members[smaller])))
            for smaller, larger in self._steps
        ]
