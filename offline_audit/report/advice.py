"""Says whether dynrep is worth running, by the evidence of one replay.

It is, if a policy saves a clear share of the cheapest baseline's bill, if that is enough money to pay for a
server, if the trace is long enough to show what copies cost, and if no grave guess went into reading it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from math import inf

from offline_audit.comparison import Result
from offline_audit.report.doubts import doubts_text
from offline_audit.report.figures import money, span_text
from offline_audit.report.savings import (
    SAFE_POLICY,
    Saving,
    baseline_words,
    cheapest_baseline,
    dynrep_policies,
)
from policies.terms import DAY_SECONDS, Terms

MIN_SHARE = 0.05  # the baseline is chosen on the same trace, so a smaller lead may not last
MIN_MONTHLY_SAVING = 10.0  # about the rent of one small server, in dollars or euros
MONTH_SECONDS = 730 * 3600.0


class Course(StrEnum):
    RUN = "run"
    DO_WITHOUT = "do_without"
    REPLAY_LONGER = "replay_longer"
    CHECK_INPUT = "check_input"


@dataclass(frozen=True)
class Recommendation:
    course: Course
    policy: str | None  # the one to run if dynrep is run after all; None if none saves enough
    summary: str  # one sentence
    reasons: list[str]

    @property
    def text(self) -> str:
        return " ".join([self.summary, *self.reasons])


@dataclass(frozen=True)
class BreakEven:
    """For how long `site` can keep a copy for the price of fetching it from `source`, fees aside."""

    site: str
    source: str
    seconds: float


def main_break_even(result: Result, terms: Terms) -> BreakEven | None:
    """That of the site that pays most for transfers, from the site that stores most. None if none pays."""
    prices = terms.prices
    ledger = result.ledgers.get("home", next(iter(result.ledgers.values())))
    if not ledger.transfer:
        return None
    site = max(ledger.accounts, key=lambda name: ledger.accounts[name].transfer)
    stored = {name: (account.storage, account.size_bytes) for name, account in ledger.accounts.items()}
    source = max((name for name in stored if name != site), key=stored.__getitem__)
    rate = prices.rate[site]
    return BreakEven(site, source, prices.read_cost(source, site, 1) / rate if rate else inf)


def is_too_short(result: Result, terms: Terms, start: float) -> bool:
    """Whether the trace ends before a copy can have cost as much as a transfer."""
    break_even = main_break_even(result, terms)
    return break_even is not None and result.horizon - start < break_even.seconds < inf


def recommend(
    result: Result, terms: Terms, start: float, doubts: Sequence[str] = ()
) -> Recommendation | None:
    """None unless the replay had events, and priced every baseline and one of dynrep's policies."""
    baseline = cheapest_baseline(result)
    if baseline is None or not result.events or not dynrep_policies(result):
        return None
    advice = _Advisor(result, terms, start, baseline).recommend()
    return _with_doubts(advice, doubts) if doubts else advice


def _with_doubts(advice: Recommendation, doubts: Sequence[str]) -> Recommendation:
    """To do without dynrep risks nothing, so that advice stands. Any other waits for a better input."""
    rests = f"This rests on {doubts_text(doubts)}"
    if advice.course is Course.DO_WITHOUT:
        return replace(advice, reasons=[*advice.reasons, f"{rests}, so a better input may say otherwise."])
    reasons = [f"{rests}, as the notes explain.", f"If the figures hold: {advice.text}"]
    return Recommendation(Course.CHECK_INPUT, advice.policy, "Check the input before you decide.", reasons)


