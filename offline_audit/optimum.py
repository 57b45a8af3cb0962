"""The least that a version's reads could have cost, for every prefix of them.

The optimum has the same choices as a policy. A site may read remotely and pay for the bytes that it takes, or
get a copy and pay for the whole object and its PUT. A move that no reader caused also pays the source's GET.

One of three methods does the work, chosen by the prices:

- `Stream` is exact if no transfer's price or fee depends on its source;
- `SetSearch` is exact at any prices, for up to `MAX_SITES` sites;
- `LowerBound` takes the rest.

Each leaves in the version's `Frontier` the least cost of ending with a copy at each site. The cost at any
later time follows from that, since with no further read one copy is enough.

The optimum obeys the placement rules. Each rule has a method of its own: `RuledSetSearch` if it allows up to
`MAX_SITES` sites, and else `DutySearch`. These leave the least cost of ending with each smallest set of
holders that the rule accepts.
"""

import struct
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from math import inf
from typing import Protocol

from offline_audit.duty_search import DutySearch
from offline_audit.frontier import Frontier, Ruled
from offline_audit.holder_sets import MAX_SITES
from offline_audit.lower_bound import LowerBound
from offline_audit.packing import pack, unpack
from offline_audit.set_search import RuledSetSearch, SetSearch
from offline_audit.steps import MAX_WIDTH, PlainReads, Steps
from offline_audit.stream import Stream, ignores_sources
from policies.base import Policy
from policies.events import Event
from policies.lifecycle import Verdict
from policies.rules import Rule
from policies.terms import Terms

__all__ = ["MAX_SITES", "Frontier", "Optimum", "inherited_allowance"]

_pack_one = struct.Struct("<d").pack
_NEVER = _pack_one(-inf)


class Method(Protocol):
    """A way to find the optimum. It leaves a frontier's `at` and `last` to its caller."""

    min_width: int  # the fewest versions for which `run` is faster than `read`

    def read(self, frontier: Frontier, reads: PlainReads) -> None: ...

    def run(self, steps: Steps) -> None: ...


