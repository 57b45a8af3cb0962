"""What a copy, or a move of the anchor, is expected to save. The promise rests on none of this.

There are two estimates for a copy, and the higher counts. One takes every site's rate of reads to go on. The
other uses how soon such reads have been repeated in the whole partition. Before anything is learnt, both
come down to asking whether the reads so far would have paid for the storage.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import expm1, inf, log2
from typing import NamedTuple

from policies.adaptive.demand import Outlook
from policies.adaptive.learning import Learning
from policies.copies import Copies
from policies.frugal.lifespans import Lifespans
from policies.prices import Prices

# A purchase must pay off within this many times as long as the object has been watched. A copy gets longer,
# since its rent stops when its reads do. A wrong move of the anchor goes on costing until it is undone.
COPY_SPANS = 3.0
ANCHOR_SPANS = 1.0
MAX_HORIZON_PERIODS = 4.0  # in break-even times; nothing is learnt about longer gaps between reads
MIN_LIFETIME_PERIODS = 0.25  # a copy that was worth making is not given up for want of evidence
MAX_EXPONENT = 50.0  # keeps a busy copy's expected life from overflowing; the horizon is far shorter
PERIODS_PER_DOUBLING = 4  # break-even times are rounded, so that a few plans serve all objects


@dataclass(slots=True)
class Forecast:
    """One object's demand, just after a read."""

    outlook: Outlook  # of the site that read
    rates: dict[str, float]  # each site's expected reads per second
    trust: float  # the share of those rates that is expected to last
    copy_seconds: float  # the time in which a copy must pay off
    anchor_seconds: float  # the same for a move of the anchor
    stay_seconds: float  # the same for a move that cannot make any read more expensive


class Worth(NamedTuple):
    lifetime_seconds: float
    saving: float  # expected over the copy's life, renewals included, once its storage is paid


