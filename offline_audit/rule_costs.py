"""What each placement rule costs under one policy.

A rule's objects are replayed on their own twice: under the rule, and under the one that would bind them if it
were taken out of the config. A policy that learns across objects thus sees the same ones both times, and the
difference is the rule's alone.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from offline_audit.own_requests import OwnRequests
from policies.copies import Copies
from policies.events import Event
from policies.ledger import Ledger
from policies.lifecycle import Verdict
from policies.placer import Placer
from policies.rules import Rule, find_rule
from policies.terms import Terms

_Judged = tuple[int, Verdict, Event, float]


@dataclass(frozen=True)
class RuleCost:
    """The bills include second transfers and own requests, but not the trash."""

    rule: Rule
    fallback: Rule | None  # binds these objects without `rule`
    policy: str
    objects: int = 0
    bill: float = 0.0
    bill_without: float = 0.0

    def __add__(self, other: "RuleCost") -> "RuleCost":
        return replace(
            self,
            objects=self.objects + other.objects,
            bill=self.bill + other.bill,
            bill_without=self.bill_without + other.bill_without,
        )


class _Run:
    """The policy on some objects, all under one rule or none."""

    def __init__(self, terms: Terms, rule: Rule | None, own_requests: bool) -> None:
        terms = replace(terms, rules=() if rule is None else (rule,))
        self._own_requests = OwnRequests(terms)
        self._placer = Placer(terms, Ledger(), self._own_requests.add if own_requests else None)
        self.copies: dict[str, Copies | None] = {}

    def feed(self, judged: Iterable[_Judged]) -> None:
        copies = self.copies
        apply = self._placer.apply
        for _, verdict, event, now in judged:
            copies[event.object] = apply(copies.get(event.object), verdict, event, now)

    def bill(self, horizon: float) -> float:
        for name, copies in self.copies.items():
            if copies is not None and copies.due < horizon:
                self._placer.expire(name, copies, horizon)
        ledger = self._placer.ledger
        ledger.accrue(self._placer.prices, horizon)
        return ledger.total + ledger.second_transfer + self._own_requests.fees


class RuleCosts:
    """Prices the rules of `terms` under its policy. The caller numbers the objects."""

    def __init__(self, terms: Terms, own_requests: bool) -> None:
        self._terms = terms
        self._own_requests = own_requests
        self._rule_of: dict[int, Rule | None] = {}  # by object
        self._runs: dict[str, list[_Run]] = {}  # without and with the rule, for each prefix that has objects
        self._binds_all = [rule.prefix for rule in terms.rules] == [""]

    def feed(self, judged: Iterable[_Judged]) -> None:
        """Takes each event with its object's number, its verdict and its effective time."""
        rule_of = self._rule_of
        by_prefix = defaultdict(list)
        for entry in judged:
            number, _, event, _ = entry
            if number not in rule_of:
                rule_of[number] = self._note_object(event.object)
            if (rule := rule_of[number]) is not None:
                by_prefix[rule.prefix].append(entry)
        for prefix, entries in by_prefix.items():
            for run in self._runs[prefix]:
                run.feed(entries)

    def costs(self, horizon: float, whole_bill: float) -> list[RuleCost]:
        """One for each rule, in order of the prefixes. `whole_bill` is the policy's for all objects."""
        costs = []
        for rule in sorted(self._terms.rules, key=lambda rule: rule.prefix):
            cost = RuleCost(rule, self._fallback(rule), self._terms.policy)
            if runs := self._runs.get(rule.prefix):
                bill = whole_bill if self._binds_all else runs[1].bill(horizon)
                cost = replace(
                    cost, objects=len(runs[0].copies), bill=bill, bill_without=runs[0].bill(horizon)
                )
            costs.append(cost)
        return costs

    def _note_object(self, name: str) -> Rule | None:
        rule = self._terms.rule_for(name)
        if rule is not None and rule.prefix not in self._runs:
            runs = self._runs[rule.prefix] = [_Run(self._terms, self._fallback(rule), self._own_requests)]
            if not self._binds_all:  # or this would repeat the caller's own run
                runs.append(_Run(self._terms, rule, self._own_requests))
        return rule

    def _fallback(self, rule: Rule) -> Rule | None:
        return find_rule((other for other in self._terms.rules if other is not rule), rule.prefix)
