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

from functools import lru_cache
from math import inf

import numpy as np

from offline_audit.frontier import Frontier
from offline_audit.packed_columns import Floats, as_columns, as_rows
from offline_audit.packing import pack, unpack
from offline_audit.steps import Indexes, PlainReads, Steps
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
        self._price_moves_cached = lru_cache(maxsize=4096)(self._price_moves)
        self._first_held = lru_cache(maxsize=4096)(self._find_first_held)

    def start(self, frontier: Frontier, given: tuple[int, ...]) -> None:
        """Complete a new frontier, whose `held` has only the copies that it may keep without a move."""
        if not frontier.pinned:
            frontier.packed_held = self._first_held(frontier.size if self._has_fees else 1, given)

    def read(self, frontier: Frontier, reads: PlainReads) -> None:
        # A measured hot loop, so it compares where `min` would read better.
        size = frontier.size
        held = frontier.held
        reach = unpack(frontier.reach or self._reach_from_last([frontier])[0])
        moves = self._price_moves_cached(size) if self._has_fees else self._byte_prices
        sites = list(zip(range(len(held)), self._rates, moves, strict=True))
        for reader, elapsed, share in reads:
            for site, rate, move in sites:
                storage = rate * elapsed
                held[site] += storage
                kept = reach[site] + storage
                reach[site] = kept if kept < move else move
            byte_price = self._byte_prices[reader]
            own = min(reach[reader], byte_price + self._put_fees[reader] / size)
            floor = min(own, byte_price * share)
            reach[reader] = own - floor
            held[reader] -= floor
            frontier.base += floor
            if not frontier.pinned:
                least = min(held)
                for site, extra in enumerate(reach):
                    if least + extra < held[site]:
                        held[site] = least + extra
        frontier.packed_held = pack(held)
        frontier.reach = pack(reach)

    def run(self, steps: Steps) -> None:
        """`read` for many versions at once."""
        versions = steps.versions
        sizes = steps.sizes()
        byte_prices = np.array(self._byte_prices)
        read_prices = byte_prices[steps.readers]
        copy_prices = read_prices + np.array(self._put_fees)[steps.readers] / sizes[steps.columns]
        remote_prices = read_prices * steps.shares
        if unread := [version for version in versions if version.reach is None]:
            for version, reach in zip(unread, self._reach_from_last(unread), strict=True):
                version.reach = reach
        pinned = np.array([version.pinned for version in versions])
        streams = Streams(
            base=np.array([version.base for version in versions], np.float64),
            held=as_columns([version.packed_held for version in versions]),
            reach=as_columns([version.reach or b"" for version in versions]),
            moves=byte_prices[:, None] + np.array(self._move_fees)[:, None] / sizes,
            barrier=np.where(pinned, inf, 0.0) if pinned.any() else None,
        )
        rates = np.array(self._rates)[:, None]
        places = steps.readers * len(versions) + steps.columns
        for _, span in steps.spans():
            streams.read(places[span], rates * steps.elapsed[span], copy_prices[span], remote_prices[span])
        states = zip(
            versions, streams.base.tolist(), as_rows(streams.held), as_rows(streams.reach), strict=True
        )
        for version, base, held, reach in states:
            version.base = base
            version.packed_held = held
            version.reach = reach

    def _find_first_held(self, size_bytes: int, given: tuple[int, ...]) -> bytes:
        return pack(
            [0.0 if site in given else move for site, move in enumerate(self._price_moves(size_bytes))]
        )

    def _price_moves(self, size_bytes: int) -> list[float]:
        """The price per byte of a move into each site."""
        tariffs = zip(self._byte_prices, self._move_fees, strict=True)
        return [price + fee / (size_bytes or 1) for price, fee in tariffs]

    def _reach_from_last(self, versions: list[Frontier]) -> list[bytes]:
        """Every site had a copy at its `last` time, and could have kept it. `read` caps this by a move."""
        ages = [version.at for version in versions] - as_columns(
            [version.packed_last for version in versions]
        )
        return as_rows(np.multiply(ages, np.array(self._rates)[:, None], out=ages, where=ages < inf))


class Streams:
    """The state of `Stream` for many versions. Arrays go by site, then by version, then by anything else.

    `base` and `barrier` have no axis of sites. `barrier` is infinite for a pinned version, whose duty cannot
    pass. `held` and `reach` must be contiguous.
    """

    def __init__(
        self, base: Floats, held: Floats, reach: Floats, moves: Floats, barrier: Floats | None
    ) -> None:
        self.base = base
        self.held = held
        self.reach = reach
        self._moves = moves
        self._barrier = barrier
        # The same numbers by place, which is the site times the number of versions, plus the version.
        self._held_at = held.reshape(-1, *held.shape[2:])
        self._reach_at = reach.reshape(-1, *reach.shape[2:])

    def read(self, places: Indexes, storage: Floats, copy: Floats, remote: Floats) -> None:
        """Apply one read to each of the leading versions. `places` are those of the readers."""
        width = len(remote)
        held = self.held[:, :width]
        reach = self.reach[:, :width]
        held += storage
        reach += storage
        np.minimum(reach, self._moves[:, :width], out=reach)
        own = np.minimum(self._reach_at[places], copy)
        floor = np.minimum(own, remote)
        self._reach_at[places] = own - floor
        self._held_at[places] -= floor
        self.base[:width] += floor
        least = np.minimum.reduce(held)
        if self._barrier is not None:
            least += self._barrier[:width]
        np.minimum(held, least + reach, out=held)
