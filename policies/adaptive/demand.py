"""How often each site reads an object, from decayed counts, and the context that this puts a read in."""

from math import exp, expm1, frexp, inf
from typing import NamedTuple

MEMORY_PERIODS = 16  # counts decay over this many break-even times
SHARE_READS = 6  # the weight of a site's share of all reads against its share of the object's


class Outlook(NamedTuple):
    """What is known of a site's demand for an object, just after it has read it."""

    gap_seconds: float  # since the site's previous read
    context: int
    rate: float  # the site's expected reads per second
    span_seconds: float  # the time that the object's counts cover


class Demand:
    """Estimates a site's rate of reads from the object's reads and the site's share of them.

    In the memo, `reads` is the object's count as of the time `read`. `nI` is the count of the site with index
    I as of `tI`, its latest read. While an object has few reads, a site's share of all reads stands in.
    """

    def __init__(self, sites: tuple[str, ...], period: float) -> None:
        self._period = period
        self._memory = MEMORY_PERIODS * period
        self._keys = {site: (f"n{index}", f"t{index}") for index, site in enumerate(sites)}
        self.site_reads = dict.fromkeys(sites, 1.0)  # over all objects
        self.total = float(len(sites))
        self.decayed_at = 0.0

    def start(self, memo: dict[str, float], holders: list[str], now: float) -> None:
        memo.update(born=now, read=now, reads=0.0)
        for site in holders:
            count_key, time_key = self._keys[site]
            memo[count_key] = 0.0
            memo[time_key] = now

    def count(self, memo: dict[str, float], site: str, now: float) -> Outlook:
        """Count a read at `site`."""
        memory = self._memory
        period = self._period
        if now - self.decayed_at > memory / 64:
            kept = exp((self.decayed_at - now) / memory)
            self.site_reads = {name: count * kept for name, count in self.site_reads.items()}
            self.total *= kept
            self.decayed_at = now
        self.site_reads[site] += 1
        self.total += 1
        share = self.site_reads[site] / self.total

        count_key, time_key = self._keys[site]
        gap = now - memo.get(time_key, -inf)
        here = memo[count_key] = memo.get(count_key, 0.0) * exp(-gap / memory) + 1
        reads = memo["reads"] = memo["reads"] * exp((memo["read"] - now) / memory) + 1
        memo["read"] = memo[time_key] = now
        # A young object's counts cover less time than the memory.
        span = -memory * expm1((memo["born"] - now - period / 4) / memory)

        context = _context(reads * share * period / span, here, gap, period)
        rate = (here - 1 + SHARE_READS * share) / (reads - 1 + SHARE_READS) * reads / span
        return Outlook(gap, context, rate, span)

    def silence(self, memo: dict[str, float], site: str, now: float) -> float:
        return now - memo.get(self._keys[site][1], memo["born"])

    def rate(self, memo: dict[str, float], site: str, now: float, span: float) -> float:
        """The expected reads per second at a site other than the one just counted."""
        silence = self.silence(memo, site, now)
        here = memo.get(self._keys[site][0], 0.0) * exp(-silence / self._memory)
        share = self.site_reads[site] / self.total
        reads = memo["reads"]
        rate = (here + SHARE_READS * share) / (reads - 1 + SHARE_READS) * reads / span
        # A site that has missed four of its reads has stopped, whatever its count remembers.
        return rate if rate * silence <= 4 else 4 / silence


def _context(reads_per_period: float, site_count: float, gap_seconds: float, period: float) -> int:
    """One of 90 contexts: ten steps of popularity, three of the site's own count, and three of recency."""
    if reads_per_period < 1 / 32:
        popularity = 0
    elif reads_per_period >= 8:
        popularity = 9
    else:
        popularity = frexp(reads_per_period)[1] + 5  # one step for each doubling
    loyalty = (site_count >= 4) + (site_count >= 16)
    recency = (gap_seconds >= period / 16) + (gap_seconds >= period)
    return (popularity * 3 + loyalty) * 3 + recency
