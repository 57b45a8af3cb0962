"""One copy is the anchor, which keeps the object alive. The others live as long as has paid off before."""

from math import inf

from policies.adaptive.demand import Outlook
from policies.adaptive.guard import ALLOWANCE, Guard
from policies.adaptive.learning import Learning
from policies.copies import Copies
from policies.terms import Terms
from policies.zuo import Zuo, paper_bound

# The anchor may be stuck at a more expensive site after its reads stop. So a move there must gain several
# times the difference in price, or else the site's remembered reads must have been worth some transfers.
MOVE_DIFFERENCES = 4
MOVE_TRANSFERS = 2
GUARDED = -1.0  # in place of the anchor while `zuo` decides


class Adaptive(Zuo):
    """Learns only in `on_read`, so the order of expiries across objects cannot matter.

    In the memo, `anchor` is that site's index, and `lease` is when its copy would expire were it not the
    anchor.
    """

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        prices = self.prices
        self._index = {site: float(index) for index, site in enumerate(prices.sites)}
        self._learning = Learning(prices)
        self._gaps = self._learning.gaps
        # With fees the guard proves nothing, but it still stops a lesson that has turned costly.
        ratio = 2.0 if terms.pins_all else paper_bound(prices)
        self._guard = Guard(prices, ratio) if prices.uniform else None

    def bound(self) -> float | None:
        return None if self._guard is None else super().bound()

    def bound_for(self, home: str) -> float | None:
        return self.bound()

    def allowance(self, site: str, size_bytes: int) -> float:
        return ALLOWANCE * len(self.prices.sites) * self.prices.dearest_transfer(size_bytes)

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        self.on_inherit(copies, now)

    def on_inherit(self, copies: Copies, now: float) -> None:
        super().on_inherit(copies, now)
        self._learning.demand.start(copies.memo, list(copies.until), now)
        if self._guard is not None:
            self._guard.start(copies, now, max(self.break_even(copies, site) for site in copies.until))
        self._choose_anchor(copies, now)

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        memo = copies.memo
        period = self.break_even(copies, site)
        outlook = self._learning.count(memo, site, now)
        if self._guard is not None and not self._guard.admit(copies, site, now, outlook.gap_seconds, period):
            if memo["anchor"] != GUARDED:
                memo["anchor"] = GUARDED
                super().on_inherit(copies, now)
            super().on_read(copies, site, now)
            return
        if memo["anchor"] == GUARDED:
            self._choose_anchor(copies, now)

        lifetime, repaid = self._gaps.plan(outlook.context, period)
        lease = now + lifetime
        anchor = self.prices.sites[int(memo["anchor"])]
        if site == anchor:
            self._anchor(copies, site, lease, now)
        elif not copies.pinned and self._is_better_anchor(copies, site, anchor, now, repaid, outlook):
            copies.keep(anchor, max(now, memo["lease"]))
            self._anchor(copies, site, lease, now)
        elif lease > now or site in copies.until:
            copies.keep(site, lease)

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        home = self.prices.cheapest
        anchor = copies.memo["anchor"]
        had_home = home in copies.until
        if self._guard is not None:
            self._guard.accrue(copies, now)
        if anchor == self._index[site]:
            self._anchor(copies, home, copies.until.get(home, now), now, "relocated")
            copies.drop(site, "relocated")
        else:  # beside an anchor, this drops the copy
            super().on_expiry(copies, site, now)
        if self._guard is not None and not had_home and home in copies.until:
            self._guard.count_move(copies)

    def idle_at(self, copies: Copies) -> float:
        return inf if copies.memo["anchor"] == GUARDED else copies.memo["lease"]

    def save(self) -> bytes:
        return self._learning.save()

    def restore(self, saved: bytes) -> None:
        if saved:
            self._learning.restore(saved, "adaptive")

    def _choose_anchor(self, copies: Copies, now: float) -> None:
        site = copies.first if copies.pinned else max(copies.until, key=self.prices.expiry_rank.__getitem__)
        self._anchor(copies, site, min(copies.until[site], now + self.break_even(copies, site)), now)

    def _anchor(self, copies: Copies, site: str, lease: float, now: float, reason: str = "miss") -> None:
        """An idle anchor leaves for the cheapest site once staying has cost as much extra as the move."""
        prices = self.prices
        home = prices.cheapest
        size = copies.size
        copies.memo["anchor"] = self._index[site]
        copies.memo["lease"] = lease
        until = inf
        if extra_rate := (prices.rate[site] - prices.rate[home]) * size:
            move = max(prices.transfer_cost(site, home, size), prices.transfer_cost(home, site, size))
            until = max(lease, now + move / extra_rate)
        copies.keep(site, until, reason)

    def _is_better_anchor(
        self, copies: Copies, site: str, anchor: str, now: float, repaid: float, outlook: Outlook
    ) -> bool:
        """Compares the cost per second if each other site keeps a copy or reads remotely, as is cheaper."""
        prices = self.prices
        size = copies.size
        span = outlook.span_seconds
        stored = prices.rate
        cost = prices.transfer_cost
        saved = repaid * stored[site] * size
        extra_storage = (stored[site] - stored[anchor]) * size
        gain = saved - extra_storage
        if extra_storage > 0:
            proven = (outlook.rate - MOVE_TRANSFERS / span) * cost(anchor, site, size)
            gain -= min(MOVE_DIFFERENCES * extra_storage, max(0.0, saved - proven))
        if gain <= 0 and prices.uniform:
            return False
        for other in [anchor] if prices.uniform else prices.sites:
            if other != site:
                reads = self._learning.read_rate(copies.memo, other, now, span)
                kept = stored[other] * size
                gain -= min(kept, reads * cost(site, other, size))
                if other != anchor:
                    gain += min(kept, reads * cost(anchor, other, size))
        return gain > 0
