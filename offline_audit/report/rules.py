"""The table of what each placement rule costs, which the terminal and the page both show."""

import json

from offline_audit.comparison import Result
from offline_audit.report.figures import money
from offline_audit.report.savings import Saving
from offline_audit.rule_costs import RuleCost
from policies.rules import Rule
from policies.terms import Terms

RULE_HEADINGS = ("prefix", "rule", "objects", "with it", "without it", "it adds", "so they cost")


def rule_rows(result: Result, terms: Terms) -> list[list[str]]:
    """The first cell of each row is the user's own text."""
    bills = [bill for cost in result.rule_costs for bill in (cost.bill, cost.bill_without) if bill]
    scale = min(bills, default=0.0)
    return [
        [
            json.dumps(cost.rule.prefix, ensure_ascii=False),  # quoted, so that an empty one shows
            _rule_words(cost.rule, terms),
            f"{cost.objects:,}",
            *(
                money(amount, scale)
                for amount in (cost.bill, cost.bill_without, cost.bill - cost.bill_without)
            ),
            _change_text(cost),
        ]
        for cost in result.rule_costs
    ]


def rules_title(result: Result) -> str:
    return f"What each rule costs, under {result.rule_costs[0].policy}"


def rules_key(result: Result) -> str:
    words = (
        "Each rule's objects are replayed on their own. Without it, they fall under the rule with the next"
        " shorter prefix that matches, or else keep one copy anywhere."
    )
    if any(not cost.rule.prefix for cost in result.rule_costs):
        words += ' The prefix "" stands for all other objects, and has the top-level min_copies.'
    return words


def _rule_words(rule: Rule, terms: Terms) -> str:
    words = ["1 copy" if rule.min_copies == 1 else f"{rule.min_copies} copies"]
    if len(rule.sites) < len(terms.prices.sites):
        words.append(f"only at {', '.join(rule.sites)}")
    if rule.pin:
        words.append(f"pinned at {', '.join(rule.pin)}")
    if uncounted := [site for site in rule.sites if site not in rule.counted]:
        words.append(f"not counting {', '.join(uncounted)}")
    return "; ".join(words)


def _change_text(cost: RuleCost) -> str:
    return Saving(cost.policy, cost.policy, cost.bill, cost.bill_without).text() if cost.objects else "-"
