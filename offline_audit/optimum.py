"""The least that a version's reads could have cost, for every prefix of them.

The optimum has the same choices as a policy. A site may read remotely and pay for the bytes that it takes, or
get a copy and pay for the whole object and its PUT. A move that no reader caused also pays the source's GET.

One of three methods does the work, chosen by the prices:

- `Stream` is exact if no transfer's price or fee depends on its source;
- `SetSearch` is exact at any prices, for up to `MAX_SITES` sites;
- `LowerBound` takes the rest.

Each leaves in the version's `Frontier` the least cost of ending with a copy at each site. The cost at any
later time follows from that, since with no further read one copy is enough.
"""

from collections.abc import Collection
from math import inf
from typing import Protocol

from offline_audit.frontier import Frontier
from offline_audit.holder_sets import MAX_SITES
from offline_audit.lower_bound import LowerBound
from offline_audit.set_search import SetSearch
from offline_audit.steps import Steps
from offline_audit.stream import Stream
from policies.base import Policy
from policies.events import Event
from policies.lifecycle import Verdict
from policies.terms import Terms

__all__ = ["MAX_SITES", "Frontier", "Optimum", "inherited_allowance"]


class Method(Protocol):
    """A way to find the optimum. It leaves a frontier's `at` and `last` to its caller."""

    min_width: int  # the fewest versions for which `run` is faster than `read`

    def start(self, frontier: Frontier, given: Collection[int]) -> None:
        """Complete a new frontier, whose `held` has only the copies that it may keep without a move."""

    def read(self, frontier: Frontier, reader: int, elapsed: float, share: float) -> None: ...

    def run(self, steps: Steps) -> None: ...


class Optimum:
    """Prices versions one read at a time. `exact` is False when its costs are only a lower bound.

    It holds no object: the caller keeps each one's `Frontier` and passes its events in order of time.
    """

    def __init__(self, terms: Terms) -> None:
        prices = terms.prices
        self._terms = terms
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = list(prices.rate.values())
        self._stream = Stream(prices)
        self._method: Method
        if all(len(set(inbound.values())) == 1 for inbound in prices.tariffs.values()):
            self._method = self._stream
        elif len(prices.sites) <= MAX_SITES:
            self._method = SetSearch(prices)
        else:
            self._method = LowerBound(prices)
        self.exact = not isinstance(self._method, LowerBound)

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
        return self.inherit(name, size_bytes, now, site, [site])

    def inherit(
        self, name: str, size_bytes: int, now: float, first: str, holders: Collection[str] | None = None
    ) -> Frontier:
        """Start a version that exists already at a new baseline, with its copies given for nothing.

        `first` is `Copies.first`. `holders` are its sites before `Placer.inherit`; if they are unknown,
        every site is taken to have a copy. Add `inherited_allowance` for the same holders.
        """
        count = len(self._rates)
        pinned = self._terms.pins(name)
        given = set(range(count)) if holders is None else {self._index[site] for site in holders}
        if pinned:
            given.add(self._index[first])
        frontier = Frontier(size_bytes, now, 0.0, [inf] * count, [-inf] * count, first, pinned)
        for site in given:
            frontier.last[site] = now
            if not pinned or site == self._index[first]:
                frontier.held[site] = 0.0
        self._method.start(frontier, given)
        return frontier

    def read(self, frontier: Frontier, site: str, now: float, sent_bytes: int | None = None) -> None:
        """`site` read so many bytes, or by default the whole object."""
        size = frontier.size
        reader = self._index[site]
        if size:  # an empty object is free to store, and free to read from anywhere
            share = 1.0 if sent_bytes is None else min(sent_bytes / size, 1.0)
            self.method_of(frontier).read(frontier, reader, now - frontier.at, share)
        frontier.at = frontier.last[reader] = now

    def method_of(self, frontier: Frontier) -> Method:
        """A stored version that began under the plain lower bound, which is `Stream`, stays with it."""
        return self._stream if frontier.sets is None and frontier.levels is None else self._method

    def cost(self, frontier: Frontier, now: float) -> float:
        """The least that this version could have cost from its birth to `now`."""
        if not frontier.size:
            return self._cost_of_empty(frontier)
        elapsed = now - frontier.at
        least = min([cost + rate * elapsed for cost, rate in zip(frontier.held, self._rates, strict=True)])
        return frontier.size * (frontier.base + least)

    def trend(self, frontier: Frontier, now: float) -> tuple[float, float, float]:
        """The cost at `now`, its growth per second, and until when that holds if no read comes."""
        size = frontier.size
        if not size:
            return self._cost_of_empty(frontier), 0.0, inf
        elapsed = now - frontier.at
        lines = [(cost + rate * elapsed, rate) for cost, rate in zip(frontier.held, self._rates, strict=True)]
        least, slope = min(lines)
        bend = min(((cost - least) / (slope - rate) for cost, rate in lines if rate < slope), default=inf)
        return size * (frontier.base + least), size * slope, now + bend

    def _cost_of_empty(self, frontier: Frontier) -> float:
        """Nothing, except for the fees in a stored state from when remote reads were charged them."""
        return frontier.base + min(frontier.held) if self._terms.prices.has_fees else 0.0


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
