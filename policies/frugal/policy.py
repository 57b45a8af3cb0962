"""Buys the copies that are expected to pay for themselves, as far as the spending guard allows."""

from functools import lru_cache
from math import inf

import msgspec

from policies.adaptive.demand import Outlook
from policies.adaptive.learning import Learning, decode_stored
from policies.base import Policy
from policies.copies import Copies
from policies.frugal.appraisal import Appraiser, Forecast, Worth
from policies.frugal.bursts import Bursts
from policies.frugal.downloads import Downloads, Sequel
from policies.frugal.homes import Home
from policies.frugal.lifespans import Lifespans
from policies.frugal.reasons import Choice, Reasons
from policies.frugal.spending_guard import Funds, Moment, SpendingGuard
from policies.terms import Terms

FORMAT = 1
FRESH_SHARE = 1 / 16  # a lease is not planned again until this much of it has passed, or its context changes
DRIFT_SHARE = 1 / 64  # the same if only the counts in the context have changed, as they often do
# The share of the balance that one read may add to a copy's rent. Without a limit, the first large object
# ties up a young balance for weeks, and starves the copies that would have made it grow.
STAKE_SHARE = 1 / 4
FIRST_RENT_GAPS = 4  # a new copy must be able to wait this many times as long as its reader just did
# The anchor's place follows from all of an object's reads, so one more of many is no reason to look again,
# unless it cost more than a PUT.
REVIEW_GROWTH = 2.0  # otherwise it is reviewed when their count has grown by this factor...
REVIEW_PERIODS = 1 / 16  # ...or after this share of a break-even time
REVIEW_READS = "vn"  # in the memo: the count and the time at which that is
REVIEW_AT = "vt"
MIN_BURST_READS = 4.0  # a site's first few reads are what tells a busy site from a chance reader
ADOPTED = "adopted"  # in the memo of a version whose birth this policy did not see


class StoredFrugal(msgspec.Struct):
    """Stored with each batch."""

    format: int
    funds: Funds
    learnt: bytes
    lifespans: Lifespans
    sequels: dict[int, Sequel]


