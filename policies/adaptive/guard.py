"""Keeps one version's cost beside a lower bound on its optimum, in constant time per read.

Any schedule pays, for each read, a transfer or the storage since that site's previous read, whichever is
less. That pays for no storage later than one break-even time after a read. So whenever every site is past
that time, the copy that must exist costs at least the cheapest rate on top.
"""

from policies.copies import Copies
from policies.prices import Prices

# In transfers per site. The allowance adds 4 for lifetimes already granted and 3 for handing over to `zuo`.
CREDIT = 3
ALLOWANCE = 10


class Guard:
    """Says when `adaptive` has spent too much on a version. It needs uniform prices; see `docs/proofs.md`.

    In the memo, `spent` is the cost and `least` the lower bound, both up to the time `counted`. Until the
    time `covered`, some site is within a break-even time of its latest read.
    """

    def __init__(self, prices: Prices, bound: float) -> None:
        self._prices = prices
        self._rate = prices.rate
        price, self._fee = prices.tariffs[prices.sites[-1]][prices.sites[0]]
        self._per_byte = price / prices.unit_bytes
        self._bound = bound
        self._credit = CREDIT * len(prices.sites)

    def start(self, copies: Copies, now: float, longest_period: float) -> None:
        copies.memo.update(spent=0.0, least=0.0, counted=now, covered=now + longest_period)

    def accrue(self, copies: Copies, now: float) -> None:
        """Count storage up to `now`. Call it before the copies change."""
        memo = copies.memo
        rate = self._rate
        since = memo["counted"]
        memo["counted"] = now
        memo["spent"] += sum(map(rate.__getitem__, copies.until)) * copies.size * (now - since)
        if copies.pinned:
            memo["least"] += rate[copies.first] * copies.size * (now - since)
        elif now > memo["covered"]:
            memo["least"] += rate[self._prices.cheapest] * copies.size * (now - max(since, memo["covered"]))

    def admit(self, copies: Copies, site: str, now: float, gap_seconds: float, period: float) -> bool:
        """Count a read. Returns whether the version had credit left just before it."""
        self.accrue(copies, now)
        memo = copies.memo
        transfer = self._per_byte * copies.size + self._fee
        solvent = memo["spent"] <= self._bound * memo["least"] + self._credit * transfer
        if site not in copies.until:
            memo["spent"] += transfer
        if not (copies.pinned and site == copies.first):
            memo["least"] += (
                self._rate[site] * copies.size * gap_seconds if gap_seconds < period else transfer
            )
        if now + period > memo["covered"]:
            memo["covered"] = now + period
        return solvent

    def count_move(self, copies: Copies) -> None:
        """Count a transfer that no read asked for."""
        copies.memo["spent"] += self._per_byte * copies.size + self._fee
