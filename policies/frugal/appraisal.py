"""What a copy, or a move of the anchor, is expected to save. The promise rests on none of this.

There are two estimates for a copy, and the higher counts. One takes every site's rate of reads to go on. The
other uses how soon such reads have been repeated in the whole partition. Before anything is learnt, both
come down to asking whether the reads so far would have paid for the storage.
"""

from functools import lru_cache
from math import expm1, floor, inf, log2, pow

from msgspec import Struct

from policies.adaptive.demand import Outlook
from policies.adaptive.learning import Learning
from policies.copies import Copies
from policies.frugal.homes import Home
from policies.frugal.lifespans import Lifespans
from policies.frugal.spending_guard import Moment
from policies.prices import Prices

# A purchase must pay off within this many times as long as the object has been watched. A copy gets longer,
# since its rent stops when its reads do. A wrong move of the anchor goes on costing until it is undone.
COPY_SPANS = 3.0
ANCHOR_SPANS = 1.0
MAX_HORIZON_PERIODS = 4.0  # in break-even times; nothing is learnt about longer gaps between reads
MIN_LIFETIME_PERIODS = 0.25  # a copy that was worth making is not given up for want of evidence
MAX_EXPONENT = 50.0  # keeps a busy copy's expected life from overflowing; the horizon is far shorter
PERIODS_PER_DOUBLING = 4  # break-even times are rounded, so that a few plans serve all objects

Payer = tuple[str, float, float, float]  # a site, its price per byte read, and a copy's rate and fee there


class Forecast(Struct, gc=False):
    """One object's demand, just after a read."""

    memo: dict[str, float]
    time: float
    outlook: Outlook  # of the site that read
    rates: dict[str, float]  # expected reads per second: the reader's, and the others' once they are needed
    trust: float  # the share of those rates that is expected to last
    copy_seconds: float  # the time in which a copy must pay off
    # These two are set by `Appraiser.forecast_anchor`.
    anchor_seconds: float = 0.0  # the same for a move of the anchor
    stay_seconds: float = 0.0  # the same for a move that cannot make any read more expensive


class Worth(Struct, gc=False):
    lifetime_seconds: float
    saving: float  # expected over the copy's life, renewals included, once its storage is paid


