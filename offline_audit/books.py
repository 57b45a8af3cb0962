"""The audit's running sums for one partition. Stored: a new field needs a default."""

from math import fsum, inf

from msgspec import Struct, field

from offline_audit.journal import Checkpoint
from offline_audit.savings import Savings
from offline_audit.shadows import ShadowState
from offline_audit.windows import BaselineReason, Basis, Window
from policies.terms import Terms


class Growth(Struct):
    """The optimum of all objects, as the sum of one line for each."""

    at: float = -inf
    gained: float = 0.0  # in the open window, up to `at`
    slope: list[float] = []  # terms of an exact sum, so what a deleted object added leaves no trace

    def advance(self, now: float) -> None:
        if self.slope:
            self.gained += self.slope[0] * (now - self.at)
        self.at = now

    def tilt(self, changes: list[float]) -> None:
        """Add `changes` to the slope, with no rounding."""
        terms = self.slope + changes
        self.slope = []
        while rest := fsum(terms):
            self.slope.append(rest)
            terms.append(-rest)


class Rewrite(Struct):
    """A pass over every object, for new terms or for new shadows alone, that has reached `after`."""

    terms: Terms | None
    shadows: dict[str, ShadowState]  # those that start with it
    after: str = ""


class Books(Struct):
    """All that the audit knows of a partition besides its objects. Sums count from the baseline."""

    basis: Basis
    terms: Terms | None = None  # until the journal has given the first
    clock: float = -inf
    growth: Growth = field(default_factory=Growth)
    allowance: float = 0.0
    ledger_at_baseline: float = 0.0
    events: int = 0  # as the audit counts them, since the catalog began
    events_at_cut: int = 0  # as the controller did, at the latest checkpoint or baseline
    at_cut: bool = True  # no event has come since then
    shadows: dict[str, ShadowState] = {}
    window: Window | None = None  # the latest since the baseline

    # Work that takes several commits
    closing: Checkpoint | None = None
    rewrite: Rewrite | None = None

    # Over all baselines
    baselines: dict[BaselineReason, int] = {}
    exceeded_windows: int = 0
    savings: Savings = field(default_factory=Savings)

    real_bills: bool = False  # see `journal.has_real_bills`
    second_transfer_at_cut: float | None = None  # the controller's since the catalog began, if it told

    def prices_home_alike(self) -> bool:
        """Whether the controller's ledger and the shadow of `home` follow the same rules.

        Before real bills, a ledger was wrong about fees and about the ranges in logs.
        """
        if self.real_bills:
            return True
        return self.terms is not None and not self.terms.prices.has_fees and not self.terms.served_remotely

    def successor(self, reason: BaselineReason) -> "Books":
        """Empty books for a new baseline."""
        return Books(
            Basis(self.basis.number + 1, reason),
            baselines=self.baselines | {reason: self.baselines.get(reason, 0) + 1},
            exceeded_windows=self.exceeded_windows,
            savings=Savings() if reason == "catalog_replaced" else self.savings,
            real_bills=self.real_bills,
        )
