"""What `home` keeps of a version, and which of those copies `frugal` may do without.

With no rule, `home` has one copy, and the anchor starts there. Under a rule it may have several. The anchor
starts at one of them, and the others are fixed: `frugal` keeps them for ever, just as `home` does.
"""

from dataclasses import dataclass

from policies.copies import Copies
from policies.prices import Prices
from policies.rules import Rule
from policies.terms import Terms


@dataclass(frozen=True, slots=True, eq=False)
class Home:
    site: str  # where the anchor starts, and where it returns
    fixed: tuple[str, ...]
    allowed: tuple[str, ...]  # the sites that may hold a copy
    anchors: frozenset[str]  # those at which the anchor meets the rule; none if it cannot move
    cheapest: str  # of `anchors`, to store at
    rate: dict[str, float]  # what a copy adds for each byte and second, which is nothing at a fixed site
    fixed_rate: float  # what the fixed copies cost together
    read_price: dict[str, float]  # what each site pays under `home`, per `unit_bytes`
    per_byte: dict[str, dict[str, float]]  # the price of a read beside the fixed copies, by anchor and reader


class Homes:
    """Holds one `Home` for each rule and birth site that is in use."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._known: dict[object, Home] = {}

    def of(self, copies: Copies) -> Home:
        binding = copies.binding
        key: object
        if binding is not None:
            key = binding.rule, binding.home, copies.first, copies.pinned
        else:
            key = (copies.first,) if copies.pinned else copies.first
        try:
            return self._known[key]
        except KeyError:
            home = self._known[key] = self._find(copies)
            return home

    def _find(self, copies: Copies) -> Home:
        prices = self._terms.prices
        if copies.binding is None:
            rule = Rule("", prices.sites, prices.sites)
            held: tuple[str, ...] = (copies.first,)
        else:
            rule = self._terms.rules[copies.binding.rule]
            held = copies.binding.home

        def burden(site: str) -> tuple[bool, float, bool]:
            is_needless = not rule.breaches(set(held) - {site})
            return is_needless, prices.rate[site], site != copies.first

        kept = (*rule.pin, copies.first) if copies.pinned else rule.pin
        movable = [site for site in held if site not in kept]
        site = max(movable, key=burden, default=held[0])
        fixed = tuple(other for other in held if other != site)
        anchors = [other for other in rule.sites if movable and not rule.breaches({*fixed, other})]
        rate = prices.rate | dict.fromkeys(fixed, 0.0)
        return Home(
            site,
            fixed,
            rule.sites,
            frozenset(anchors),
            min(anchors, key=lambda other: 0.0 if other in fixed else prices.storage[other], default=site),
            rate,
            sum(prices.rate[other] for other in fixed),
            _read_prices(prices, held),
            {
                anchor: {
                    reader: price / prices.unit_bytes
                    for reader, price in _read_prices(prices, (anchor, *fixed)).items()
                }
                for anchor in prices.sites
            }
            if fixed
            else prices.per_byte,
        )


def _read_prices(prices: Prices, holders: tuple[str, ...]) -> dict[str, float]:
    return {site: 0.0 if site in holders else prices.cheapest_read(holders, site)[1] for site in prices.sites}
