"""What it would cost to move every version to one site at its birth, and to keep no other copy.

No baseline moves data, though an engineer could. Where one site is cheap to keep data at or to leave, that
single move may save as much as any policy, and a replay must say so.

The placement rules still hold. A version keeps the further copies that its rule needs, and one that may not
be at that site stays where `home` has it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from policies.events import Event, bytes_sent
from policies.lifecycle import Verdict
from policies.rules import Rule
from policies.terms import Terms


@dataclass(slots=True, eq=False)
class _Group:
    """Sums over the versions that were born at one site, under one rule."""

    birth_site: str
    rule: Rule | None
    bytes_read: dict[str, int]  # by reader
    versions: int = 0
    size_bytes: int = 0
    ended_byte_seconds: float = 0.0
    births: dict[int, float] = field(default_factory=dict)  # the times of the live versions, by object


class OneSite:
    """Adds up bytes by group, from which each site's bill follows. The caller numbers the objects."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._groups: dict[tuple[str, str | None], _Group] = {}  # by birth site and the rule's prefix
        self._live: dict[int, tuple[_Group, int]] = {}  # each version's group and size

    def feed(self, judged: Iterable[tuple[int, Verdict, Event, float]]) -> None:
        """Takes each event with its object's number, its verdict and its effective time."""
        live = self._live
        for number, verdict, event, now in judged:
            if verdict in ("first_read", "write", "delete"):
                self._replace(number, verdict, event, now)
            if verdict in ("read", "first_read"):
                group, size_bytes = live[number]
                group.bytes_read[event.site] += bytes_sent(event, size_bytes)

    def bills(self, horizon: float) -> dict[str, float]:
        """By the site that keeps everything that it may."""
        bills = dict.fromkeys(self._terms.prices.sites, 0.0)
        for group in self._groups.values():
            live = sum(self._live[number][1] * (horizon - born) for number, born in group.births.items())
            for site in bills:
                bills[site] += self._bill(group, self._holders(group, site), group.ended_byte_seconds + live)
        return bills

    def _holders(self, group: _Group, site: str) -> list[str]:
        prices = self._terms.prices
        rule = group.rule
        if rule is None:
            return [site]
        if site not in rule.sites:
            return list(rule.home(prices, group.birth_site))
        holders = list(dict.fromkeys([site, *rule.pin]))
        is_short = rule.count(holders) < rule.min_copies
        if is_short and group.birth_site in rule.counted and group.birth_site not in holders:
            holders.append(group.birth_site)  # that copy takes no transfer
        return holders + rule.additions(prices, holders)

    def _bill(self, group: _Group, holders: list[str], byte_seconds: float) -> float:
        prices = self._terms.prices
        bill = sum(prices.rate[site] for site in holders) * byte_seconds
        sources = [group.birth_site]
        for site in holders:
            if site not in sources:
                bill += min(self._moves(group, source, site) for source in sources)
                sources.append(site)
        for reader, count in group.bytes_read.items():
            if count and reader not in holders:
                bill += prices.read_cost(prices.read_source(holders, reader), reader, count)
        return bill

    def _moves(self, group: _Group, source: str, site: str) -> float:
        prices = self._terms.prices
        fees = group.versions * prices.transfer_cost(source, site, 0)
        return fees + prices.read_cost(source, site, group.size_bytes)

    def _replace(self, number: int, verdict: Verdict, event: Event, now: float) -> None:
        if number in self._live:
            group, size_bytes = self._live.pop(number)
            group.ended_byte_seconds += size_bytes * (now - group.births.pop(number))
        if verdict == "delete":
            return
        site = event.site if verdict == "write" else self._terms.first_seen_at(event)
        rule = self._terms.rule_for(event.object)
        key = (site, None if rule is None else rule.prefix)
        if key not in self._groups:
            self._groups[key] = _Group(site, rule, dict.fromkeys(self._terms.prices.sites, 0))
        group = self._groups[key]
        group.versions += 1
        group.size_bytes += event.size
        group.births[number] = now
        self._live[number] = (group, event.size)
