"""Sets what dynrep would have cost against the cheapest way to do without it."""

from dataclasses import dataclass
from math import isclose

from offline_audit.comparison import Result
from offline_audit.report.figures import BASELINE_NAMES, money, saving_text, span_text
from policies.registry import BASELINES
from policies.terms import DAY_SECONDS, Terms

SAFE_POLICY = "frugal"  # the one whose cost is held close to that of doing nothing


@dataclass(frozen=True)
class Saving:
    """One policy's bill beside one baseline's. A loss is a negative saving."""

    policy: str
    baseline: str
    bill: float
    baseline_bill: float

    @classmethod
    def of(cls, result: Result, policy: str, baseline: str) -> "Saving":
        return cls(policy, baseline, result.spent(policy), result.spent(baseline))

    @property
    def amount(self) -> float:
        return self.baseline_bill - self.bill

    @property
    def share(self) -> float | None:
        """Of the baseline's bill. A baseline that costs nothing has no shares."""
        return self.amount / self.baseline_bill if self.baseline_bill > 0 else None

    @property
    def is_nil(self) -> bool:
        return isclose(self.bill, self.baseline_bill, rel_tol=1e-9)

    def text(self) -> str:
        """What follows "it costs": `12.0% less`, `the same`, or `140 times as much`."""
        if self.is_nil:
            return "the same"
        if self.share is None:
            return f"{money(self.bill)} more"
        multiple = self.bill / self.baseline_bill
        if multiple >= 3:
            return f"{multiple:,.{1 if multiple < 100 else 0}f} times as much"
        if 0 < multiple < 0.001:
            return "over 99.9% less"  # rounding would make it look free
        if abs(self.share) < 0.0005:
            return "about the same"
        return saving_text(self.share)

    def link(self) -> str:
        """The word between `text` and the baseline."""
        return "than" if self.text().endswith(("less", "more")) else "as"

    def amount_text(self) -> str:
        if self.is_nil:
            return "no saving"
        return f"a {'saving' if self.amount > 0 else 'loss'} of {money(abs(self.amount))}"


def dynrep_policies(result: Result) -> list[str]:
    """The priced policies that are no baselines, in the order in which they were asked for."""
    return [name for name in result.ledgers if name not in BASELINES]


def featured_policies(result: Result) -> list[str]:
    """Those whose savings lead a report: the first of dynrep's policies, and the safe one."""
    policies = dynrep_policies(result)
    return [name for name in policies if name in (policies[0], SAFE_POLICY)]


def baselines_by_bill(result: Result) -> list[str]:
    """The priced baselines, the cheapest first. `home` takes no work, so it wins a tie."""
    names = sorted((name for name in result.ledgers if name in BASELINES), key=result.spent)
    if "home" in names and Saving.of(result, "home", names[0]).is_nil:
        names.remove("home")
        names.insert(0, "home")
    return names


def cheapest_baseline(result: Result) -> str | None:
    """None unless every baseline was priced, because a saving against only some of them would flatter."""
    names = baselines_by_bill(result)
    return names[0] if len(names) == len(BASELINES) else None


def baseline_words(name: str, terms: Terms) -> str:
    """What a baseline does, in words that fit into a sentence."""
    if name == "home":
        return "one home with remote reads"
    if name == "forever":
        return "keeping every copy for ever"
    if name == "fixed":
        seconds = terms.fixed_lifetime_seconds
        return f"a lifetime of {'1 day' if seconds == DAY_SECONDS else span_text(seconds)}"
    return BASELINE_NAMES.get(name, name)
