"""The policy of Wang et al., as section 3 of the paper gives it. It has no proven bound."""

from math import ceil, inf

from policies.base import Policy
from policies.copies import Copies


class Wang(Policy):
    """The only copy gets a second period, then moves to the cheapest site, where it renews for ever.

    `memo[site]` is when the copy there was first renewed.
    """

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        home = self.prices.cheapest
        if home in copies.memo:
            # The idle copy had no timer; work out which of its periods is running.
            since, period = copies.memo.pop(home), self.prices.break_even_seconds[home]
            copies.keep(home, max(now, since + ceil((now - since) / period) * period))
        copies.memo.pop(site, None)
        super().on_read(copies, site, now)

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        home, periods = self.prices.cheapest, self.prices.break_even_seconds
        renewed = copies.memo.pop(site, None) is not None
        if len(copies.until) > 1:
            copies.drop(site, "expired")
        elif renewed:
            copies.keep(home, now + periods[home], "relocated")
            copies.drop(site, "relocated")
        else:
            copies.memo[site] = now
            copies.keep(site, inf if site == home else now + periods[site])
