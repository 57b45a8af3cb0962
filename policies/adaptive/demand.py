"""How often each site reads an object, from decayed counts, and the context that this puts a read in."""

from math import exp, expm1, frexp, inf

MEMORY_PERIODS = 16
SHARE_READS = 6  # the weight of a site's share of all reads against its share of the object's


class Demand:
    """In the memo, `reads` is the object's count as of `read`; `nI` is site I's as of `tI`, its last read."""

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
            memo[count_key], memo[time_key] = 0.0, now

    def count(self, memo: dict[str, float], site: str, now: float) -> tuple[float, int, float, float]:
        """Count a read. Returns the gap since the site's previous one, the context, the site's expected
        reads per second, and the span of time that the object's counts cover.
        """
        memory, period = self._memory, self._period
        if now - self.decayed_at > memory / 64:
            kept = exp((self.decayed_at - now) / memory)
            self.site_reads = {name: count * kept for name, count in self.site_reads.items()}
            self.total, self.decayed_at = self.total * kept, now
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

        per_period = reads * share * period / span
        popularity = 0 if per_period < 1 / 32 else 9 if per_period >= 8 else frexp(per_period)[1] + 5
        loyalty = 0 if here < 4 else 1 if here < 16 else 2
        recency = 0 if gap < period / 16 else 1 if gap < period else 2
        rate = (here - 1 + SHARE_READS * share) / (reads - 1 + SHARE_READS) * reads / span
        return gap, (popularity * 3 + loyalty) * 3 + recency, rate, span

    def silence(self, memo: dict[str, float], site: str, now: float) -> float:
        return now - memo.get(self._keys[site][1], memo["born"])

    def rate(self, memo: dict[str, float], site: str, now: float, span: float) -> float:
        """The expected reads per second at a site other than the one just counted."""
        silence = self.silence(memo, site, now)
        here = memo.get(self._keys[site][0], 0.0) * exp(-silence / self._memory)
        share, reads = self.site_reads[site] / self.total, memo["reads"]
        rate = (here + SHARE_READS * share) / (reads - 1 + SHARE_READS) * reads / span
        # A site that has missed four of its reads has stopped, whatever its count remembers.
        return rate if rate * silence <= 4 else 4 / silence
