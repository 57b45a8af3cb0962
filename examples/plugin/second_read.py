"""A dynrep policy that keeps a copy only from a site's second read on."""

from policies.base import Policy
from policies.copies import Copies


class SecondRead(Policy):
    def on_read(self, copies: Copies, site: str, now: float) -> None:
        period = self.break_even(copies, site)
        previous = copies.memo.get(site)  # the memo is stored with the object
        copies.memo[site] = now
        if site in copies.until or (previous is not None and now - previous <= period):
            copies.keep(site, now + period)
