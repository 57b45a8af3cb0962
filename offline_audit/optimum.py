"""The exact optimum of every prefix of one version's reads, in O(sites) time per read.

Each read at a site must cost at least its `floor`: a transfer, or storage there since the site's previous
read, whichever is less. `base` sums the floors. What is paid beyond them is for keeping some copy alive, and
`held[s]` is the least such extra if that copy is at site `s` at the latest read. A read either finds the
copy at its own site or fetches it; afterwards the copy may be taken to have been at any other site for that
site's own floor, since it could have stayed there or been sent there.
"""

from math import inf

from msgspec import Struct

from policies.events import Event
from policies.lifecycle import Verdict
from policies.terms import Terms


class Frontier(Struct, array_like=True):
    """One version's state, per byte, with sites in the config's order. Stored: add fields at the end."""

    size: int
    at: float  # the latest read, or the birth
    base: float
    held: list[float]
    last: list[float]  # each site's latest read


class Optimum:
    """Holds no object: the caller keeps each one's `Frontier` and passes its events in order of time."""

    def __init__(self, terms: Terms) -> None:
        prices = terms.prices
        self._origin = terms.origin
        self._index = {site: index for index, site in enumerate(prices.sites)}
        self._rates = list(prices.rate.values())
        self._transfer = prices.transfer / prices.unit_bytes

    def apply(
        self, frontier: Frontier | None, verdict: Verdict, event: Event, now: float
    ) -> tuple[Frontier | None, float]:
        """Apply a judged event. Returns the live version's state and the final cost of one that it ended."""
        if verdict == "write" or verdict == "delete":
            ended = 0.0 if frontier is None else self.cost(frontier, now)
            return (self.birth(event.site, event.size, now) if verdict == "write" else None), ended
        if verdict == "first_read":
            frontier = self.birth(self._origin, event.size, now)
        if frontier is not None and (verdict == "read" or verdict == "first_read"):
            self.read(frontier, event.site, now)
        return frontier, 0.0

    def birth(self, site: str, size_bytes: int, now: float) -> Frontier:
        count, index = len(self._rates), self._index[site]
        frontier = Frontier(size_bytes, now, 0.0, [self._transfer] * count, [-inf] * count)
        frontier.held[index], frontier.last[index] = 0.0, now
        return frontier

    def read(self, frontier: Frontier, site: str, now: float) -> None:
        rates, transfer, last, reader = self._rates, self._transfer, frontier.last, self._index[site]
        elapsed = now - frontier.at
        held = [cost + rate * elapsed for cost, rate in zip(frontier.held, rates, strict=False)]
        floor = min(transfer, rates[reader] * (now - last[reader]))
        extra = min(held[reader], transfer + min(held)) - floor
        last[reader] = now
        for index, cost in enumerate(held):
            if cost > extra:
                stayed = rates[index] * (now - last[index])
                other = extra + (stayed if stayed < transfer else transfer)
                if other < cost:
                    held[index] = other
        frontier.at, frontier.held = now, held
        frontier.base += floor

    def cost(self, frontier: Frontier, now: float) -> float:
        """The least that this version could have cost from its birth to `now`."""
        return self.trend(frontier, now)[0]

    def trend(self, frontier: Frontier, now: float) -> tuple[float, float, float]:
        """The cost at `now`, its growth per second, and until when that holds if no read comes."""
        elapsed = now - frontier.at
        lines = [(cost + rate * elapsed, rate) for cost, rate in zip(frontier.held, self._rates, strict=True)]
        least, slope = min(lines)
        bend = min(((cost - least) / (slope - rate) for cost, rate in lines if rate < slope), default=inf)
        return frontier.size * (frontier.base + least), frontier.size * slope, now + bend
