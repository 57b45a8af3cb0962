"""Counts a busy site's hits together, since most reads are such hits and one more of them changes little.

A burst begins at a read that is counted in full, and lasts as long as the first bin of `Gaps`, within which
nothing is learnt about the length of a gap anyway. The site's hits in that time are only tallied. Its next
read after that adds them to what has been learnt. The tally is in the object's memo, so neither a restart nor
the end of a batch changes when that happens.
"""

from policies.adaptive.learning import Learning

MIN_LIFETIME_BURSTS = 4.0  # a copy that has less time left than this is looked after at each read


class Bursts:
    """In the memo, `eI` is when the burst at the site with index I ends, and `qI` is its tally.

    `Frugal.on_read` raises the tally itself, since a call for that would cost as much as the rest of a hit.
    """

    def __init__(self, sites: tuple[str, ...], learning: Learning) -> None:
        self._learning = learning
        self._seconds = learning.gaps.ends[0]
        self.keys = {
            site: (f"e{index}", f"q{index}", learning.demand.time_key(site))
            for index, site in enumerate(sites)
        }

    def begin(self, memo: dict[str, float], site: str, now: float, until: float, gap_seconds: float) -> None:
        """After a read that was counted in full, begin a burst if the site is busy and keeps its copy."""
        seconds = self._seconds
        if gap_seconds < seconds and until - now > MIN_LIFETIME_BURSTS * seconds:
            end_key, tally_key, _ = self.keys[site]
            memo[end_key] = now + seconds
            memo[tally_key] = 0

    def end(self, memo: dict[str, float], site: str) -> None:
        """Count the site's tally, if it has one. Call it before any later read there is counted."""
        end_key, tally_key, time_key = self.keys[site]
        if end_key not in memo:
            return
        began_at = memo.pop(end_key) - self._seconds
        if reads := memo.pop(tally_key):
            seconds = memo[time_key] - began_at
            if seconds > self._seconds:  # a release that knows no bursts has counted later reads
                seconds = self._seconds
            context = self._learning.demand.count_burst(memo, site, reads, seconds)
            self._learning.gaps.count_burst(context, reads, seconds)
