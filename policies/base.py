"""The interface of a policy."""

from math import inf

from policies.copies import Copies
from policies.terms import Terms


class Policy:
    """Decides where copies live and for how long.

    A policy must be deterministic. Expiries of different objects fire in no fixed order, so `on_expiry`
    may use only its arguments and the terms. The defaults keep a copy for one break-even time after a read,
    and the last copy for ever.
    """

    # Whether, under a rule, the policy itself makes the copies that `home` has.
    keeps_home = False

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.prices = prices = terms.prices
        self._periods = prices.break_even_seconds if prices.uniform and not prices.has_fees else None
        self._inbound = {site: (prices.rate[site], prices.tariffs[site]) for site in prices.sites}
        self._unit_bytes = prices.unit_bytes

    def break_even(self, copies: Copies, site: str) -> float:
        """For how many seconds the copy at `site` can be kept for the price of fetching it again."""
        if self._periods:
            return self._periods[site]
        # Most policies ask this at every read, so `Prices.refetch_cost` is written out for the usual case.
        size = float(copies.size)
        rate, tariffs = self._inbound[site]
        least = inf
        for source in copies.until:
            if source != site and source in tariffs:
                price, fee = tariffs[source]
                cost = price * size / self._unit_bytes + fee
                if cost < least:
                    least = cost
        if least == inf:
            least = self.prices.dearest_refetch(site, size)
        rate *= size
        return least / rate if rate else inf

    def bound(self) -> float | None:
        """The proven worst ratio of cost to optimum under these terms, if there is one.

        It holds wherever a version is born, as long as every read takes the whole object.
        """
        return None

    def bound_for(self, home: str) -> float | None:
        """The same for the versions born at `home`, which may have a bound where others have none."""
        return self.bound()

    def max_overspend(self) -> float | None:
        """The share by which the cost, second transfers included, may exceed `home`'s, if that is proven."""
        return None

    def headroom(self, now: float) -> float:
        """With `max_overspend`: what the policy has saved, and may spend within its promise."""
        return 0.0

    def prepaid(self, copies: Copies, now: float) -> float:
        """With `max_overspend`: what it has set aside for these copies, on top of `headroom`."""
        return 0.0

    def _is_ski_rental(self, home: str) -> bool:
        """Whether each site only chooses between storing a copy and fetching it from `home` at one price.

        Keeping a copy for one break-even time then costs at most twice the optimum (`docs/proofs.md`).
        """
        if self.terms.rules or self.prices.has_fees:
            return False
        return self.terms.pins_all and self.prices.is_cheapest_source(home)

    def _is_papers_model(self) -> bool:
        """Whether the terms are those for which the paper proves its bounds."""
        return self.prices.uniform and not self.prices.has_fees and not self.terms.rules

    def allowance(self, site: str, size_bytes: int) -> float:
        """What a version born at `site` may cost beyond `bound` times its optimum."""
        return 0.0

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        """A version appeared, with its first copy at `site`."""
        copies.keep(site, now + self.break_even(copies, site))

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        """`site` read the object. If it has no copy and is given none, the read is a remote one."""
        copies.keep(site, now + self.break_even(copies, site))

    def on_range_read(self, copies: Copies, site: str, now: float, sent_bytes: int) -> None:
        """`site` read less than the whole object. By default that counts as any other read."""
        self.on_read(copies, site, now)

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        """The copy at `site` reached its expiry: drop it, or keep it until later."""
        if len(copies.until) > 1:
            copies.drop(site, "expired")
        else:
            copies.keep(site, inf)

    def on_end(self, copies: Copies, now: float) -> None:
        """The version is being overwritten or deleted, and all its copies with it. Change none of them."""

    def on_inherit(self, copies: Copies, now: float) -> None:
        """Take over copies that were placed under other terms. `memo` is empty, and each expires `now`.

        A policy with a bound must act as if one copy had just been born and the others just read.
        """
        for site in list(copies.until):
            copies.keep(site, now + self.break_even(copies, site))

    def idle_at(self, copies: Copies) -> float:
        """Under a rule: from when the only copy is kept just because one must be. Its expiry says so too."""
        return inf

    def save(self) -> bytes:
        """What the policy has learnt across objects, to be stored with each batch."""
        return b""

    def restore(self, saved: bytes) -> None:
        """Take back what `save` returned under the same terms."""
