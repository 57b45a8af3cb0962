"""The optimum in O(sites) time per read, where a transfer's price does not depend on its source.

Suppose that some copy always existed for nothing. Each site could then settle its own bill alone: it reads
remotely, or it pays for a copy and its storage. `base` sums the least that each site has paid in that way,
and `reach[s]` is how much more site `s` would have had to pay to hold a copy now. A read adds its `floor` to
`base`: the remote read or `reach`, whichever is less. That much of `reach` is then paid for.

What is paid beyond `base` is for keeping some copy alive, and `held[s]` is the least such extra if that copy
is at site `s`. It pays for its storage and saves its own site's floors. At any read the duty can pass to
another site for that site's `reach`. Nothing is lost by forgetting the site that it leaves, since a schedule
may as well leave the duty there until that site drops its copy.

Where prices do depend on the source, each transfer is priced as the cheapest into its site, and the result
is a lower bound.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from offline_audit.frontier import Frontier
from offline_audit.steps import Floats, Indexes, Steps
from policies.prices import Prices


def ignores_sources(prices: Prices) -> bool:
    """Whether each site pays the same price and fee for a transfer from any other."""
    return all(len(set(inbound.values())) == 1 for inbound in prices.tariffs.values())


class Stream:
    min_width = 6  # a step over fewer versions takes longer than their plain reads

    def __init__(self, prices: Prices) -> None:
        self._rates = list(prices.rate.values())
        self._byte_prices = [
            min(prices.read_cost(source, site, 1) for source in sources)
            for site, sources in prices.tariffs.items()
        ]
        self._put_fees = [prices.put_fees.get(site, 0.0) for site in prices.sites]
        self._move_fees = [min(fee for _, fee in sources.values()) for sources in prices.tariffs.values()]
        self._has_fees = prices.has_fees
        self._cached_moves = lru_cache(maxsize=4096)(self._price_moves)

    def start(self, frontier: Frontier, given: Collection[int]) -> None:
        """Complete a new frontier, whose `held` has only the copies that it may keep without a move."""
        if not frontier.pinned:
            frontier.held = list(self._moves(frontier.size))
            for site in given:
                frontier.held[site] = 0.0

    def read(self, frontier: Frontier, reader: int, elapsed: float, share: float) -> None:
        # A hot loop, so it compares where `min` would read better.
        rates = self._rates
        held = frontier.held
        reach = frontier.reach or self._reach_from_last(frontier)
        for site, move in enumerate(self._moves(frontier.size)):
            storage = rates[site] * elapsed
            held[site] += storage
            kept = reach[site] + storage
            reach[site] = kept if kept < move else move
        byte_price = self._byte_prices[reader]
        own = min(reach[reader], byte_price + self._put_fees[reader] / frontier.size)
        floor = min(own, byte_price * share)
        reach[reader] = own - floor
        held[reader] -= floor
        frontier.base += floor
        frontier.reach = reach
        if not frontier.pinned:
            least = min(held)
            for site, extra in enumerate(reach):
                if least + extra < held[site]:
                    held[site] = least + extra

    def run(self, steps: Steps) -> None:
        """`read` for many versions at once."""
        versions = steps.versions
        sizes = steps.sizes()
        byte_prices = np.array(self._byte_prices)
        read_prices = byte_prices[steps.readers]
        copy_prices = read_prices + np.array(self._put_fees)[steps.readers] / sizes[steps.columns]
        remote_prices = read_prices * steps.shares
        reaches = [version.reach or self._reach_from_last(version) for version in versions]
        streams = Streams(
            base=np.array([version.base for version in versions], np.float64),
            held=np.array([version.held for version in versions], np.float64).T.copy(),
            reach=np.array(reaches, np.float64).T.copy(),
            moves=byte_prices[:, None] + np.array(self._move_fees)[:, None] / sizes,
            barrier=np.array([inf if version.pinned else 0.0 for version in versions]),
        )
        rates = np.array(self._rates)[:, None]
        for _, span in steps.spans():
            place = (steps.readers[span], steps.columns[span])
            streams.read(place, rates * steps.elapsed[span], copy_prices[span], remote_prices[span])
        states = zip(streams.base.tolist(), streams.held.T.tolist(), streams.reach.T.tolist(), strict=True)
        for version, state in zip(versions, states, strict=True):
            version.base, version.held, version.reach = state

    def _moves(self, size_bytes: int) -> list[float]:
        """The price per byte of a move into each site."""
        return self._cached_moves(size_bytes) if self._has_fees else self._byte_prices

    def _price_moves(self, size_bytes: int) -> list[float]:
        tariffs = zip(self._byte_prices, self._move_fees, strict=True)
        return [price + fee / (size_bytes or 1) for price, fee in tariffs]

    def _reach_from_last(self, frontier: Frontier) -> list[float]:
        """Every site had a copy at its `last` time, and could have kept it. `read` caps this by a move."""
        return [
            rate * (frontier.at - last) if last > -inf else inf
            for rate, last in zip(self._rates, frontier.last, strict=True)
        ]


@dataclass
class Streams:
    """The state of `Stream` for many versions. Arrays go by site, then by version, then by anything else."""

    base: Floats  # has no axis of sites
    held: Floats
    reach: Floats
    moves: Floats
    barrier: Floats  # infinite for a pinned version, whose duty cannot pass; has no axis of sites

    def read(self, place: tuple[Indexes, Indexes], storage: Floats, copy: Floats, remote: Floats) -> None:
        """Apply one read to each of the leading versions. `place` has the readers and the columns."""
        width = len(remote)
        held = self.held[:, :width]
        reach = self.reach[:, :width]
        held += storage
        reach += storage
        np.minimum(reach, self.moves[:, :width], out=reach)
        own = np.minimum(reach[place], copy)
        floor = np.minimum(own, remote)
        reach[place] = own - floor
        held[place] -= floor
        self.base[:width] += floor
        np.minimum(held, np.minimum.reduce(held) + self.barrier[:width] + reach, out=held)
