"""How much of the bill is for storing data that nobody reads, and what a store's tiering would take off it.

dynrep chooses sites, never storage classes. Where idle data is most of the bill, a colder class saves more
than any placement, and a replay must say so. Every version is priced at the sites where `home` keeps it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from policies.events import Event
from policies.lifecycle import Verdict
from policies.rules import Rule
from policies.terms import DAY_SECONDS, Terms

# S3 Intelligent-Tiering in us-east-1 stands for all stores. A GB-month costs $0.023, then $0.0125 after
# 30 days without a read, and $0.004 after 90.
IDLE_SECONDS = 30 * DAY_SECONDS
COLD_SECONDS = 90 * DAY_SECONDS
IDLE_DISCOUNT = 1 - 0.0125 / 0.023
COLD_DISCOUNT = 1 - 0.004 / 0.023
MIN_TIERED_BYTES = 2**20  # on smaller objects, the fee for monitoring each takes much of the gain


@dataclass(frozen=True)
class IdleCost:
    storage: float = 0.0  # from 30 days after an object's latest read or write, until its next
    tiering_saves: float = 0.0

    def __add__(self, other: "IdleCost") -> "IdleCost":
        return IdleCost(self.storage + other.storage, self.tiering_saves + other.tiering_saves)


@dataclass(slots=True)
class _StoredVersion:
    size_bytes: int
    cost_per_second: float
    used_at: float

    def idle_cost(self, now: float) -> IdleCost:
        unused_seconds = now - self.used_at
        idle = self.cost_per_second * max(unused_seconds - IDLE_SECONDS, 0.0)
        if self.size_bytes < MIN_TIERED_BYTES:
            return IdleCost(idle)
        cold = self.cost_per_second * max(unused_seconds - COLD_SECONDS, 0.0)
        return IdleCost(idle, (idle - cold) * IDLE_DISCOUNT + cold * COLD_DISCOUNT)


class IdleStorage:
    """Follows the latest use of each live version. The caller numbers the objects."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._versions: dict[int, _StoredVersion] = {}
        self._home_rate = cache(self._add_up_rates)
        self._past = IdleCost()  # of the idle spells that have ended

    def feed(self, judged: Iterable[tuple[int, Verdict, Event, float]]) -> None:
        """Takes each event with its object's number, its verdict and its effective time."""
        versions = self._versions
        for number, verdict, event, now in judged:
            if verdict == "read":
                version = versions[number]
                if now - version.used_at > IDLE_SECONDS:
                    self._past += version.idle_cost(now)
                version.used_at = now
            elif verdict in ("first_read", "write", "delete"):
                self._replace(number, verdict, event, now)

    def cost(self, horizon: float) -> IdleCost:
        idle = (version for version in self._versions.values() if horizon - version.used_at > IDLE_SECONDS)
        return sum((version.idle_cost(horizon) for version in idle), self._past)

    def _replace(self, number: int, verdict: Verdict, event: Event, now: float) -> None:
        ended = self._versions.pop(number, None)
        if ended is not None:
            self._past += ended.idle_cost(now)
        if verdict != "delete":
            home = event.site if verdict == "write" else self._terms.first_seen_at(event)
            rate = self._home_rate(self._terms.rule_for(event.object), home)
            self._versions[number] = _StoredVersion(event.size, rate * event.size, now)

    def _add_up_rates(self, rule: Rule | None, birth_site: str) -> float:
        prices = self._terms.prices
        sites = [birth_site] if rule is None else rule.home(prices, birth_site)
        return sum(prices.rate[site] for site in sites)
