"""The money saved against `home`, across baselines."""

from math import inf

from msgspec import Struct

from offline_audit.windows import HOME, Totals


class Savings(Struct):
    """One partition's two bills, over the same stretches of time. Stored: a new field needs a default.

    A stretch that was never audited is in neither. One that a restored catalog runs again counts only once.
    """

    since: float | None = None  # None until a window has counted
    until: float = -inf
    home: float = 0.0
    cost: float = 0.0  # the controller's, with second transfers

    def add_window(self, start: float, end: float, before: Totals, after: Totals) -> None:
        if start < self.until or HOME not in after.shadows:
            return
        home_before, cost_before = before.shadows.get(HOME, (0.0, 0.0))
        home_after, cost_after = after.shadows[HOME]
        self.home += home_after - home_before
        self.cost += cost_after - cost_before
        self.until = end
        if self.since is None:
            self.since = start

    def add_changeover(self, time: float, home: float = 0.0, cost: float = 0.0) -> None:
        """Count the moves made for new terms, which belong to no window but are on the bill."""
        if time == self.until:
            self.home += home
            self.cost += cost
