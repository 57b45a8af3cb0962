"""Algorithm 1 of Zuo, Tang, Lee and Cai, "On Competitiveness of Dynamic Replication for Distributed
Data Access".
"""

from math import inf

from policies.base import Policy
from policies.copies import Copies
from policies.prices import Prices

# A little over 3, so that a price of exactly three times stays on its side whatever the rounding.
DEAR = 3 * (1 + 1e-12)


def paper_bound(prices: Prices) -> float:
    """The highest storage price over the lowest, but at least 2 and at most 3."""
    least = min(prices.storage.values())
    most = max(prices.storage.values())
    if most <= 2 * least:
        return 2.0
    return 3.0 if most >= 3 * least else most / least


class Zuo(Policy):
    """A copy lives one break-even time after a read. The last one stays, as the paper's special copy."""

    def bound(self) -> float | None:
        if all(map(self._is_ski_rental, self.prices.sites)):
            return 2.0
        return paper_bound(self.prices) if self._is_papers_model() else None

    def bound_for(self, home: str) -> float | None:
        return 2.0 if self._is_ski_rental(home) else self.bound()

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        until = copies.until
        periods = self._periods
        expiry = now + (periods[site] if periods else self.break_even(copies, site))
        if site in until and not copies.pinned:  # nearly every read, so `keep` is written out
            until[site] = expiry
            if expiry < copies.due:
                copies.due = expiry
            return
        if site in until or len(until) > 1:
            copies.keep(site, expiry)
            return
        (holder,) = until
        copies.keep(site, expiry)
        if until[holder] == inf:
            self._hand_over(copies, holder, site, now)

    def _hand_over(self, copies: Copies, special: str, site: str, now: float) -> None:
        """Drop the special copy, now that `site` has one, unless it is free or expensive to bring back.

        Neither exception can arise at the paper's prices.
        """
        cost = self.prices.transfer_cost
        size = copies.size
        period = self.break_even(copies, special)
        if period == inf or (not self._periods and cost(site, special, size) > cost(special, site, size)):
            copies.keep(special, now + period)
        else:
            copies.drop(special, "handed_over")

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        prices = self.prices
        if len(copies.until) > 1:
            copies.drop(site, "expired")
        elif prices.storage[site] <= DEAR * prices.storage[prices.cheapest]:
            copies.keep(site, inf)
        else:
            copies.keep(prices.cheapest, inf, "relocated")
            copies.drop(site, "relocated")