class _Advisor:
    def __init__(self, result: Result, terms: Terms, start: float, baseline: str) -> None:
        self._result = result
        self._terms = terms
        self._baseline = baseline
        self._seconds = result.horizon - start
        self._too_short = is_too_short(result, terms, start)
        self._savings = {name: Saving.of(result, name, baseline) for name in dynrep_policies(result)}
        self._best = min(self._savings.values(), key=lambda saving: saving.bill)
        self._instead = f"{baseline_words(baseline, terms)} ({baseline})"
        self._has_rules = any(cost.objects for cost in result.rule_costs)
        self._within_rules = " (within the placement rules)" if self._has_rules else ""

    def recommend(self) -> Recommendation:
        # The best policy is known only in hindsight, so the safe one is preferred wherever it pays.
        safe = self._savings.get(SAFE_POLICY)
        chosen = safe if safe is not None and _is_clear(safe) else self._best
        if not _is_clear(chosen):
            return self._no_clear_saving()
        if self._seconds >= DAY_SECONDS and self._monthly(chosen) < MIN_MONTHLY_SAVING:
            return self._too_little_money(chosen)
        if self._too_short or self._monthly(chosen) < MIN_MONTHLY_SAVING:
            return self._too_little_evidence(chosen)
        return self._worth_running(chosen)

    def _no_clear_saving(self) -> Recommendation:
        best = self._best
        costs = f"costs {best.text()} {best.link()} {self._instead}"
        if len(self._savings) > 1:
            reasons = [f"dynrep's cheapest policy here, {best.policy}, {costs}."]
        else:
            reasons = [f"{best.policy} {costs}."]
        if best.amount > 0 and not best.is_nil:
            reasons.append(f"A lead of under {MIN_SHARE:.0%} is not worth another system to run.")
        if self._too_short:
            reasons.append("The trace is short, so a longer one may say otherwise.")
        reasons += self._on_rules()
        reasons += self._on_reading_through_agents()
        reasons += self._on_trash()
        reasons += self._on_moving_by_hand(best)
        reasons += self._on_tiering(best)
        if SAFE_POLICY not in self._savings:
            reasons.append(f"{SAFE_POLICY} was not priced, and may do better: add --policy {SAFE_POLICY}.")
        return Recommendation(Course.DO_WITHOUT, None, "Do without dynrep.", reasons)

    def _too_little_money(self, chosen: Saving) -> Recommendation:
        reasons = [
            f"{self._costs(chosen)}, but that is only {money(self._monthly(chosen))} a month, which in"
            " dollars or euros does not pay for a server.",
            f"If this trace is a small sample of your traffic, scale that up, and run {chosen.policy} if it"
            " then pays.",
        ]
        if self._too_short:
            reasons.append("The trace is also short, so replay a longer one first.")
        reasons += self._on_rules()
        reasons += self._cautions(chosen)
        return Recommendation(Course.DO_WITHOUT, chosen.policy, "Do without dynrep at this scale.", reasons)

    def _too_little_evidence(self, chosen: Saving) -> Recommendation:
        reasons = [
            f"{self._costs(chosen)}, but in only {span_text(self._seconds)}.",
            f"If the saving holds, run dynrep with {_setting(chosen)}.",
            *self._cautions(chosen),
        ]
        summary = "Replay a longer trace before you decide."
        return Recommendation(Course.REPLAY_LONGER, chosen.policy, summary, reasons)

    def _worth_running(self, chosen: Saving) -> Recommendation:
        reasons = [
            f"{self._costs(chosen)}, which is {money(self._monthly(chosen))} a month on average.",
            "That pays only if its servers and brokers, and your time, cost less.",
            *self._cautions(chosen),
        ]
        summary = f"Run dynrep with {_setting(chosen)}."
        if site := self._site_that_does_as_well(chosen):
            move = f"Move your data to {site}{self._within_rules} if you can"
            summary = f"{move}, and else run dynrep with {_setting(chosen)}."
        elif self._tiering_saves_more(chosen):
            summary = f"Turn on your store's own tiering first, then weigh dynrep with {_setting(chosen)}."
        return Recommendation(Course.RUN, chosen.policy, summary, reasons)

    def _costs(self, saving: Saving) -> str:
        return f"{saving.policy} costs {saving.text()} than {self._instead}"

    def _monthly(self, saving: Saving) -> float:
        return saving.amount * MONTH_SECONDS / self._seconds if self._seconds else 0.0

    def _cautions(self, chosen: Saving) -> list[str]:
        return [
            *self._on_tiering(chosen),
            *self._on_moving_by_hand(chosen),
            *self._on_caches(chosen),
            *self._on_policy(chosen),
        ]

    def _site_that_does_as_well(self, saving: Saving) -> str | None:
        """Where keeping everything costs less than any baseline, and leaves the policy no clear saving."""
        bills = self._result.one_site_bills
        if not bills or self._terms.pins_all:
            return None
        site = min(bills, key=bills.__getitem__)
        beats_baselines = _is_clear(replace(saving, bill=bills[site]))
        if beats_baselines and not _is_clear(replace(saving, baseline_bill=bills[site])):
            return site
        return None

    def _on_moving_by_hand(self, saving: Saving) -> list[str]:
        site = self._site_that_does_as_well(saving)
        if site is None:
            return []
        bill = self._result.one_site_bills[site]
        against_it = replace(saving, baseline_bill=bill)
        return [
            f"Moving each object to {site} once{self._within_rules}, which no baseline tries, costs"
            f" {money(bill)} without dynrep."
            f" {saving.policy} costs {against_it.text()} {against_it.link()} that."
        ]

    def _on_policy(self, chosen: Saving) -> list[str]:
        """Why this policy, if the table shows a cheaper or a safer one."""
        limit = f"within {100 * self._terms.max_overspend:g}% of home's cost"
        safe = self._savings.get(SAFE_POLICY)
        if safe is None:
            return [f"Also try --policy {SAFE_POLICY}, which alone is proven to stay {limit}."]
        if chosen is not safe:
            return [f"Only {SAFE_POLICY} is proven to stay {limit}, but here it costs {safe.text()}."]
        if self._best.text() != safe.text():
            cheaper = f"{self._best.policy} did better on this trace"
            return [f"{cheaper}, but only {SAFE_POLICY} is proven to stay {limit}."]
        return []

    def _on_caches(self, chosen: Saving) -> list[str]:
        """The baselines are charged second transfers too, which a cache in the readers' path avoids."""
        if not self._terms.served_remotely:
            return []
        saving = Saving(chosen.policy, self._baseline, chosen.bill, self._baseline_in_path())
        if _is_clear(saving):
            return []
        return [
            "A cache that clients read through makes no second transfers, and against that it costs"
            f" {saving.text()}, unless clients read through the agents too."
        ]

    def _on_reading_through_agents(self) -> list[str]:
        """Whether dynrep would pay if neither it nor a baseline made second transfers."""
        if not self._terms.served_remotely:
            return []
        ledgers = self._result.ledgers
        policy = SAFE_POLICY if SAFE_POLICY in self._savings else self._best.policy
        bill = self._result.spent(policy) - ledgers[policy].second_transfer
        if not _is_clear(Saving(policy, self._baseline, bill, self._baseline_in_path())):
            return []
        return [f"{policy} may pay if clients read through the agents, which avoids second transfers."]

    def _on_rules(self) -> list[str]:
        if not self._has_rules:
            return []
        return ["Something else must then keep the placement rules, such as your stores' own replication."]

    def _on_trash(self) -> list[str]:
        without_trash = replace(self._best, bill=self._best.bill - self._result.trash)
        if not _is_clear(without_trash):
            return []
        return [f"With trash_seconds = 0, {without_trash.policy} costs {without_trash.text()}."]

    def _baseline_in_path(self) -> float:
        """The cheapest baseline's bill if none made second transfers."""
        ledgers = self._result.ledgers
        return min(ledger.total for name, ledger in ledgers.items() if name not in self._savings)

    def _idle_share(self) -> float:
        """Every baseline keeps each object's first copy, and so pays for all idle storage."""
        bill = self._best.baseline_bill
        return self._result.idle.storage / bill if bill else 0.0

    def _tiering_saves_more(self, saving: Saving) -> bool:
        return self._idle_share() > 0.5 and self._result.idle.tiering_saves > max(saving.amount, 0.0)

    def _on_tiering(self, saving: Saving) -> list[str]:
        if self._idle_share() <= 0.5:
            return []
        idle = f"Storing data that was not read for 30 days is {self._idle_share():.0%} of the bill"
        saves = self._result.idle.tiering_saves / saving.baseline_bill
        estimate = f"about {saves:.0%} at the discounts of S3 Intelligent-Tiering"
        if saves < 0.005:
            return [f"{idle}, but the objects are too small for the store's own tiering to save much."]
        if self._tiering_saves_more(saving):
            return [f"{idle}, so the store's own tiering will save more than dynrep: {estimate}."]
        return [f"{idle}, so compare the store's own tiering, which saves {estimate}."]


def _is_clear(saving: Saving) -> bool:
    return saving.share is not None and saving.share >= MIN_SHARE


def _setting(saving: Saving) -> str:
    return f'policy = "{saving.policy}"'
