"""How often each site reads an object, from decayed counts, and the context that this puts a read in."""

from collections.abc import Iterable
from math import exp, expm1, floor, frexp, inf

from msgspec import Struct

MEMORY_PERIODS = 16  # counts decay over this many break-even times
SHARE_READS = 6.0  # the weight of a site's share of all reads against its share of the object's
RECENCY_STEPS = 3  # a context's remainder by this says how long its read came after the one before


class Outlook(Struct, gc=False):
    """What is known of a site's demand for an object, just after it has read it."""

    gap_seconds: float  # since the site's previous read
    context: int
    previous_context: int  # of the site's previous read, or -1 if there was none
    rate: float  # the site's expected reads per second
    span_seconds: float  # the time that the object's counts cover
    site_reads: float = 1.0  # its count for this object

    def keeps_pace(self) -> bool:
        """Whether the site's previous read came about as soon after the one before it."""
        return self.previous_context >= 0 and not (self.context - self.previous_context) % RECENCY_STEPS


class Demand:
    """Estimates a site's rate of reads from the object's reads and the site's share of them.

    In the memo, `reads` is the object's count as of the time `read`. `nI` is the count of the site with index
    I as of `tI`, its latest read, and `cI` is that read's context. While an object has few reads, a site's
    share of all reads stands in.
    """

    def __init__(self, sites: tuple[str, ...], period: float) -> None:
        self._period = period
        self._memory = MEMORY_PERIODS * period
        self._keys = {site: (f"n{index}", f"t{index}", f"c{index}") for index, site in enumerate(sites)}
        self.site_reads = dict.fromkeys(sites, 1.0)  # over all objects
        self.total = float(len(sites))
        self.decayed_at = 0.0

    def start(self, memo: dict[str, float], holders: list[str], now: float) -> None:
        memo.update(born=now, read=now, reads=0.0)
        for site in holders:
            count_key, time_key, _ = self._keys[site]
            memo[count_key] = 0.0
            memo[time_key] = now

    def count(self, memo: dict[str, float], site: str, now: float) -> Outlook:
        """Count a read at `site`. This runs for every read, so it is packed for speed."""
        memory = self._memory
        period = self._period
        if now - self.decayed_at > memory / 64.0:
            self._decay(now)
        site_reads = self.site_reads[site] = self.site_reads[site] + 1.0
        total = self.total = self.total + 1.0
        share = site_reads / total

        count_key, time_key, context_key = self._keys[site]
        previous_context = -1
        if time_key in memo:
            gap = now - memo[time_key]
            here = memo[count_key] = memo[count_key] * exp(-gap / memory) + 1.0
            if context_key in memo:
                previous_context = floor(memo[context_key])  # twice as fast as `int`
        else:
            gap = inf
            here = memo[count_key] = 1.0
        reads = memo["reads"] = memo["reads"] * exp((memo["read"] - now) / memory) + 1.0
        memo["read"] = memo[time_key] = now
        # A young object's counts cover less time than the memory.
        span = -memory * expm1((memo["born"] - now - period * 0.25) / memory)

        # One of 90 contexts: ten steps of popularity, three of the site's own count, and three of recency.
        reads_per_period = reads * share * period / span
        if reads_per_period >= 8.0:
            context = 81
        elif reads_per_period < 1 / 32:
            context = 0
        else:
            context = 9 * (frexp(reads_per_period)[1] + 5)  # one step for each doubling
        if here >= 4.0:
            context += 6 if here >= 16.0 else 3
        if gap >= period * 0.0625:
            context += 2 if gap >= period else 1
        memo[context_key] = context

        rate = (here - 1.0 + SHARE_READS * share) / (reads - 1.0 + SHARE_READS) * reads / span
        return Outlook(gap, context, previous_context, rate, span, here)

    def time_key(self, site: str) -> str:
        """Where the memo has the time of the site's latest read."""
        return self._keys[site][1]

    def count_burst(self, memo: dict[str, float], site: str, reads: float, seconds: float) -> int:
        """Count a site's further reads, which came within `seconds`, and return their context.

        The object's count has them already.
        """
        count_key, _, context_key = self._keys[site]
        memo[count_key] = memo[count_key] * exp(-seconds / self._memory) + reads
        self.site_reads[site] += reads
        self.total += reads
        return floor(memo[context_key])

    def latest(self, memo: dict[str, float], site: str, now: float) -> tuple[int, float]:
        """The context of the site's latest read, or -1 if there was none, and its silence since."""
        _, time_key, context_key = self._keys[site]
        return int(memo.get(context_key, -1)), now - memo.get(time_key, memo["born"])

    def rates(
        self, memo: dict[str, float], sites: Iterable[str], now: float, span: float
    ) -> dict[str, float]:
        """The expected reads per second at these sites. For the one just counted, see its `Outlook`."""
        rates = {}
        reads = memo["reads"]
        weight = reads - 1.0 + SHARE_READS
        for site in sites:
            count_key, time_key, _ = self._keys[site]
            count = SHARE_READS * (self.site_reads[site] / self.total)
            if time_key in memo:
                silence = now - memo[time_key]
                count += memo[count_key] * exp(-silence / self._memory)
            else:
                silence = now - memo["born"]
            rate = count / weight * reads / span
            # A site that has missed four of its reads has stopped, whatever its count remembers.
            rates[site] = rate if rate * silence <= 4.0 else 4.0 / silence
        return rates

    def _decay(self, now: float) -> None:
        kept = exp((self.decayed_at - now) / self._memory)
        self.site_reads = {name: count * kept for name, count in self.site_reads.items()}
        self.total *= kept
        self.decayed_at = now