class Appraiser:
    """Puts a price on one partition's choices, from what `learning` has seen of its reads."""

    def __init__(self, prices: Prices, learning: Learning) -> None:
        self.lifespans = Lifespans()
        self._prices = prices
        self._learning = learning
        self._per_byte = {
            reader: {source: prices.read_cost(source, reader, 1) for source in prices.sites} | {reader: 0.0}
            for reader in prices.sites
        }
        self._gains = lru_cache(maxsize=4096)(self._find_gains)
        self.hubs = lru_cache(maxsize=4096)(self._find_hubs)

    def per_byte(self, source: str, reader: str) -> float:
        return self._per_byte[reader][source]

    def forecast(self, copies: Copies, site: str, outlook: Outlook, now: float) -> Forecast:
        memo = copies.memo
        demand = self._learning.demand
        span = outlook.span_seconds
        rates = {
            other: outlook.rate if other == site else demand.rate(memo, other, now, span)
            for other in self._per_byte
        }
        longest = MAX_HORIZON_PERIODS * self._learning.period
        lived = now - memo["born"]
        anchor_seconds = self.lifespans.expected_seconds(min(ANCHOR_SPANS * span, longest), lived)
        return Forecast(
            outlook,
            rates,
            # An object is only looked at because it was read, so one of its reads says nothing.
            trust=max(0.0, 1 - 1 / memo["reads"]),
            copy_seconds=self.lifespans.expected_seconds(min(COPY_SPANS * span, longest), lived),
            anchor_seconds=anchor_seconds,
            stay_seconds=max(anchor_seconds, self.stay_seconds(now, lived)),
        )

    def stay_seconds(self, now: float, lived_seconds: float) -> float:
        """For how long a version is expected to be stored: for as long again as such have been seen to."""
        return self.lifespans.expected_seconds(self.lifespans.age_seconds(now), lived_seconds)

    def copy(self, size: int, site: str, holders: tuple[str, ...], forecast: Forecast, setup: float) -> Worth:
        """Appraise a copy at `site` beside those at `holders`. Making it again would cost `setup`."""
        rates = forecast.rates
        saved_per_second = size * sum(rates[reader] * gain for reader, gain in self._gains(site, holders))
        if saved_per_second <= 0:
            return Worth(0.0, 0.0)
        rent = self._prices.rate[site] * size
        saving = (saved_per_second * forecast.trust - rent) * forecast.copy_seconds
        if not rent:
            return Worth(inf, saving)

        # The other sites' reads are taken to fade as this site's do, so they add to what each of those saves.
        context = forecast.outlook.context
        period = saved_per_second / forecast.outlook.rate / rent
        plan = self._learning.gaps.appraise(context, _rounded(period))
        saving = max(saving, plan.gain_seconds * rent)
        if setup and saving > 0:  # a copy that is expensive to make again is worth keeping for longer
            plan = self._learning.gaps.appraise(context, _rounded(period + min(setup, saving) / rent))
        return Worth(max(plan.lifetime_seconds, MIN_LIFETIME_PERIODS * period), saving)

    def anchor(self, copies: Copies, anchor: str, site: str, reader: str, forecast: Forecast) -> float:
        """What moving the anchor to `site` saves, if it can stay there without rent."""
        seconds = forecast.anchor_seconds
        stays = self._prices.can_stand_in(site, copies.first) and site != copies.first
        stored_seconds = forecast.stay_seconds if stays else seconds
        return self._saving(copies, anchor, site, reader, forecast, seconds, stored_seconds)

    def rented_anchor(
        self, copies: Copies, anchor: str, reader: str, forecast: Forecast, lifetime_seconds: float
    ) -> float:
        """What moving the anchor to the reader saves, if it goes home once that site has stopped reading."""
        rate = forecast.outlook.rate * forecast.trust
        renewed = expm1(min(rate * lifetime_seconds, MAX_EXPONENT)) / rate if rate else lifetime_seconds
        seconds = min(renewed, forecast.anchor_seconds)
        saving = self._saving(copies, anchor, reader, reader, forecast, seconds, seconds)
        return saving - self._way_home(copies, reader)

    def _saving(
        self,
        copies: Copies,
        anchor: str,
        site: str,
        reader: str,
        forecast: Forecast,
        seconds: float,
        stored_seconds: float,
    ) -> float:
        rate = self._prices.rate
        saving = (rate[anchor] - rate[site]) * copies.size * stored_seconds
        saving += self._serving(copies, anchor, reader, forecast, seconds)
        saving -= self._serving(copies, site, reader, forecast, seconds)
        if rate[anchor] > rate[copies.first]:
            saving += self._way_home(copies, anchor)
        return saving

    def _serving(self, copies: Copies, anchor: str, reader: str, forecast: Forecast, seconds: float) -> float:
        """What the other sites cost, if each keeps a copy or reads from `anchor`, as is cheaper."""
        prices = self._prices
        size = copies.size
        total = 0.0
        for site, per_byte in self._per_byte.items():
            fetch = per_byte[anchor] * size
            if not fetch:
                continue
            local = prices.rate[site] * size * seconds
            if site not in copies.until:
                local += prices.put_fees.get(site, 0.0) + (0.0 if site == reader else fetch)
            total += min(local, forecast.rates[site] * forecast.trust * seconds * fetch)
        return total

    def _way_home(self, copies: Copies, site: str) -> float:
        return 0.0 if site == copies.first else self._prices.transfer_cost(site, copies.first, copies.size)

    def _find_gains(self, site: str, holders: tuple[str, ...]) -> list[tuple[str, float]]:
        """The readers that a copy at `site` serves for less than the other holders, and the gain per byte."""
        gains = []
        for reader, per_byte in self._per_byte.items():
            gain = min(per_byte[holder] for holder in holders if holder != site) - per_byte[site]
            if gain > 0:
                gains.append((reader, gain))
        return gains

    def _find_hubs(self, holders: tuple[str, ...]) -> list[str]:
        """The sites without a copy from which some other site could read for less than it does now."""
        return [
            site
            for site in self._per_byte
            if site not in holders and any(reader != site for reader, _ in self._gains(site, holders))
        ]


def _rounded(period: float) -> float:
    if not 0 < period < inf:
        return period
    return float(2 ** (round(log2(period) * PERIODS_PER_DOUBLING) / PERIODS_PER_DOUBLING))