class Appraiser:
    """Puts a price on one partition's choices, from what `learning` has seen of its reads."""

    def __init__(self, prices: Prices, learning: Learning) -> None:
        self.lifespans = Lifespans()
        self._prices = prices
        self._learning = learning
        self._longest_seconds = MAX_HORIZON_PERIODS * learning.period
        self._per_byte = prices.per_byte
        self._rate = prices.rate
        self._payoff = learning.gaps.appraise
        self._others = {site: [other for other in prices.sites if other != site] for site in prices.sites}
        self._gains = lru_cache(maxsize=4096)(self._find_gains)
        self._paying = lru_cache(maxsize=4096)(self._find_paying)
        self._gaining = lru_cache(maxsize=4096)(self._find_gaining)
        self.hubs = lru_cache(maxsize=4096)(self._find_hubs)

    def forecast(self, copies: Copies, site: str, outlook: Outlook, now: float) -> Forecast:
        """What it takes to appraise a copy."""
        memo = copies.memo
        # An object is only looked at because it was read, so one of its reads says nothing.
        trust = 1.0 - 1.0 / memo["reads"]
        seconds = COPY_SPANS * outlook.span_seconds
        if seconds > self._longest_seconds:
            seconds = self._longest_seconds
        if self.lifespans.ended_bytes:
            seconds = self.lifespans.expected_seconds(seconds, now - memo["born"])
        return Forecast(memo, now, outlook, {site: outlook.rate}, trust, seconds)

    def forecast_anchor(self, forecast: Forecast) -> None:
        """Add what it takes to appraise a move of the anchor."""
        lifespans = self.lifespans
        seconds = ANCHOR_SPANS * forecast.outlook.span_seconds
        if seconds > self._longest_seconds:
            seconds = self._longest_seconds
        stay_seconds = lifespans.age_seconds(forecast.time)
        if lifespans.ended_bytes:
            lived = forecast.time - forecast.memo["born"]
            seconds = lifespans.expected_seconds(seconds, lived)
            stay_seconds = lifespans.expected_seconds(stay_seconds, lived)
        forecast.anchor_seconds = seconds
        forecast.stay_seconds = seconds if stay_seconds < seconds else stay_seconds

    def _add_other_rates(self, forecast: Forecast) -> None:
        (reader,) = forecast.rates
        span = forecast.outlook.span_seconds
        forecast.rates |= self._learning.demand.rates(
            forecast.memo, self._others[reader], forecast.time, span
        )

    def stay_seconds(self, now: float, lived_seconds: float) -> float:
        """For how long a version is expected to be stored: for as long again as such have been seen to."""
        return self.lifespans.expected_seconds(self.lifespans.age_seconds(now), lived_seconds)

    def copy(self, size: int, site: str, holders: tuple[str, ...], forecast: Forecast, setup: float) -> Worth:
        """Appraise a copy at `site` beside those at `holders`. Making it again would cost `setup`."""
        saved_per_byte = 0.0
        rates = forecast.rates
        for reader, gain in self._gains(site, holders):
            if reader not in rates:
                self._add_other_rates(forecast)
            saved_per_byte += rates[reader] * gain
        saved_per_second = size * saved_per_byte
        if saved_per_second <= 0.0:
            return Worth(0.0, 0.0)
        rent = self._rate[site] * size
        saving = (saved_per_second * forecast.trust - rent) * forecast.copy_seconds
        if not rent:
            return Worth(inf, saving)

        # The other sites' reads are taken to fade as this site's do, so they add to what each of those saves.
        context = forecast.outlook.context
        period = saved_per_second / forecast.outlook.rate / rent
        plan = self._payoff(context, _rounded(period))
        if plan.gain_seconds * rent > saving:
            saving = plan.gain_seconds * rent
        if setup and saving > 0.0:  # a copy that is expensive to make again is worth keeping for longer
            at_stake = setup if setup < saving else saving
            plan = self._payoff(context, _rounded(period + at_stake / rent))
        shortest = MIN_LIFETIME_PERIODS * period
        return Worth(shortest if shortest > plan.lifetime_seconds else plan.lifetime_seconds, saving)

    def most_saved(self, copies: Copies, site: str, read: Moment, forecast: Forecast) -> float:
        """The most that moving the anchor to `site` can save. This is quick, and rules out most moves.

        The reads that become cheaper are taken to be free afterwards, and no other to cost more.
        """
        home = read.home
        rate = home.rate
        most = self._serving(
            copies, self._gaining(home, read.anchor, site), read, forecast, forecast.anchor_seconds
        )
        if rate[read.anchor] > rate[site]:
            most += (rate[read.anchor] - rate[site]) * copies.size * forecast.stay_seconds
        if rate[read.anchor] > rate[home.site]:
            most += self._way_home(copies, read.anchor, home)
        if rate[site] > rate[home.site]:
            most -= self._way_home(copies, site, home)
        return most

    def anchor(self, copies: Copies, site: str, read: Moment, forecast: Forecast) -> float:
        """What moving the anchor to `site` saves, if it can stay there without rent."""
        seconds = forecast.anchor_seconds
        stays = site != read.home.site and self._prices.can_stand_in(site, read.home.site)
        stored_seconds = forecast.stay_seconds if stays else seconds
        return self._saving(copies, site, read, forecast, seconds, stored_seconds)

    def rented_anchor(
        self, copies: Copies, read: Moment, forecast: Forecast, lifetime_seconds: float
    ) -> float:
        """What moving the anchor to the reader saves, if it goes home once that site has stopped reading."""
        rate = forecast.outlook.rate * forecast.trust
        renewed = expm1(min(rate * lifetime_seconds, MAX_EXPONENT)) / rate if rate else lifetime_seconds
        seconds = min(renewed, forecast.anchor_seconds)
        saving = self._saving(copies, read.site, read, forecast, seconds, seconds)
        return saving - self._way_home(copies, read.site, read.home)

    def _serving(
        self, copies: Copies, payers: list[Payer], read: Moment, forecast: Forecast, seconds: float
    ) -> float:
        """What these sites cost, if each keeps a copy or reads from the anchor, as is cheaper."""
        trust = forecast.trust
        if not trust:
            return 0.0
        size = float(copies.size)
        rates = forecast.rates
        total = 0.0
        for site, per_byte, rate, put_fee in payers:  # a measured hot loop
            if site not in rates:
                self._add_other_rates(forecast)
            fetch = per_byte * size
            remote = rates[site] * trust * seconds * fetch
            local = rate * size * seconds
            if local < remote and site not in copies.until:
                local += put_fee if site == read.site else put_fee + fetch
            total += local if local < remote else remote
        return total

    def _saving(
        self,
        copies: Copies,
        site: str,
        read: Moment,
        forecast: Forecast,
        seconds: float,
        stored_seconds: float,
    ) -> float:
        home = read.home
        rate = home.rate
        saving = (rate[read.anchor] - rate[site]) * copies.size * stored_seconds
        saving += self._serving(copies, self._paying(home, read.anchor), read, forecast, seconds)
        saving -= self._serving(copies, self._paying(home, site), read, forecast, seconds)
        if rate[read.anchor] > rate[home.site]:
            saving += self._way_home(copies, read.anchor, home)
        return saving

    def _way_home(self, copies: Copies, site: str, home: Home) -> float:
        return 0.0 if site == home.site else self._prices.transfer_cost(site, home.site, copies.size)

    def _find_paying(self, home: Home, anchor: str) -> list[Payer]:
        """The sites that pay to read beside this anchor."""
        prices = self._prices
        return [
            (
                site,
                per_byte,
                prices.rate[site] if site in home.allowed else inf,
                prices.put_fees.get(site, 0.0),
            )
            for site, per_byte in home.per_byte[anchor].items()
            if per_byte
        ]

    def _find_gaining(self, home: Home, anchor: str, site: str) -> list[Payer]:
        """Those of them that would pay less if the anchor were at `site`."""
        before = home.per_byte[anchor]
        after = home.per_byte[site]
        return [payer for payer in self._paying(home, anchor) if after[payer[0]] < before[payer[0]]]

    def _find_gains(self, site: str, holders: tuple[str, ...]) -> list[tuple[str, float]]:
        """The readers that a copy at `site` serves for less than the other holders, and the gain per byte."""
        gains = []
        for reader, per_byte in self._per_byte[site].items():
            gain = min(self._per_byte[holder][reader] for holder in holders if holder != site) - per_byte
            if gain > 0:
                gains.append((reader, gain))
        return gains

    def _find_hubs(self, home: Home, holders: tuple[str, ...]) -> list[str]:
        """The allowed sites without a copy from which another site could read for less than it does now."""
        return [
            site
            for site in home.allowed
            if site not in holders and any(reader != site for reader, _ in self._gains(site, holders))
        ]


def _rounded(period: float) -> float:
    if not 0.0 < period < inf:
        return period
    return pow(2.0, floor(log2(period) * PERIODS_PER_DOUBLING + 0.5) / PERIODS_PER_DOUBLING)
