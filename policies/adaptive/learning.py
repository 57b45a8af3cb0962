"""What a policy learns across objects from their reads. `adaptive` and `frugal` share it."""

from statistics import median
from typing import TypeVar

import msgspec

from policies.adaptive.demand import Demand, Outlook
from policies.adaptive.gaps import Context, Gaps
from policies.copies import PolicyError
from policies.prices import Prices
from policies.terms import DAY_SECONDS

FORMAT = 1

T = TypeVar("T")


class Learnt(msgspec.Struct):
    """Stored with each batch."""

    format: int
    ends: list[float] = []
    contexts: dict[int, Context] = {}
    site_reads: dict[str, float] = {}
    total: float = 0.0
    decayed_at: float = 0.0


class Learning:
    """Counts each read in `Demand`, and teaches `Gaps` how long the site's previous read had to wait."""

    def __init__(self, prices: Prices) -> None:
        periods = [
            price * prices.unit_seconds / prices.storage[site]
            for site, inbound in prices.tariffs.items()
            for price, _ in inbound.values()
            if price and prices.storage[site]
        ]
        if not periods:
            periods = [DAY_SECONDS]
        self.period = median(periods)  # a typical break-even time
        self.gaps = Gaps(min(periods), max(periods))
        self.demand = Demand(prices.sites, self.period)

    def count(self, memo: dict[str, float], site: str, now: float) -> Outlook:
        outlook = self.demand.count(memo, site, now)
        self.gaps.count(outlook, now)
        return outlook

    def read_rate(self, memo: dict[str, float], site: str, now: float, span_seconds: float) -> float:
        """The chance per second that a site reads, given how long it has been silent."""
        context, silence = self.demand.latest(memo, site, now)
        learnt = self.gaps.rate(context, silence)
        if learnt is None:
            return self.demand.rates(memo, (site,), now, span_seconds)[site]
        return learnt

    def save(self) -> bytes:
        gaps = self.gaps
        demand = self.demand
        learnt = Learnt(FORMAT, gaps.ends, gaps.contexts, demand.site_reads, demand.total, demand.decayed_at)
        return msgspec.msgpack.encode(learnt)

    def restore(self, saved: bytes, policy: str) -> None:
        learnt = decode_stored(saved, Learnt, FORMAT, policy)
        # Under other prices the bins mean other ages, so learning starts again.
        if learnt.ends == self.gaps.ends and learnt.site_reads.keys() == self.demand.site_reads.keys():
            self.gaps.restore(learnt.contexts)
            self.demand.site_reads = learnt.site_reads
            self.demand.total = learnt.total
            self.demand.decayed_at = learnt.decayed_at


def decode_stored(saved: bytes, kind: type[T], newest_format: int, policy: str) -> T:
    """Read what a policy saved. Raises `PolicyError` if it is damaged or of a later format."""
    try:
        if msgspec.msgpack.decode(saved, type=dict)["format"] > newest_format:
            raise PolicyError(f"what `{policy}` has learnt was stored by a newer dynrep; upgrade this one")
        return msgspec.msgpack.decode(saved, type=kind)
    except (msgspec.DecodeError, KeyError, TypeError) as error:
        raise PolicyError(f"what `{policy}` has learnt cannot be read: {error}") from None