class Optimum:
    """Prices versions one read at a time. `exact` is False when some costs are only a lower bound.

    It holds no object: the caller keeps each one's `Frontier` and passes its events in order of time.
    """

    def __init__(self, terms: Terms) -> None:
        prices = terms.prices
        self._terms = terms
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = list(prices.rate.values())
        self._stream = Stream(prices)
        self._method: Stream | SetSearch | LowerBound
        if ignores_sources(prices):
            self._method = self._stream
        elif len(prices.sites) <= MAX_SITES:
            self._method = SetSearch(prices)
        else:
            self._method = LowerBound(prices)
        self._rules = {rule.prefix: rule for rule in terms.rules}
        self._ruled_methods: dict[Rule, RuledSetSearch | DutySearch] = {}
        self._by_prefix_and_pin: dict[tuple[str, str], RuledSetSearch | DutySearch] = {}

    @cached_property
    def exact(self) -> bool:
        has_unruled_objects = "" not in self._rules
        if has_unruled_objects and not self.is_exact_under(None):
            return False
        return all(map(self.is_exact_under, self._terms.rules))

    def is_exact_under(self, rule: Rule | None) -> bool:
        if rule is None:
            return not isinstance(self._method, LowerBound)
        return self._ruled_method(rule.prefix, "").exact

    def apply(
        self, frontier: Frontier | None, verdict: Verdict, event: Event, now: float
    ) -> tuple[Frontier | None, float]:
        """Apply a judged event. Returns the live version's state and the final cost of one that it ended."""
        if verdict == "write" or verdict == "delete":
            ended = 0.0 if frontier is None else self.cost(frontier, now)
            born = self.birth(event.site, event.size, now, event.object) if verdict == "write" else None
            return born, ended
        if verdict == "first_read":
            frontier = self.birth(self._terms.first_seen_at(event), event.size, now, event.object)
        if frontier is not None and (verdict == "read" or verdict == "first_read"):
            self.read(frontier, event.site, now, event.sent)
        return frontier, 0.0

    def birth(self, site: str, size_bytes: int, now: float, name: str = "") -> Frontier:
        first = site
        rule = self._terms.rule_for(name) if self._rules else None
        if rule is not None and site not in rule.sites and self._terms.pins(name):
            first = rule.home(self._terms.prices, site)[0]
        index = self._index[site]
        last = _NEVER * index + _pack_one(now) + _NEVER * (len(self._rates) - index - 1)
        frontier = Frontier(size_bytes, now, 0.0, b"", last, first, self._terms.pins(name))
        return self._start(frontier, rule, (index,))

    def inherit(
        self,
        name: str,
        size_bytes: int,
        now: float,
        first: str,
        holders: Collection[str] | None = None,
        *,
        may_drop_first: bool = False,
    ) -> Frontier:
        """Start a version that exists already at a new baseline, with its copies given for nothing.

        `first` is `Copies.first`. `holders` are its sites before `Placer.inherit`; if they are unknown,
        every site is taken to have a copy. Add `inherited_allowance` for the same holders.
        `may_drop_first` frees the version from `keep_origin`.
        """
        given = set(self._index.values()) if holders is None else {self._index[site] for site in holders}
        pinned = self._terms.pins(name) and not may_drop_first
        if pinned:
            given.add(self._index[first])
        last = pack([now if site in given else -inf for site in self._index.values()])
        frontier = Frontier(size_bytes, now, 0.0, b"", last, first, pinned)
        return self._start(frontier, self._terms.rule_for(name), tuple(sorted(given)))

    def _start(self, frontier: Frontier, rule: Rule | None, given: tuple[int, ...]) -> Frontier:
        if rule is not None:
            frontier.ruled = Ruled(rule.prefix, list(given))
            return frontier
        kept = (self._index[frontier.first],) if frontier.pinned else given
        frontier.packed_held = _free_at(kept, len(self._rates))
        self._method.start(frontier, given)
        return frontier

    def read(self, frontier: Frontier, site: str, now: float, sent_bytes: int | None = None) -> None:
        """`site` read so many bytes, or by default the whole object."""
        size = frontier.size
        reader = self._index[site]
        if size:  # an empty object is free to store, and free to read from anywhere
            share = 1.0 if sent_bytes is None else min(sent_bytes / size, 1.0)
            self.method_of(frontier).read(frontier, [(reader, now - frontier.at, share)])
        last = frontier.last
        frontier.at = last[reader] = now
        frontier.packed_last = pack(last)

    def method_of(self, frontier: Frontier) -> Method:
        """A stored version that began under the plain lower bound, which is `Stream`, stays with it."""
        if frontier.ruled is not None:
            return self._ruled_method(frontier.ruled.prefix, frontier.first if frontier.pinned else "")
        return self._stream if frontier.sets is None and frontier.levels is None else self._method

    def price_unread(self, frontiers: Iterable[Frontier]) -> None:
        """Price the first copies of versions under rules. `cost` and `trend` would do it one at a time."""
        if not self._rules:
            return
        unpriced = defaultdict(list)
        for frontier in frontiers:
            if frontier.ruled is not None and not frontier.packed_held:
                pinned_at = frontier.first if frontier.pinned else ""
                unpriced[self._ruled_method(frontier.ruled.prefix, pinned_at)].append(frontier)
        for method, versions in unpriced.items():
            for first in range(0, len(versions), MAX_WIDTH):
                method.price_unread(versions[first : first + MAX_WIDTH])

    def cost(self, frontier: Frontier, now: float) -> float:
        """The least that this version could have cost from its birth to `now`."""
        rates = self._rates_of(frontier)
        if not frontier.size:
            return self._cost_of_empty(frontier)
        elapsed = now - frontier.at
        least = min([cost + rate * elapsed for cost, rate in zip(frontier.held, rates, strict=True)])
        return frontier.size * (frontier.base + least)

    def trend(self, frontier: Frontier, now: float) -> tuple[float, float, float]:
        """The cost at `now`, its growth per second, and until when that holds if no read comes."""
        rates = self._rates_of(frontier)
        size = frontier.size
        if not size:
            return self._cost_of_empty(frontier), 0.0, inf
        elapsed = now - frontier.at
        lines = [(cost + rate * elapsed, rate) for cost, rate in zip(frontier.held, rates, strict=True)]
        least, slope = min(lines)
        bend = min(((cost - least) / (slope - rate) for cost, rate in lines if rate < slope), default=inf)
        return size * (frontier.base + least), size * slope, now + bend

    def _rates_of(self, frontier: Frontier) -> list[float]:
        """The storage rate that goes with each entry of `held`, which this completes."""
        if frontier.ruled is None:
            return self._rates
        if not frontier.packed_held:
            self.price_unread([frontier])
        return unpack(frontier.ruled.rates)

    def _ruled_method(self, prefix: str, pinned_at: str) -> RuledSetSearch | DutySearch:
        """The copy that `keep_origin` keeps is one more pin."""
        method = self._by_prefix_and_pin.get((prefix, pinned_at))
        if method is None:
            rule = self._rules[prefix]
            pin = tuple(site for site in rule.sites if site in rule.pin or site == pinned_at)
            rule = replace(rule, prefix="", pin=pin)  # alike rules share a method, and so their steps
            if rule not in self._ruled_methods:
                search = RuledSetSearch if len(rule.sites) <= MAX_SITES else DutySearch
                self._ruled_methods[rule] = search(self._terms.prices, rule)
            method = self._by_prefix_and_pin[prefix, pinned_at] = self._ruled_methods[rule]
        return method

    def _cost_of_empty(self, frontier: Frontier) -> float:
        """Only fees: for the copies that a rule needs, or from when remote reads were charged them."""
        return frontier.base + min(frontier.held) if self._terms.prices.has_fees else 0.0


@lru_cache(maxsize=1024)
def _free_at(sites: tuple[int, ...], count: int) -> bytes:
    return pack([0.0 if site in sites else inf for site in range(count)])


def inherited_allowance(policy: Policy, size_bytes: int, holders: Collection[str] | None = None) -> float:
    """What a version started by `Optimum.inherit` may cost beyond the bound, in place of `allowance`.

    The policy acts as if one of k copies had been born and the others fetched, which the optimum would have
    paid for with k - 1 transfers. `keep_origin` may have to fetch the first copy back, which is one more.
    """
    prices = policy.prices
    bound = policy.bound_for(policy.terms.origin)
    if bound is None:
        return 0.0
    copies = len(prices.sites)
    if holders is not None:
        copies = min(copies, len(holders) + bool(policy.terms.keep_origin))
    own = max(policy.allowance(site, size_bytes) for site in prices.sites)
    return own + bound * (copies - 1) * prices.dearest_transfer(size_bytes)
