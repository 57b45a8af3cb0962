"""Algorithm 1 of Zuo, Tang, Lee and Cai, "On Competitiveness of Dynamic Replication for Distributed
Data Access".
"""

from math import inf

from policies.base import Policy
from policies.copies import Copies

# A little over 3, so that a price of exactly three times stays on its side whatever the rounding.
DEAR = 3 * (1 + 1e-12)


class Zuo(Policy):
    """A copy lives one break-even time after a read. The last one stays, as the paper's special copy."""

    def bound(self) -> float | None:
        rates = self.prices.storage.values()
        return max(2.0, min(max(rates) / min(rates), 3.0))

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        until = copies.until
        special = None
        if len(until) == 1 and site not in until:
            ((holder, expiry),) = until.items()
            if expiry == inf:
                special = holder
        copies.keep(site, now + self.prices.break_even_seconds[site])
        if special is not None:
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
