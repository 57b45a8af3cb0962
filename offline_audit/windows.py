"""What the audit finds at a checkpoint, and how findings add up. Stored: a new field needs a default."""

from collections.abc import Iterable
from math import ceil, fsum
from typing import Literal

from msgspec import Struct

BaselineReason = Literal[
    "start",
    "terms_changed",
    "offsets_lost",
    "journal_lost",
    "catalog_restored",
    "catalog_replaced",
    "upgraded",
]

HOME = "home"  # the shadow that the audit always keeps
TOLERANCE = 1e-6  # relative; expiries are rounded to what a Unix time can hold


class Basis(Struct):
    """What holds from one baseline of a partition to the next."""

    number: int
    reason: BaselineReason
    time: float | None = None  # None until the partition's clock starts
    terms_id: int = 0  # equal for equal terms
    policy: str = ""
    bound: float | None = None
    exact: bool = True
    inherited: int = 0  # objects that existed already
    has_ranges: bool = False  # so `bound` holds only together with the allowance
    max_overspend: float | None = None  # the policy's promise against `home`, while that can be checked
    credit: float = 0.0  # what the policy had saved up under its promise when a snapshot began this baseline

    @property
    def plain_bound(self) -> float | None:
        """The bound, if it may be shown as a limit on the ratio."""
        return None if self.has_ranges else self.bound


class Totals(Struct, frozen=True):
    """Sums over some stretch of time. `cost` is the controller's, without second transfers."""

    cost: float = 0.0
    optimum: float = 0.0
    allowance: float = 0.0
    events: int = 0
    miscounted: int = 0  # events that only one of the controller and the audit saw
    # Each shadow's cost, and the controller's while that ran. Both include second transfers.
    shadows: dict[str, tuple[float, float]] = {}

    @property
    def ratio(self) -> float | None:
        return self.cost / self.optimum if self.optimum > 0 else None

    def limit(self, bound: float) -> float:
        return bound * self.optimum + self.allowance


class Window(Struct, frozen=True):
    """One partition between two checkpoints. Both totals count from its baseline."""

    basis: Basis
    start: float
    end: float
    before: Totals
    after: Totals
    exceeded: bool  # the alarm: the cost broke the bound, or the promise
    overspent: bool = False  # it broke the promise


def combine(added: Iterable[Totals], taken: Iterable[Totals] = ()) -> Totals:
    """The sum of `added`, less the sum of `taken`."""
    signed = [(1, totals) for totals in added] + [(-1, totals) for totals in taken]

    def shadow(name: str, column: int) -> float:
        return fsum(sign * t.shadows[name][column] for sign, t in signed if name in t.shadows)

    names = dict.fromkeys(name for _, totals in signed for name in totals.shadows)
    return Totals(
        fsum(sign * t.cost for sign, t in signed),
        fsum(sign * t.optimum for sign, t in signed),
        fsum(sign * t.allowance for sign, t in signed),
        sum(sign * t.events for sign, t in signed),
        sum(sign * t.miscounted for sign, t in signed),
        {name: (shadow(name, 0), shadow(name, 1)) for name in names},
    )


def exceeds(totals: Totals, bound: float | None, rounding: float) -> bool:
    """Whether the cost since a baseline breaks the bound, by more than `rounding` can explain."""
    return bound is not None and _is_above(totals.cost, totals.limit(bound), rounding)


def overspends(totals: Totals, basis: Basis, rounding: float) -> bool:
    """Whether the cost since a baseline breaks the promise against `home`, in the same way."""
    if basis.max_overspend is None:
        return False
    home, cost = totals.shadows[HOME]
    return _is_above(cost, (1 + basis.max_overspend) * home + basis.credit, rounding)


def _is_above(cost: float, limit: float, rounding: float) -> bool:
    return not cost <= limit * (1 + TOLERANCE) + rounding  # negated, so that NaN raises the alarm


def grid_before(time: float, window_seconds: float) -> float:
    """The latest point of the controller's grid that is earlier than `time`."""
    steps = ceil(time / window_seconds)
    while steps * window_seconds >= time:
        steps -= 1
    return steps * window_seconds


def common_end(ends: list[float], window_seconds: float) -> float:
    """Where the spans end. Partitions close a window moments apart, so wait, but not for one that stands."""
    newest = max(ends)
    return min(end for end in ends if end >= grid_before(newest, window_seconds))
