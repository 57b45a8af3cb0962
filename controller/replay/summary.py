"""Prints a replay's outcome, for a program or for a person.

The text leads with the saving against the cheapest baseline. The table of costs follows, then what the
figures rest on, and last the recommendation.
"""

import json
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

from controller.sources.files.tally import Tally
from controller.tables import printable, table_text
from offline_audit.comparison import Result
from offline_audit.report.advice import Recommendation, recommend
from offline_audit.report.costs import cost_table
from offline_audit.report.doubts import MIN_DOUBTFUL_SHARE, doubts_on, doubts_text
from offline_audit.report.figures import count_text, money, span_text, time_text
from offline_audit.report.notes import notes_on, zuo_bound
from offline_audit.report.rules import RULE_HEADINGS, rule_rows, rules_key, rules_title
from offline_audit.report.savings import (
    Saving,
    baseline_words,
    baselines_by_bill,
    cheapest_baseline,
    featured_policies,
)
from offline_audit.rule_costs import RuleCost
from policies.registry import BASELINES
from policies.terms import Terms

WIDTH = 100


@dataclass(frozen=True)
class Replayed:
    """What one replay found."""

    result: Result
    terms: Terms
    start: float  # the time of the first event
    tally: Tally

    def notes(self) -> list[str]:
        return notes_on(self.result, self.terms, self.start, self.tally.notes())

    def doubts(self) -> list[str]:
        from_input = self.tally.doubts(more_than=MIN_DOUBTFUL_SHARE * self.result.events)
        return doubts_on(self.result, self.start, from_input)

    def recommendation(self) -> Recommendation | None:
        return recommend(self.result, self.terms, self.start, self.doubts())


def as_json(replayed: Replayed) -> str:
    result = replayed.result
    tally = replayed.tally
    advice = replayed.recommendation()
    recommendation = None
    if advice is not None:
        recommendation = {"course": advice.course, "policy": advice.policy, "text": advice.text}
    return json.dumps(
        {
            "events": result.events,
            "objects": result.objects,
            "rejected": tally.rejected,
            "ignored": tally.ignored,
            "ignored_by_cause": {
                cause.name.lower(): count for cause, count in tally.ignored_by_cause.items()
            },
            "guessed_sites": tally.guessed_sites + tally.reads_placed_at_store,
            "other_sizes": result.other_sizes,
            "horizon": result.horizon,
            "optimum": result.optimum,
            "optimum_exact": result.exact,
            "bound": zuo_bound(replayed.terms, result),
            "policies": {policy: _policy_json(replayed, policy) for policy in result.ledgers},
            "rules": [_rule_json(cost) for cost in result.rule_costs],
            "cheapest_baseline": cheapest_baseline(result),
            "recommendation": recommendation,
            "doubts": replayed.doubts(),
            "notes": replayed.notes(),
        }
    )


def _policy_json(replayed: Replayed, policy: str) -> dict[str, float | None]:
    result = replayed.result
    ledger = result.ledgers[policy]
    costs = {
        "storage": ledger.storage,
        "transfer": ledger.transfer,
        "total": ledger.total,
        "ratio": result.ratio(policy),
    }
    if replayed.terms.served_remotely:
        costs["second_transfer"] = ledger.second_transfer
    if policy in result.own_requests:
        costs["own_requests"] = result.own_requests[policy]
    if result.trash and policy not in BASELINES:
        costs["trash"] = result.trash
    if (baseline := cheapest_baseline(result)) is not None:
        costs["bill"] = result.spent(policy)
        costs["saving"] = result.saving(policy, baseline)
    return costs


def _rule_json(cost: RuleCost) -> dict[str, object]:
    rule = cost.rule
    return {
        "prefix": rule.prefix,
        "min_copies": rule.min_copies,
        "sites": rule.sites,
        "pin": rule.pin,
        "objects": cost.objects,
        "policy": cost.policy,
        "bill": cost.bill,
        "bill_without": cost.bill_without,
        "fallback_prefix": None if cost.fallback is None else cost.fallback.prefix,
    }


def as_text(replayed: Replayed, each_baseline: bool = False) -> str:
    """`each_baseline` adds a table of the savings against every baseline that was priced."""
    return "\n\n".join(filter(None, _paragraphs(replayed, each_baseline)))


def _paragraphs(replayed: Replayed, each_baseline: bool) -> Iterator[str]:
    result = replayed.result
    if not result.events:
        yield "There is no event to replay, so there is nothing to compare."
        yield _bullets(replayed.notes())
        return
    yield _headline(replayed)
    yield (
        f"{count_text(result.events, 'event')} of {count_text(result.objects, 'object')} in"
        f" {span_text(result.horizon - replayed.start)}, to {time_text(result.horizon)} UTC"
    )
    costs = cost_table(result, replayed.terms)
    yield table_text([["policy", *costs.headings], *([row.name, *row.cells] for row in costs.rows)])
    if each_baseline or cheapest_baseline(result) is None:
        yield _against_each_baseline(replayed)
    else:
        yield _baseline_key(replayed.terms)
    if result.rule_costs:
        rows = [
            list(RULE_HEADINGS),
            *(list(map(printable, row)) for row in rule_rows(result, replayed.terms)),
        ]
        yield f"{rules_title(result)}:\n{table_text(rows, left=(0, 1))}"
        yield _wrapped(rules_key(result))
    yield f"What these figures rest on:\n{_bullets(replayed.notes())}"
    if (advice := replayed.recommendation()) is not None:
        yield f"Recommendation: {advice.summary}\n{_wrapped(' '.join(advice.reasons))}"


def _headline(replayed: Replayed) -> str:
    result = replayed.result
    baseline = cheapest_baseline(result)
    if baseline is None:
        return ""
    lines = []
    for policy in featured_policies(result):
        saving = Saving.of(result, policy, baseline)
        costs = f"{policy} costs {saving.text()} {saving.link()} the cheapest baseline"
        lines.append(f"{costs}: {saving.amount_text()}.")
    words = baseline_words(baseline, replayed.terms)
    bill = money(result.spent(baseline))
    lines.append(f"That baseline is {words} ({baseline}), and costs {bill}.")
    if doubts := replayed.doubts():
        lines.append(_wrapped(f"Do not trust this yet: it rests on {doubts_text(doubts)}. See below."))
    return "\n".join(lines)


def _against_each_baseline(replayed: Replayed) -> str:
    result = replayed.result
    policies = featured_policies(result) or list(result.ledgers)[:1]
    rows = [
        [
            f"{baseline_words(baseline, replayed.terms)} ({baseline})",
            *(Saving.of(result, policy, baseline).text() for policy in policies),
        ]
        for baseline in baselines_by_bill(result)
        if baseline not in policies
    ]
    if not rows:
        return ""
    return table_text([["compared with", *(f"{policy} costs" for policy in policies)], *rows])


def _baseline_key(terms: Terms) -> str:
    return _wrapped(
        "The baselines do without dynrep. home keeps one copy, which other sites read remotely. fixed also"
        f" caches a copy where it is read, with {baseline_words('fixed', terms)} from its latest read;"
        " fixed_7d, fixed_30d, fixed_90d and forever keep it longer. everywhere copies to every site."
        + (" Each obeys the placement rules, and keeps the copies that they need." if terms.rules else "")
    )


def _bullets(sentences: list[str]) -> str:
    return "\n".join(_wrapped(sentence, first="- ", later="  ") for sentence in sentences)


def _wrapped(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        printable(text),  # notes may quote names from a log
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )
