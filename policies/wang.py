"""The policy of Wang et al., as section 3 of the paper gives it. It has no proven bound in general."""

from math import ceil, inf

from policies.base import Policy
from policies.copies import Copies


class Wang(Policy):
    """The last copy gets a second period, then moves to the cheapest site, where it renews for ever.

    `memo[site]` is when the copy there was first renewed.
    """

    def bound(self) -> float | None:
        return 2.0 if all(map(self._is_ski_rental, self.prices.sites)) else None

    def bound_for(self, home: str) -> float | None:
        # Beside a pinned copy it never holds the last one, and so decides as `zuo` does.
        return 2.0 if self._is_ski_rental(home) else None

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        if copies.memo:
            self._end_renewals(copies, site, now)
        copies.keep(site, now + self.break_even(copies, site))

    def _end_renewals(self, copies: Copies, site: str, now: float) -> None:
        home = self.prices.cheapest
        if home in copies.memo:
            # The idle copy had no timer; work out which of its periods is running.
            since = copies.memo.pop(home)
            period = self.break_even(copies, home)
            ends = since + ceil((now - since) / period) * period if 0 < period < inf else now
            copies.keep(home, max(now, ends))
        copies.memo.pop(site, None)

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        home = self.prices.cheapest
        renewed = copies.memo.pop(site, None) is not None
        if len(copies.until) > 1:
            copies.drop(site, "expired")
        elif renewed:
            copies.keep(home, now + self.break_even(copies, home), "relocated")
            copies.drop(site, "relocated")
        else:
            copies.memo[site] = now
            copies.keep(site, inf if site == home else now + self.break_even(copies, site))
