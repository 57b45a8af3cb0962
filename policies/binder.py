"""Holds any policy to an object's placement rule. It decides which copies are dropped, so it is kept apart.

The policy never sees the real copies of such an object. It is shown its own wishes, exactly as it left them,
and so it works as it would with no rule. After each call, `grant` derives the real copies from the wishes:

- A wish at an allowed site is met, and each pin has a copy.
- If too few of those count, copies that the policy gave up are held back, the cheapest first. Only then are
  new ones added. Either kind goes as soon as the wishes make it needless.
- A policy has to keep its last copy. Once that has expired, the object is idle, and the wish is met only if
  the rule needs that copy too.
- A copy that was held back moves to a cheaper site once staying has cost as much extra as the move.

The new set meets the rule by construction. A copy is dropped only when the others meet the rule without it,
or after every new copy has been made, so there are never too few on the way.
"""

from collections.abc import Collection
from functools import lru_cache
from math import inf

from policies.base import Policy
from policies.copies import Binding, Copies, PolicyError
from policies.rules import Rule
from policies.terms import Terms

MIN_STAY_SECONDS = 1.0  # even a free move waits, so that it cannot undo a drop of the same instant


class Binder:
    """Changes the real copies and lists the changes among their `moves`, for the placer to book."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._prices = terms.prices
        self._rank = terms.prices.expiry_rank
        self._homes = [
            {site: rule.home(terms.prices, site) for site in terms.prices.sites} for rule in terms.rules
        ]
        self._standbys = lru_cache(maxsize=4096)(self._find_standbys)

    def bind(self, name: str, copies: Copies, policy: Policy) -> Binding | None:
        """Put a new or inherited version under its rule, if it has one. The policy wishes what it has."""
        rule = self._terms.rule_for(name)
        if rule is None:
            return None
        index = self._terms.rules.index(rule)
        binding = Binding(index, self._homes[index][copies.first], dict(copies.until))
        if copies.pinned and copies.first not in rule.sites:
            reusable = [] if policy.keeps_home else [site for site in copies.until if site in rule.sites]
            copies.first = max(reusable, key=self._rank.__getitem__, default=binding.home[0])
        return binding

    def grant(
        self,
        copies: Copies,
        binding: Binding,
        wished: Copies,
        now: float,
        reader: str | None = None,
        next_holder: str | None = None,
    ) -> None:
        """Meet the wishes as far as the rule allows.

        `next_holder` is about to get a copy, and so is the first choice if the rule has to add one.
        """
        rule = self._terms.rules[binding.rule]
        wishes = binding.wishes = wished.until
        reasons = self._new_copies(wished, reader)
        wanted = [site for site in wishes if site in rule.sites and (site in copies.until or site in reasons)]
        is_idle = binding.idle_at <= now and len(wishes) == 1 and not copies.pinned
        goal = [] if is_idle else wanted
        goal = goal + [site for site in rule.pin if site not in goal]
        if (missing := rule.min_copies - rule.count(goal)) > 0:
            by_price = sorted(copies.until, key=self._rank.__getitem__, reverse=True)
            standbys = self._standbys(binding.rule, frozenset(copies.until))
            choices = dict.fromkeys([*wanted, *by_price, next_holder or "", *standbys])
            goal += [site for site in choices if site in rule.counted and site not in goal][:missing]

        self._reach(copies, goal, rule, wished, reasons, "expired" if reader is None else "handed_over")
        until = copies.until
        given_up = [site for site, _, sources in wished.moves if sources is None]
        for site in until:
            if site in rule.pin:
                until[site] = inf
            elif site in wishes:
                until[site] = wishes[site]
            elif site in given_up:
                until[site] = now + self._stay_seconds(copies, rule, site)
        _set_due(copies, binding, now)

    def grant_read(
        self, copies: Copies, binding: Binding, wished: Copies, reader: str, idle_at: float, now: float
    ) -> None:
        """As `grant`, with a short cut for the many reads that change nothing but expiries."""
        rule = self._terms.rules[binding.rule]
        until = copies.until
        wishes = wished.until
        is_idle = binding.idle_at <= now or idle_at <= now  # before this read, or after it
        binding.idle_at = idle_at
        if is_idle or wished.moves or (reader not in until and reader in wishes and reader in rule.sites):
            self.grant(copies, binding, wished, now, reader)
            return
        binding.wishes = wishes
        for site in wishes:
            if site in until and site not in rule.pin:
                until[site] = wishes[site]
        if wished.due < copies.due:
            copies.due = wished.due
        if idle_at < copies.due:
            copies.due = idle_at

    def relocate(self, copies: Copies, binding: Binding, now: float) -> None:
        """Move each copy that was held back, and whose stay has ended, to a cheaper site."""
        rule = self._terms.rules[binding.rule]
        for site, until in list(copies.until.items()):
            if until <= now and site not in binding.wishes:
                copies.until[site] = inf
                if (cheaper := self._cheaper_site(copies, rule, site)) is not None:
                    copies.keep(cheaper, inf, "min_copies")
                    copies.drop(site, "relocated")
                _set_due(copies, binding, now)

    def _new_copies(self, wished: Copies, reader: str | None) -> dict[str, str]:
        """The sites for which the policy has just asked, with its reasons.

        An older wish that was not met gets a transfer only when its site reads, however often it is renewed.
        """
        reasons = {site: reason for site, reason, sources in wished.moves if sources is not None}
        for site in reasons:
            if site not in self._rank:
                raise PolicyError(f"policy {self._terms.policy} put a copy at {site!r}, which is not a site")
        if reader is not None and reader in wished.until:
            reasons.setdefault(reader, "miss")
        return reasons

    def _reach(
        self,
        copies: Copies,
        goal: list[str],
        rule: Rule,
        wished: Copies,
        reasons: dict[str, str],
        surplus_reason: str,
    ) -> None:
        """Make and drop copies until they are `goal`, in the policy's own order as far as that is safe."""
        until = copies.until
        drop_reasons = {}
        for site, reason, sources in wished.moves:
            if sources is not None:
                if site in goal and site not in until:
                    copies.keep(site, inf, reason)
            elif site in until and site not in goal:
                drop_reasons[site] = reason
                if site in rule.sites and not rule.breaches(until.keys() - {site}):
                    copies.drop(site, reason)
        for site in goal:
            if site not in until:
                copies.keep(site, inf, reasons.get(site) or rule.reason_for(site, until))
        for site in [site for site in until if site not in goal]:
            copies.drop(site, drop_reasons.get(site, surplus_reason) if site in rule.sites else "sites")

    def _find_standbys(self, rule: int, holders: frozenset[str]) -> list[str]:
        return self._terms.rules[rule].standbys(self._prices, holders)

    def _stay_seconds(self, copies: Copies, rule: Rule, site: str) -> float:
        cheaper = self._cheaper_site(copies, rule, site)
        if cheaper is None:
            return inf
        prices = self._prices
        move = min(prices.transfer_cost(source, cheaper, copies.size) for source in copies.until)
        extra_rate = (prices.rate[site] - prices.rate[cheaper]) * copies.size
        return max(MIN_STAY_SECONDS, move / extra_rate) if extra_rate else inf

    def _cheaper_site(self, copies: Copies, rule: Rule, site: str) -> str | None:
        rate = self._prices.rate
        cheaper = [other for other in rule.counted if other not in copies.until and rate[other] < rate[site]]
        return max(cheaper, key=self._rank.__getitem__, default=None)

    def replacements(self, rule: Rule, holders: Collection[str], removed: Collection[str]) -> list[str]:
        """The sites that must get a copy before those at `removed` go, as far as these prices know them."""
        known = self._rank
        within = Rule(
            rule.prefix,
            rule.sites,
            tuple(site for site in rule.counted if site in known),
            tuple(site for site in rule.pin if site in known),
            rule.min_copies,
        )
        return within.additions(self._prices, holders, removed)


def _set_due(copies: Copies, binding: Binding, now: float) -> None:
    idle_at = binding.idle_at if binding.idle_at > now else inf
    copies.due = min(*copies.until.values(), *binding.wishes.values(), idle_at)
