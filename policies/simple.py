"""The benchmark of the paper's section 6."""

from math import inf

from policies.base import Policy
from policies.copies import Copies


class Simple(Policy):
    """A permanent copy at the cheapest site; any other lives one break-even time after a read."""

    def bound(self) -> float | None:
        if all(map(self._is_ski_rental, self.prices.sites)):
            return 2.0
        return 3.0 if self._is_papers_model() else None

    def bound_for(self, home: str) -> float | None:
        return 2.0 if self._is_ski_rental(home) else self.bound()

    def allowance(self, site: str, size_bytes: int) -> float:
        # The paper starts at the cheapest site. Elsewhere, add the move and the first copy's last period.
        return 0.0 if site == self.prices.cheapest else 2 * self.prices.dearest_transfer(size_bytes)

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        super().on_birth(copies, site, now)
        copies.keep(self.prices.cheapest, inf, "home")

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        if site != self.prices.cheapest:
            copies.keep(site, now + self.break_even(copies, site))

    def on_inherit(self, copies: Copies, now: float) -> None:
        super().on_inherit(copies, now)
        copies.keep(self.prices.cheapest, inf, "home")
