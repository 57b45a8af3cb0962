"""The optimum of every prefix of one version's reads, in O(sites) time per read.

Each read at a site must cost at least its `floor`: a transfer, or storage there since the site's previous
read, whichever is less. `base` sums the floors. What is paid beyond them is for keeping some copy alive, and
`held[s]` is the least such extra if that copy is at site `s` at the latest read. A read either finds the
copy at its own site or fetches it; afterwards the copy may be taken to have been at any other site for that
site's own floor, since it could have stayed there or been sent there.

That is exact while a transfer's price does not depend on its source. Otherwise `HolderSets` takes over for a
few sites; for more, each transfer is priced as the cheapest into its site, which gives a lower bound.
"""

from collections.abc import Collection
from functools import lru_cache
from math import inf

from msgspec import Struct

from offline_audit.holder_sets import MAX_SITES, HolderSets
from policies.base import Policy
from policies.events import Event
from policies.lifecycle import Verdict
from policies.terms import Terms


class Frontier(Struct, array_like=True):
    """One version's state, with sites in the config's order. Stored: add fields at the end.

    `base` and `held` are per byte, an empty object counting as one.
    """

    size: int
    at: float  # the latest read, or the birth
    base: float
    held: list[float]
    last: list[float]  # each site's latest read
    first: str = ""  # where the version was born
    pinned: bool = False  # the copy at `first` must stay
    sets: list[float] | None = None  # the state of `HolderSets`, where that is used


class Optimum:
    """Holds no object: the caller keeps each one's `Frontier` and passes its events in order of time.

    `exact` is False when costs are only a lower bound on the optimum.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._prices = prices = terms.prices
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = list(prices.rate.values())
        self._no_rates = [0.0] * len(self._rates)
        any_source = all(len(set(inbound.values())) == 1 for inbound in prices.tariffs.values())
        self._sets = None if any_source or len(prices.sites) > MAX_SITES else HolderSets(prices)
        self.exact = any_source or self._sets is not None
        self._transfers_for = lru_cache(maxsize=4096)(self._cheapest_transfers)
        self._transfers = None if prices.has_fees else self._cheapest_transfers(1)

    def apply(
        self, frontier: Frontier | None, verdict: Verdict, event: Event, now: float
    ) -> tuple[Frontier | None, float]:
        """Apply a judged event. Returns the live version's state and the final cost of one that it ended."""
        if verdict == "write" or verdict == "delete":
            ended = 0.0 if frontier is None else self.cost(frontier, now)
            born = self.birth(event.site, event.size, now, event.object) if verdict == "write" else None
            return born, ended
        if verdict == "first_read":
            frontier = self.birth(self._terms.origin, event.size, now, event.object)
        if frontier is not None and (verdict == "read" or verdict == "first_read"):
            self.read(frontier, event.site, now)
        return frontier, 0.0

    def birth(self, site: str, size_bytes: int, now: float, name: str = "") -> Frontier:
        return self.inherit(name, size_bytes, now, site, [site])

    def inherit(
        self, name: str, size_bytes: int, now: float, first: str, holders: Collection[str] | None = None
    ) -> Frontier:
        """Start a version that exists already at a new baseline, with its copies given for nothing.

        `first` is `Copies.first`. `holders` are its sites before `Placer.inherit`; if they are unknown,
        every site is taken to have a copy. Add `inherited_allowance` for the same holders.
        """
        pinned = self._terms.pins(name)
        given = set(self._index if holders is None else holders) | ({first} if pinned else set())
        indexes = [self._index[site] for site in given]
        held = list(self._transfers or self._transfers_for(size_bytes))
        frontier = Frontier(size_bytes, now, 0.0, held, [-inf] * len(held), first, pinned)
        for index in indexes:
            held[index], frontier.last[index] = 0.0, now
        if self._sets is not None:
            self._take_sets(frontier, self._sets.start(indexes, size_bytes))
        elif pinned:
            frontier.held = [0.0 if site == first else inf for site in self._index]
        return frontier

    def read(self, frontier: Frontier, site: str, now: float) -> None:
        size, last, reader = frontier.size, frontier.last, self._index[site]
        elapsed, frontier.at = now - frontier.at, now
        if self._sets is not None and frontier.sets is not None:
            pinned = self._index[frontier.first] if frontier.pinned else None
            self._take_sets(frontier, self._sets.read(frontier.sets, size, elapsed, reader, pinned))
            return
        rates = self._rates if size else self._no_rates
        transfers = self._transfers or self._transfers_for(size)
        frontier.held = held = [c + rate * elapsed for c, rate in zip(frontier.held, rates, strict=False)]
        # Free storage at a site that never read makes `stayed` NaN, which these comparisons pass over.
        stayed, transfer = rates[reader] * (now - last[reader]), transfers[reader]
        floor = stayed if stayed < transfer else transfer
        last[reader] = now
        if frontier.pinned:  # that copy keeps the object alive, so the other sites pay only their floors
            frontier.base += 0.0 if site == frontier.first else floor
            return
        extra = min(held[reader], transfer + min(held)) - floor
        for index, cost in enumerate(held):
            if cost > extra:
                stayed, transfer = rates[index] * (now - last[index]), transfers[index]
                other = extra + (stayed if stayed < transfer else transfer)
                if other < cost:
                    held[index] = other
        frontier.base += floor

    def cost(self, frontier: Frontier, now: float) -> float:
        """The least that this version could have cost from its birth to `now`."""
        return self.trend(frontier, now)[0]

    def trend(self, frontier: Frontier, now: float) -> tuple[float, float, float]:
        """The cost at `now`, its growth per second, and until when that holds if no read comes."""
        elapsed, size = now - frontier.at, frontier.size
        if not size:
            return (frontier.base + min(frontier.held) if self._prices.has_fees else 0.0), 0.0, inf
        lines = [(cost + rate * elapsed, rate) for cost, rate in zip(frontier.held, self._rates, strict=True)]
        least, slope = min(lines)
        bend = min(((cost - least) / (slope - rate) for cost, rate in lines if rate < slope), default=inf)
        return size * (frontier.base + least), size * slope, now + bend

    def _cheapest_transfers(self, size_bytes: int) -> list[float]:
        prices = self._prices
        return [
            min(prices.transfer_cost(source, site, size_bytes) for source in sources) / (size_bytes or 1)
            for site, sources in prices.tariffs.items()
        ]

    def _take_sets(self, frontier: Frontier, sets: list[float]) -> None:
        # With no further read one copy is enough, so the sets of one site decide the cost.
        frontier.sets = sets
        frontier.held = [
            inf if frontier.pinned and site != frontier.first else sets[1 << index] / (frontier.size or 1)
            for site, index in self._index.items()
        ]


def inherited_allowance(policy: Policy, size_bytes: int, holders: Collection[str] | None = None) -> float:
    """What a version started by `Optimum.inherit` may cost beyond the bound, in place of `allowance`.

    The policy acts as if one of k copies had been born and the others fetched, which the optimum would have
    paid for with k - 1 transfers. `keep_origin` may have to fetch the first copy back, which is one more.
    """
    bound, prices = policy.bound(), policy.prices
    if bound is None:
        return 0.0
    copies = len(prices.sites)
    if holders is not None:
        copies = min(copies, len(holders) + bool(policy.terms.keep_origin))
    own = max(policy.allowance(site, size_bytes) for site in prices.sites)
    return own + bound * (copies - 1) * prices.dearest_transfer(size_bytes)
