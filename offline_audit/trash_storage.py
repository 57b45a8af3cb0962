"""What it costs to keep the last copy of each deleted object aside, as `trash_seconds` asks.

The ledger ends an object at its delete, and a store without dynrep does too. Where objects are short-lived,
the trash can hold more than the live data, so a replay adds it to the bill of each of dynrep's policies.
"""

from collections import deque
from typing import NamedTuple

from policies.prices import Prices
from policies.rules import Rule


class _Trashed(NamedTuple):
    deleted_at: float
    cost_per_second: float


class TrashStorage:
    """Takes deletes in order of time. A copy is priced at the site of its delete, if it may be there."""

    def __init__(self, prices: Prices, trash_seconds: float) -> None:
        self._prices = prices
        self._trash_seconds = trash_seconds
        self._held: deque[_Trashed] = deque()
        self._past = 0.0  # the cost of the copies that have left the trash

    def add(self, site: str, size_bytes: int, now: float, rule: Rule | None = None) -> None:
        if rule is not None and site not in rule.sites:
            site = rule.home(self._prices, site)[0]
        self._held.append(_Trashed(now, self._prices.rate[site] * size_bytes))
        while self._held and self._held[0].deleted_at + self._trash_seconds <= now:
            self._past += self._held.popleft().cost_per_second * self._trash_seconds

    def cost(self, horizon: float) -> float:
        return self._past + sum(
            copy.cost_per_second * min(horizon - copy.deleted_at, self._trash_seconds) for copy in self._held
        )
