"""Buys the copies that are expected to pay for themselves, as far as the spending guard allows."""

from math import inf

import msgspec

from policies.adaptive.learning import Learning, decode_stored
from policies.base import Policy
from policies.copies import Copies
from policies.frugal.appraisal import Appraiser, Forecast, Worth
from policies.frugal.downloads import Downloads, Sequel
from policies.frugal.lifespans import Lifespans
from policies.frugal.reasons import Choice, Rationale, Reasons
from policies.frugal.spending_guard import Funds, Moment, SpendingGuard
from policies.terms import Terms

FORMAT = 1
FRESH_SHARE = 1 / 16  # a lease is not planned again until this much of it has passed, or its context changes
# The share of the balance that one read may add to a copy's rent. Without a limit, the first large object
# ties up a young balance for weeks, and starves the copies that would have made it grow.
STAKE_SHARE = 1 / 4
FIRST_RENT_GAPS = 4  # a new copy must be able to wait this many times as long as its reader just did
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

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._guard = SpendingGuard(terms)
        self._learning = Learning(self.prices)
        self._appraiser = Appraiser(self.prices, self._learning)
        self._downloads = Downloads(self.prices.sites)
        self._reasons = Reasons(self.prices.sites)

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
        hub = self.prices.cheapest
        if hub != site and not copies.pinned and self.prices.can_stand_in(hub, site):
            saving = (self.prices.rate[site] - self.prices.rate[hub]) * copies.size * stay_seconds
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
        was_anchor = site == self._guard.anchor(copies)
        had_home = copies.first in copies.until
        self._guard.expire(copies, site, now)
        if was_anchor:
            price = 0.0 if had_home else self.prices.transfer_cost(site, copies.first, copies.size)
            self._reasons.note(copies.memo, copies.first, Rationale(Choice.RENT_RAN_OUT, now, 0.0, price))

    def on_read(self, copies: Copies, site: str, now: float) -> None:
        read = self._pay(copies, site, copies.size, now)
        if copies.size:
            self._decide(copies, read, 0.0)

    def on_range_read(self, copies: Copies, site: str, now: float, sent_bytes: int) -> None:
        read = self._pay(copies, site, sent_bytes, now)
        if sent_bytes:
            part = self._downloads.count(copies.memo, site, now, sent_bytes, copies.size)
            if part.counts_as_read:
                self._decide(copies, read, part.following_bytes)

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

    def _pay(self, copies: Copies, site: str, sent_bytes: int, now: float) -> Moment:
        anchor = self._guard.anchor(copies)
        read = self._guard.pay_read(copies, site, sent_bytes, now)
        if anchor != copies.first and self._guard.anchor(copies) != anchor:
            price = self.prices.transfer_cost(anchor, copies.first, copies.size) if copies.moves else 0.0
            self._reasons.note(copies.memo, copies.first, Rationale(Choice.RETURNED, now, 0.0, price))
        return read

    def _decide(self, copies: Copies, read: Moment, following_bytes: float) -> None:
        """Count a whole read, and act on it. `following_bytes` of its download are still to come."""
        site = read.site
        context = self._learning.context(copies.memo, site)
        outlook = self._learning.count(copies.memo, site, read.time)
        if self._is_settled(copies, read, outlook.context == context):
            return
        forecast = self._appraiser.forecast(copies, site, outlook, read.time)
        if not copies.pinned:
            self._consider_anchors(copies, read, forecast, following_bytes)
        if site in copies.until:
            self._renew(copies, site, read, forecast)
        elif not self._consider_copies(copies, read, forecast, following_bytes):
            self._renew(copies, self.prices.read_source(self._holders(copies, read), site), read, forecast)

    def _is_settled(self, copies: Copies, read: Moment, same_context: bool) -> bool:
        """Whether this read can change nothing that matters. Most reads end here."""
        until = copies.until.get(read.site)
        if until is None:
            anchor = self._guard.anchor(copies)
            return copies.until[anchor] == inf and not self._appraiser.per_byte(anchor, read.site)
        if until == inf:
            return True
        decided_at = self._reasons.decided_at(copies.memo, read.site)
        if decided_at is None or not same_context:
            return False
        return read.time - decided_at < FRESH_SHARE * (until - decided_at)

    def _consider_anchors(self, copies: Copies, read: Moment, forecast: Forecast, following: float) -> None:
        """Move the anchor to the site that is expected to save the most, if any saves more than it costs."""
        anchor = self._guard.anchor(copies)
        rate = self.prices.rate
        hubs = self._appraiser.hubs(tuple(copies.until))
        best_gain = 0.0
        best = None
        for site in dict.fromkeys([read.site, *copies.until, copies.first, self.prices.cheapest, *hubs]):
            if site == anchor:
                continue
            if rate[site] <= rate[copies.first]:
                lifetime = inf
                saving = self._appraiser.anchor(copies, anchor, site, read.site, forecast)
            elif site == read.site:
                lifetime = self._appraise(copies, site, read, forecast).lifetime_seconds
                saving = self._appraiser.rented_anchor(copies, anchor, site, forecast, lifetime)
            else:
                continue
            if saving <= 0:
                continue
            gain = saving - self._net_price(copies, site, read, following)
            if gain > best_gain:
                best_gain = gain
                best = site, Worth(lifetime, saving)
        if best is not None:
            site, worth = best
            self._move_anchor(copies, site, read.time + worth.lifetime_seconds, worth.saving, read)
            # The former anchor is one more copy now, and one that costs nothing to make.
            moved = self._guard.anchor(copies) != anchor
            if moved and self._appraise(copies, anchor, read, forecast).saving > 0:
                self._renew(copies, anchor, read, forecast)

    def _expiry(self, copies: Copies, site: str, read: Moment, worth: Worth) -> float:
        """The end of the copy's best lifetime, or as far toward it as the stake pays."""
        wanted = read.time + worth.lifetime_seconds
        rent = self.prices.rate[site] * copies.size
        if not rent:
            return wanted
        paid_until = copies.until.get(site, read.time)
        stake = STAKE_SHARE * max(0.0, self._guard.funds.balance)
        return min(wanted, paid_until + stake / rent)

    def _move_anchor(self, copies: Copies, site: str, until: float, saving: float, moment: Moment) -> None:
        former = self._guard.anchor(copies)
        price = self._guard.price_of_copy(copies, site, moment)
        if self._guard.move_anchor(copies, site, until, moment, _cause(copies, site, moment)):
            self._reasons.note(copies.memo, site, Rationale(Choice.ANCHORED, moment.time, saving, price))
            self._reasons.note(copies.memo, former, Rationale(Choice.REPLACED, moment.time, saving, price))

    def _consider_copies(self, copies: Copies, read: Moment, forecast: Forecast, following: float) -> bool:
        """After a miss, make a copy at the reader or at a hub that serves it. Returns whether it did."""
        per_byte = self._appraiser.per_byte
        holders = self._holders(copies, read)
        paid_per_byte = per_byte(self.prices.read_source(holders, read.site), read.site)
        hubs = [hub for hub in self._appraiser.hubs(holders) if per_byte(hub, read.site) < paid_per_byte]
        best_gain = -inf
        for candidate in dict.fromkeys([read.site, *hubs]):
            candidate_worth = self._appraise(copies, candidate, read, forecast)
            gain = candidate_worth.saving - self._net_price(copies, candidate, read, following)
            if gain > best_gain or candidate == read.site:
                best_gain = gain
                site = candidate
                worth = candidate_worth

        price = self._guard.price_of_copy(copies, site, read)
        until = self._expiry(copies, site, read, worth)
        if best_gain <= 0 or not worth.lifetime_seconds:
            choice = Choice.NOT_WORTH_IT
        elif self._guard.funds.balance < price + self._first_rent(copies, site, price, worth, forecast):
            choice = Choice.UNAFFORDABLE
        elif self._guard.lease(copies, site, until, read, _cause(copies, site, read)):
            choice = Choice.COPIED
        else:
            choice = Choice.UNAFFORDABLE
        self._reasons.note(copies.memo, site, Rationale(choice, read.time, worth.saving, price))
        return choice == Choice.COPIED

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
        if copies.until[site] == inf or (site == self._guard.anchor(copies) and copies.moves):
            return
        worth = self._appraise(copies, site, read, forecast)
        until = self._expiry(copies, site, read, worth)
        if site == read.site or until > copies.until[site]:
            self._guard.lease(copies, site, until, read, "miss")
            self._reasons.note(copies.memo, site, Rationale(Choice.RENEWED, read.time, worth.saving, 0.0))

    def _appraise(self, copies: Copies, site: str, read: Moment, forecast: Forecast) -> Worth:
        holders = self._holders(copies, read)
        if site == self._guard.anchor(copies):  # the copy at home would take its place
            holders += (copies.first,)
        setup = self.prices.put_fees.get(site, 0.0)
        if self.terms.served_remotely:  # a read that misses does not bring the copy with it
            source = self.prices.read_source(holders, site)
            setup = self.prices.transfer_cost(source, site, copies.size)
        return self._appraiser.copy(copies.size, site, holders, forecast, setup)

    def _net_price(self, copies: Copies, site: str, read: Moment, following_bytes: float) -> float:
        """The price of a copy at `site`, less what it saves on the rest of the running download."""
        price = self._guard.price_of_copy(copies, site, read)
        if not following_bytes or read.site in copies.until:
            return price
        per_byte = self._appraiser.per_byte
        source = self.prices.read_source(copies.until, read.site)
        return price - following_bytes * max(0.0, per_byte(source, read.site) - per_byte(site, read.site))

    def _holders(self, copies: Copies, read: Moment) -> tuple[str, ...]:
        """The sites whose copies outlast this read. The anchor is always among them."""
        anchor = self._guard.anchor(copies)
        return tuple(site for site, until in copies.until.items() if until > read.time or site == anchor)


def _cause(copies: Copies, site: str, moment: Moment) -> str:
    """The reason that the ledger gives for a new copy."""
    if site == moment.site:
        return "miss"
    return "home" if site == copies.first else "hub"