class Frugal(Policy):
    """At each read it asks where the anchor should be, and then which other copy is worth its rent.

    The appraiser forecasts the savings, and the guard makes the changes that the balance covers. Nothing is
    learnt or spent at an expiry.
    """

    keeps_home = True

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._guard = SpendingGuard(terms)
        self._learning = Learning(self.prices)
        # The two halves of `Learning.count`, which saves a call on every whole read.
        self._count_demand = self._learning.demand.count
        self._count_gap = self._learning.gaps.count
        self._put_fees = dict.fromkeys(self.prices.sites, 0.0) | self.prices.put_fees
        self._bursts = Bursts(self.prices.sites, self._learning)
        self._appraiser = Appraiser(self.prices, self._learning)
        self._downloads = Downloads(self.prices.sites)
        self._reasons = Reasons(self.prices.sites)
        self._anchor_sites = lru_cache(maxsize=4096)(self._find_anchor_sites)
        self._copy_sites = lru_cache(maxsize=4096)(self._find_copy_sites)

    def max_overspend(self) -> float | None:
        return self.terms.max_overspend

    def headroom(self, now: float) -> float:
        return self._guard.headroom(now)

    def prepaid(self, copies: Copies, now: float) -> float:
        return self._guard.prepaid(copies, now)

    def on_birth(self, copies: Copies, site: str, now: float) -> None:
        birth = self._guard.begin(copies, now)
        self._learning.demand.start(copies.memo, [site], now)
        self._appraiser.lifespans.count_birth(copies.size)
        stay_seconds = self._appraiser.stay_seconds(now, 0.0)
        home = birth.home
        hub = home.cheapest
        # A copy that a rule has only just made is not moved again.
        if hub != site == home.site and self.prices.can_stand_in(hub, site):
            saving = (home.rate[site] - home.rate[hub]) * copies.size * stay_seconds
            if saving > self._guard.price_of_copy(copies, hub, birth):
                self._move_anchor(copies, hub, inf, saving, birth)

    def on_inherit(self, copies: Copies, now: float) -> None:
        self._guard.inherit(copies, now)
        self._learning.demand.start(copies.memo, [copies.first], now)
        copies.memo[ADOPTED] = 1.0

    def on_end(self, copies: Copies, now: float) -> None:
        self._guard.end(copies, now)
        if ADOPTED not in copies.memo:
            self._appraiser.lifespans.count_end(copies.size, now - copies.memo["born"])

    def on_expiry(self, copies: Copies, site: str, now: float) -> None:
        moment = self._guard.moment(copies, now)
        home = moment.home.site
        if site == moment.anchor:
            price = 0.0 if home in copies.until else self.prices.transfer_cost(site, home, copies.size)
            self._reasons.note(copies.memo, home, Choice.RENT_RAN_OUT, now, 0.0, price)
        self._guard.expire(copies, site, moment)

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        memo = copies.memo
        end_key, tally_key, time_key = self._bursts.keys[site]
        if end_key in memo:
            if now < memo[end_key] and site in copies.until:  # most reads end here
                memo[tally_key] += 1
                memo[time_key] = now
                memo["reads"] += 1.0  # at once, because other sites' purchases depend on it
                self._guard.earn_hit(copies, site)
                return
            self._bursts.end(memo, site)
        read = self._guard.pay_read(copies, site, copies.size, now)
        if read.returned_from is not None:
            self._note_return(copies, read, read.returned_from)
        if copies.size:
            outlook = self._count_demand(memo, site, now)
            self._count_gap(outlook, now)
            if not self._is_settled(copies, read, outlook):
                self._decide(copies, read, outlook, 0.0)
            if outlook.site_reads >= MIN_BURST_READS and site in copies.until:
                self._bursts.begin(memo, site, now, copies.until[site], outlook.gap_seconds)

    def on_range_read(self, copies: Copies, site: str, now: float, sent_bytes: int) -> None:
        read = self._guard.pay_read(copies, site, sent_bytes, now)
        if read.returned_from is not None:
            self._note_return(copies, read, read.returned_from)
        if not sent_bytes:
            return
        part = self._downloads.count(copies.memo, site, now, sent_bytes, copies.size)
        if part.counts_as_read:
            self._bursts.end(copies.memo, site)
            outlook = self._learning.count(copies.memo, site, now)
            if not self._is_settled(copies, read, outlook):
                self._decide(copies, read, outlook, part.following_bytes)

    def save(self) -> bytes:
        saved = StoredFrugal(
            FORMAT,
            self._guard.funds,
            self._learning.save(),
            self._appraiser.lifespans,
            self._downloads.sequels,
        )
        return msgspec.msgpack.encode(saved)

    def restore(self, saved: bytes) -> None:
        if not saved:
            return
        state = decode_stored(saved, StoredFrugal, FORMAT, "frugal")
        self._guard.funds = state.funds
        self._learning.restore(state.learnt, "frugal")
        self._appraiser.lifespans = state.lifespans
        self._downloads.sequels = state.sequels

    def _note_return(self, copies: Copies, read: Moment, former: str) -> None:
        price = self.prices.transfer_cost(former, read.anchor, copies.size) if copies.moves else 0.0
        self._reasons.note(copies.memo, read.anchor, Choice.RETURNED, read.time, 0.0, price)

    def _is_settled(self, copies: Copies, read: Moment, outlook: Outlook) -> bool:
        """Whether this read can change nothing that matters."""
        if read.site not in copies.until:
            return copies.until[read.anchor] == inf and not read.home.per_byte[read.anchor][read.site]
        until = copies.until[read.site]
        if until == inf:
            return True
        decided_at = self._reasons.decided_at(copies.memo, read.site)
        if decided_at is None:
            return False
        share = FRESH_SHARE
        if outlook.context != outlook.previous_context:
            share = DRIFT_SHARE if outlook.keeps_pace() else 0.0
        return read.time - decided_at < share * (until - decided_at)

    def _decide(self, copies: Copies, read: Moment, outlook: Outlook, following_bytes: float) -> None:
        """Act on a whole read. `following_bytes` of its download are still to come."""
        site = read.site
        forecast = self._appraiser.forecast(copies, site, outlook, read.time)
        memo = copies.memo
        is_due = REVIEW_AT not in memo or memo["reads"] >= memo[REVIEW_READS] or read.time >= memo[REVIEW_AT]
        is_expensive = following_bytes or read.paid > self._put_fees[site]
        if (is_due or is_expensive) and read.home.anchors:
            self._review_anchor(copies, read, forecast, following_bytes)
        if site in copies.until:
            self._renew(copies, site, read, forecast)
            return
        holders = _holders(copies, read)
        source, candidates = self._copy_sites(read.home, site, holders)
        if not self._consider_copies(copies, holders, candidates, read, forecast, following_bytes):
            self._renew(copies, source, read, forecast)

    def _review_anchor(self, copies: Copies, read: Moment, forecast: Forecast, following: float) -> None:
        anchor = read.anchor
        if (best := self._best_anchor(copies, read, forecast, following)) is not None:
            site, worth = best
            self._move_anchor(copies, site, read.time + worth.lifetime_seconds, worth.saving, read)
            if read.anchor == anchor:  # the balance fell short, so the review stays due
                return
            # The former anchor is one more copy now, and one that costs nothing to make.
            if self._appraise(copies, anchor, read, forecast).saving > 0:
                self._renew(copies, anchor, read, forecast)
        copies.memo[REVIEW_READS] = REVIEW_GROWTH * copies.memo["reads"]
        copies.memo[REVIEW_AT] = read.time + REVIEW_PERIODS * self._learning.period

    def _best_anchor(
        self, copies: Copies, read: Moment, forecast: Forecast, following: float
    ) -> tuple[str, Worth] | None:
        """The site at which the anchor is expected to save the most, if any saves more than it costs."""
        anchor = read.anchor
        home = read.home
        candidates = self._anchor_sites(home, anchor, read.site, tuple(copies.until))
        if not candidates:
            return None
        appraiser = self._appraiser
        appraiser.forecast_anchor(forecast)
        best_gain = 0.0
        best = None
        for site in candidates:
            most = appraiser.most_saved(copies, site, read, forecast)
            if most <= 0.0:
                continue
            price = self._guard.price_of_copy(copies, site, read)
            if following:
                price -= self._saved_on_download(copies, site, read, following)
            if most < price:
                continue
            if home.rate[site] <= home.rate[home.site]:
                lifetime = inf
                saving = appraiser.anchor(copies, site, read, forecast)
            else:
                lifetime = self._appraise(copies, site, read, forecast).lifetime_seconds
                saving = appraiser.rented_anchor(copies, read, forecast, lifetime)
            if saving > 0.0 and saving - price > best_gain:
                best_gain = saving - price
                best = site, Worth(lifetime, saving)
        return best

    def _find_anchor_sites(self, home: Home, anchor: str, reader: str, holders: tuple[str, ...]) -> list[str]:
        """Where the anchor might go. It pays rent nowhere but at the reader."""
        hubs = self._appraiser.hubs(home, holders)
        return [
            site
            for site in dict.fromkeys([reader, *holders, home.site, home.cheapest, *hubs])
            if site != anchor and site in home.anchors
            if site == reader or home.rate[site] <= home.rate[home.site]
        ]

    def _find_copy_sites(self, home: Home, reader: str, holders: tuple[str, ...]) -> tuple[str, list[str]]:
        """The holder that serves a reader with no copy, and the sites whose copies would do so for less."""
        per_byte = self.prices.per_byte
        source = self.prices.read_source(holders, reader)
        hubs = self._appraiser.hubs(home, holders)
        cheaper = [hub for hub in hubs if hub != reader and per_byte[hub][reader] < per_byte[source][reader]]
        return source, [reader, *cheaper] if reader in home.allowed else cheaper

    def _expiry(self, copies: Copies, site: str, read: Moment, worth: Worth) -> float:
        """The end of the copy's best lifetime, or as far toward it as the stake pays."""
        wanted = read.time + worth.lifetime_seconds
        rent = self.prices.rate[site] * copies.size
        if not rent:
            return wanted
        paid_until = copies.until.get(site, read.time)
        balance = self._guard.funds.balance
        stake = STAKE_SHARE * balance if balance > 0.0 else 0.0
        staked = paid_until + stake / rent
        return staked if staked < wanted else wanted

    def _move_anchor(self, copies: Copies, site: str, until: float, saving: float, moment: Moment) -> None:
        former = moment.anchor
        price = self._guard.price_of_copy(copies, site, moment)
        if self._guard.move_anchor(copies, site, until, moment, _cause(site, moment)):
            self._reasons.note(copies.memo, site, Choice.ANCHORED, moment.time, saving, price)
            self._reasons.note(copies.memo, former, Choice.REPLACED, moment.time, saving, price)

    def _consider_copies(
        self,
        copies: Copies,
        holders: tuple[str, ...],
        candidates: list[str],
        read: Moment,
        forecast: Forecast,
        following: float,
    ) -> bool:
        """After a miss, make a copy at the reader or at a hub that serves it. Returns whether it did."""
        best_gain = -inf
        best = None
        for site in candidates:
            saving = self._appraiser.copy(copies.size, site, holders, forecast, 0.0).saving
            price = self._guard.price_of_copy(copies, site, read)
            saved = self._saved_on_download(copies, site, read, following) if following else 0.0
            gain = saving - (price - saved)
            if best is None or gain > best_gain:
                best_gain = gain
                best = site, saving, price
        if best is None:
            return False

        site, saving, price = best
        if best_gain <= 0.0:
            self._reasons.note(copies.memo, site, Choice.NOT_WORTH_IT, read.time, saving, price)
            return False
        choice = self._buy(copies, site, price, read, forecast)
        self._reasons.note(copies.memo, site, choice, read.time, saving, price)
        return choice == Choice.COPIED

    def _buy(self, copies: Copies, site: str, price: float, read: Moment, forecast: Forecast) -> Choice:
        worth = self._appraise(copies, site, read, forecast)
        if not worth.lifetime_seconds:
            return Choice.NOT_WORTH_IT
        if self._guard.funds.balance < price + self._first_rent(copies, site, price, worth, forecast):
            return Choice.UNAFFORDABLE
        until = self._expiry(copies, site, read, worth)
        is_made = self._guard.lease(copies, site, until, read, _cause(site, read))
        return Choice.COPIED if is_made else Choice.UNAFFORDABLE

    def _first_rent(self, copies: Copies, site: str, price: float, worth: Worth, forecast: Forecast) -> float:
        """What must be left for rent once a copy's price is paid.

        A copy that took the whole balance would expire before its next read, and so would each one after it.
        The price is all that can be lost that way, so no more than that is asked for.
        """
        rent = self.prices.rate[site] * copies.size
        if not rent:
            return 0.0
        seconds = min(worth.lifetime_seconds, FIRST_RENT_GAPS * forecast.outlook.gap_seconds)
        return min(price, rent * seconds)

    def _renew(self, copies: Copies, site: str, read: Moment, forecast: Forecast) -> None:
        """Plan the lifetime of the copy that served the read. Another site's read can only lengthen it."""
        if copies.until[site] == inf or (site == read.anchor and copies.moves):
            return
        worth = self._appraise(copies, site, read, forecast)
        until = self._expiry(copies, site, read, worth)
        if site == read.site or until > copies.until[site]:
            self._guard.lease(copies, site, until, read, "miss")
            self._reasons.note(copies.memo, site, Choice.RENEWED, read.time, worth.saving, 0.0)

    def _appraise(self, copies: Copies, site: str, read: Moment, forecast: Forecast) -> Worth:
        holders = _holders(copies, read)
        if site == read.anchor:  # the copy at home would take its place
            holders += (read.home.site,)
        setup = self._put_fees[site]
        if self.terms.served_remotely:  # a read that misses does not bring the copy with it
            source = self.prices.read_source(holders, site)
            setup = self.prices.transfer_cost(source, site, copies.size)
        return self._appraiser.copy(copies.size, site, holders, forecast, setup)

    def _saved_on_download(self, copies: Copies, site: str, read: Moment, following_bytes: float) -> float:
        """What a copy at `site` saves on the rest of the running download."""
        if read.site in copies.until:
            return 0.0
        per_byte = self.prices.per_byte
        source = self.prices.read_source(copies.until, read.site)
        return following_bytes * max(0.0, per_byte[source][read.site] - per_byte[site][read.site])


def _holders(copies: Copies, read: Moment) -> tuple[str, ...]:
    """The sites whose copies outlast this read. The anchor is always among them."""
    if copies.due > read.time:
        return tuple(copies.until)
    return tuple([site for site, until in copies.until.items() if until > read.time or site == read.anchor])


def _cause(site: str, moment: Moment) -> str:
    """The reason that the ledger gives for a new copy."""
    if site == moment.site:
        return "miss"
    return "home" if site == moment.home.site else "hub"
