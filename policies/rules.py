"""Placement rules: where an object's copies may be, where they must be, and how many there must be."""

from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass
from typing import Literal

from policies.prices import Prices

Breach = Literal["min_copies", "sites", "pin"]

# Nobody knows how long a copy that a rule adds will stay. Its transfer is weighed against this much storage.
HORIZON_SECONDS = 365 * 86400.0


@dataclass(frozen=True)
class Rule:
    """Binds the objects whose names start with `prefix`. Stored: a new field needs a default.

    The config has checked that it can be met. Each list is in the order of the config's sites.
    """

    prefix: str
    sites: tuple[str, ...]  # the only sites that may hold a copy
    counted: tuple[str, ...]  # those of them whose copies count toward `min_copies`
    pin: tuple[str, ...] = ()  # those of them that always hold one
    min_copies: int = 1

    def count(self, holders: Iterable[str]) -> int:
        """How many of these copies count toward `min_copies`."""
        return sum(site in self.counted for site in holders)

    def breaches(self, holders: Collection[str]) -> list[Breach]:
        """The parts of the rule that an object with these copies breaks."""
        found: list[Breach] = []
        if self.count(holders) < self.min_copies:
            found.append("min_copies")
        if any(site not in self.sites for site in holders):
            found.append("sites")
        if any(site not in holders for site in self.pin):
            found.append("pin")
        return found

    def additions(self, prices: Prices, holders: Collection[str], unusable: Container[str] = ()) -> list[str]:
        """The sites that must get a copy besides `holders`: the pins, and then the cheapest that count.

        A copy at an `unusable` site neither counts nor is added, so the result may fall short of the rule.
        """
        added = [site for site in self.pin if site not in holders and site not in unusable]
        missing = self.min_copies - self.count(site for site in (*holders, *added) if site not in unusable)
        if missing <= 0:
            return added
        spare = [
            site for site in self.standbys(prices, holders) if site not in added and site not in unusable
        ]
        return added + spare[:missing]

    def home(self, prices: Prices, birth_site: str) -> tuple[str, ...]:
        """Where `home` keeps a version that was born there, in the order in which the copies are made."""
        additions = self.additions(prices, [birth_site])
        return (birth_site, *additions) if birth_site in self.sites else tuple(additions)

    def reason_for(self, site: str, holders: Iterable[str]) -> Breach:
        """The part of the rule for which a copy is added at `site`."""
        if site in self.pin:
            return "pin"
        return "min_copies" if any(holder in self.sites for holder in holders) else "sites"

    def standbys(self, prices: Prices, holders: Collection[str]) -> list[str]:
        """The counted sites with no copy, best first: the pins, and then by the cost of one more copy.

        The order does not depend on the object's size. So an agent that takes a write picks the same sites
        before the first byte as the controller does afterwards.
        """

        def order(site: str) -> tuple[bool, float, int]:
            transfer = min((prices.read_cost(source, site, 1) for source in holders), default=0.0)
            cost = transfer + prices.rate[site] * HORIZON_SECONDS
            return site not in self.pin, cost, -prices.expiry_rank[site]

        return sorted((site for site in self.counted if site not in holders), key=order)


def find_rule(rules: Iterable[Rule], name: str) -> Rule | None:
    """The rule with the longest matching prefix. `rules` must have the longest prefixes first."""
    for rule in rules:
        if name.startswith(rule.prefix):
            return rule
    return None
