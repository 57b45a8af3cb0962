"""The spending guard, which holds a partition's cost within `1 + max_overspend` times that of `home`.

The partition has one balance. It earns `1 + max_overspend` times what `home` would pay, as time passes and at
each read, and all that the policy spends is taken from it. Nothing is bought that the balance does not cover,
and nothing is left to be paid later:

- One copy of each version is its anchor, which keeps it alive. What time earns pays for the anchor's storage,
  up to the price at home.
- All other storage is rent, which is paid in advance to the copy's expiry. Unused time is refunded.
- While the anchor is away from home, a reserve holds the price of one read and of the way back. The anchor
  goes back when its rent runs out, or at a read that the balance cannot cover. From home, no read costs more
  than it earns.
- Under a placement rule, `home` may have further copies. They are fixed: they stay here too, and pay no rent.
  The anchor goes only where the rule is met, so the binder has nothing to add that the guard has not priced.

So the balance is never negative, which is the promise; `docs/proofs.md` has the proof. Only this class
changes copies, so the promise holds whatever the policy asks of it. Only events change the balance, never an
expiry, so the order in which the expiries of different objects fire cannot matter.
"""

from math import inf

from msgspec import Struct

from policies.baselines import keep_home_copies
from policies.copies import Copies
from policies.frugal.homes import Home, Homes
from policies.terms import Terms

# Keys in an object's memo. Each is absent while it does not apply.
ANCHOR = "anchor"  # the index of the anchor's site, while that is not home
RESERVE = "reserve"
REFUND = "refund"  # freed by an expiry, and added to the balance at a later event of the object
INHERITED_AT = "inherited"  # the version's storage has not been counted in the income since then


class Funds(Struct, gc=False):
    """One partition's money. Stored: a new field needs a default."""

    balance: float = 0.0
    income: float = 0.0  # per second: what the versions' storage at home earns, less what their anchors cost
    as_of: float = -inf


class Moment(Struct, gc=False):
    """The event that is being handled: a read, or a birth, which counts as a read that costs nothing."""

    time: float
    site: str
    home: Home
    anchor: str  # as the copies stand
    sent_bytes: int = 0
    paid: float = 0.0  # what the ledger will charge for the read, as the copies stand
    whole_cost: float = 0.0  # the price of reading the whole object, as the copies stood
    returned_from: str | None = None  # the anchor's site, if this read brought it home


class SpendingGuard:
    def __init__(self, terms: Terms) -> None:
        self.funds = Funds()
        self._prices = terms.prices
        self._sites = terms.prices.sites
        self._unit_bytes = terms.prices.unit_bytes
        self._per_byte = terms.prices.per_byte
        self._rules = terms.rules
        self._home_of = Homes(terms).of
        self._allowed = 1 + terms.max_overspend
        self._served_remotely = terms.served_remotely
        self._highest_get_fee = max(terms.prices.get_fees.values(), default=0.0)

    def moment(self, copies: Copies, now: float) -> Moment:
        """How a version stands at an instant with no read."""
        home = self._home_of(copies)
        index = copies.memo.get(ANCHOR)
        return Moment(now, copies.first, home, home.site if index is None else self._sites[int(index)])

    def headroom(self, now: float) -> float:
        """The balance at `now`."""
        funds = self.funds
        if funds.income and now > funds.as_of:
            return funds.balance + funds.income * (now - funds.as_of)
        return funds.balance

    def prepaid(self, copies: Copies, now: float) -> float:
        """What the balance would get back if this version ended now."""
        memo = copies.memo
        moment = self.moment(copies, now)
        rent = sum(self._unused_rent(copies, site, moment) for site in copies.until)
        uncounted = self._income_of(copies, moment) * (now - memo.get(INHERITED_AT, now))
        return rent + uncounted + memo.get(RESERVE, 0.0) + memo.get(REFUND, 0.0)

    def begin(self, copies: Copies, now: float) -> Moment:
        """A version is born, with its anchor at home. What a rule adds to it costs `home` just as much."""
        self._earn(now)
        birth = self.moment(copies, now)
        if copies.binding is None:
            copies.keep(copies.first, inf)
        else:
            keep_home_copies(copies, copies.binding.home, self._rules[copies.binding.rule])
        self._change_income(self._income_of(copies, birth), now)
        return birth

    def inherit(self, copies: Copies, now: float) -> None:
        """Take over a version with no money behind it. Only the anchor and the fixed copies stay.

        This leaves the funds alone, because objects are handed over in any order and over many steps.
        """
        moment = self.moment(copies, now)
        home = moment.home
        stand_ins = [
            site
            for site in copies.until
            if site in home.anchors and self._prices.can_stand_in(site, home.site)
        ]
        anchor = max(stand_ins, key=self._prices.expiry_rank.__getitem__, default=home.site)
        if copies.binding is None:
            copies.keep(anchor, inf, "home")
        else:
            kept = [anchor if site == home.site else site for site in copies.binding.home]
            keep_home_copies(copies, kept, self._rules[copies.binding.rule])
        self._note_anchor(copies, anchor, moment, reserve=0.0)
        copies.memo[INHERITED_AT] = now

    def end(self, copies: Copies, now: float) -> None:
        self._earn(now)
        moment = self.moment(copies, now)
        self._collect(copies, moment)
        self.funds.balance += self.prepaid(copies, now)
        self._change_income(-self._income_of(copies, moment), now)

    def expire(self, copies: Copies, site: str, moment: Moment) -> None:
        """Drop a copy whose rent has run out. If it is the anchor, the reserve first brings that home."""
        if site != moment.anchor:
            copies.drop(site, "expired")
            return
        home = moment.home.site
        memo = copies.memo
        freed = memo[RESERVE] + self._unused_rent(copies, home, moment)
        if home not in copies.until:
            freed -= self._price_of_move(copies, home)
        memo[REFUND] = memo.get(REFUND, 0.0) + freed
        copies.keep(home, inf, "home")
        self._note_anchor(copies, home, moment, reserve=0.0)
        copies.drop(site, "expired")

    def earn_hit(self, copies: Copies, site: str) -> None:
        """Earn for a whole read at a site with a copy, when nothing is to be bought."""
        if copies.binding is None:  # then home is the first site alone, which saves looking it up
            per_byte = self._per_byte[copies.first][site]
        else:
            per_byte = self._home_of(copies).read_price[site] / self._unit_bytes
        self.funds.balance += self._allowed * per_byte * copies.size

    def pay_read(self, copies: Copies, site: str, sent_bytes: int, now: float) -> Moment:
        """Earn and pay for a read from the copies as they are. Call it before any purchase.

        It is a measured hot path, so `_earn` and `moment` are written out in it.
        """
        funds = self.funds
        if now > funds.as_of:
            if funds.income:
                funds.balance += funds.income * (now - funds.as_of)
            funds.as_of = now
        memo = copies.memo
        home = self._home_of(copies)
        read = Moment(
            now, site, home, self._sites[int(memo[ANCHOR])] if ANCHOR in memo else home.site, sent_bytes
        )
        if INHERITED_AT in memo or REFUND in memo:
            self._collect(copies, read)
        unit_bytes = self._unit_bytes
        from_home = home.read_price[site] * sent_bytes / unit_bytes
        if site in copies.until:
            funds.balance += self._allowed * from_home
            return read
        _, price = self._prices.cheapest_read(copies.until, site)
        read.paid = price * sent_bytes / unit_bytes
        read.whole_cost = price * copies.size / unit_bytes
        funds.balance += self._allowed * from_home - read.paid
        if read.paid > from_home and funds.balance < 0:
            read.returned_from = read.anchor
            self._move_anchor(copies, home.site, inf, read, "home")
        return read

    def price_of_copy(self, copies: Copies, site: str, moment: Moment) -> float:
        """What a copy at `site` adds to the bill at this moment, storage aside."""
        if site in copies.until:
            return 0.0
        prices = self._prices
        if site != moment.site:
            transfer = self._price_of_move(copies, site)
        elif self._served_remotely:
            transfer = prices.transfer_cost(prices.read_source(copies.until, site), site, copies.size)
        else:
            _, price = prices.cheapest_read(copies.until, site)
            return price * copies.size / prices.unit_bytes + prices.put_fees.get(site, 0.0) - moment.paid
        return transfer + self._read_cost_with(site, moment) - moment.paid

    def lease(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> bool:
        """Keep a copy until then, or for as long as the balance covers its rent.

        Returns False, and changes nothing, if the site is not allowed or the balance does not cover the copy.
        """
        is_anchor = site == moment.anchor
        rent = _rent(copies, site, moment.home, is_anchor)
        left = self.funds.balance
        if site not in copies.until:
            left -= self.price_of_copy(copies, site, moment)
            if left < 0 or site not in moment.home.allowed:
                return False
        elif rent:
            left += rent * (copies.until[site] - moment.time)
        if rent:
            covered = moment.time + left / rent if left > 0.0 else moment.time
            if covered < until:
                until = covered
        elif is_anchor or site in moment.home.fixed:
            until = inf
        self._keep(copies, site, until, moment, reason)
        self.funds.balance = left - rent * (copies.until[site] - moment.time) if rent else left
        return True

    def move_anchor(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> bool:
        """Make the copy at `site` the anchor, and let the former one expire at once, unless it is fixed.

        `until` matters only where storage costs more than at home. Returns False, and changes nothing, if
        the anchor may not be there or the balance falls short.
        """
        if site == moment.anchor or site not in moment.home.anchors:
            return False
        if not _rent(copies, site, moment.home, is_anchor=True):
            until = inf
        if self._outlay_for_anchor(copies, site, until, moment) > self.funds.balance:
            return False
        self._move_anchor(copies, site, until, moment, reason)
        return True

    def _move_anchor(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> None:
        former_income = self._income_of(copies, moment)
        self.funds.balance -= self._outlay_for_anchor(copies, site, until, moment)
        if moment.anchor not in moment.home.fixed:
            copies.keep(moment.anchor, moment.time)
        self._keep(copies, site, until, moment, reason)
        self._note_anchor(copies, site, moment, self._reserve(copies, site, moment.home))
        self._change_income(self._income_of(copies, moment) - former_income, moment.time)

    def _outlay_for_anchor(self, copies: Copies, site: str, until: float, moment: Moment) -> float:
        """What moving the anchor to `site` takes from the balance, with its rent and its reserve."""
        outlay = self.price_of_copy(copies, site, moment) + self._reserve(copies, site, moment.home)
        if rent := _rent(copies, site, moment.home, is_anchor=True):
            outlay += rent * (until - moment.time)
        outlay -= self._unused_rent(copies, site, moment)
        outlay -= self._unused_rent(copies, moment.anchor, moment)
        return outlay - copies.memo.get(RESERVE, 0.0)

    def _note_anchor(self, copies: Copies, site: str, moment: Moment, reserve: float) -> None:
        moment.anchor = site
        if site == moment.home.site:
            copies.memo.pop(ANCHOR, None)
            copies.memo.pop(RESERVE, None)
        else:
            copies.memo[ANCHOR] = self._sites.index(site)
            copies.memo[RESERVE] = reserve

    def _reserve(self, copies: Copies, anchor: str, home: Home) -> float:
        if anchor == home.site:
            return 0.0
        prices = self._prices
        way_home = prices.copy_cost(anchor, home.site, copies.size) + self._highest_get_fee
        one_read = max(prices.read_cost(anchor, site, copies.size) for site in prices.sites if site != anchor)
        return way_home + one_read

    def _keep(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> None:
        if site not in copies.until:
            moment.paid = self._read_cost_with(site, moment)
        copies.keep(site, until, reason)

    def _price_of_move(self, copies: Copies, site: str) -> float:
        return self._prices.refetch_cost(copies.until, site, copies.size)

    def _read_cost_with(self, new_site: str, moment: Moment) -> float:
        """What the ledger charges for the read if a copy is made at `new_site`."""
        if self._served_remotely:
            return moment.whole_cost
        if new_site == moment.site or not moment.paid:
            return 0.0
        return min(moment.paid, self._prices.read_cost(new_site, moment.site, moment.sent_bytes))

    def _unused_rent(self, copies: Copies, site: str, moment: Moment) -> float:
        if site not in copies.until:
            return 0.0
        rent = _rent(copies, site, moment.home, site == moment.anchor)
        return rent * (copies.until[site] - moment.time) if rent else 0.0

    def _income_of(self, copies: Copies, moment: Moment) -> float:
        home = moment.home
        at_home = home.rate[home.site]
        at_anchor = home.rate[moment.anchor]
        income = self._allowed * at_home - (at_anchor if at_anchor < at_home else at_home)
        return (income + (self._allowed - 1) * home.fixed_rate) * copies.size

    def _collect(self, copies: Copies, moment: Moment) -> None:
        """Add to the funds what came due to them when no event of this object was being handled."""
        self.funds.balance += copies.memo.pop(REFUND, 0.0)
        since = copies.memo.pop(INHERITED_AT, None)
        if since is not None:
            self._change_income(self._income_of(copies, moment), since)

    def _change_income(self, change: float, since: float) -> None:
        funds = self.funds
        funds.balance += change * (funds.as_of - since)
        funds.income = max(0.0, funds.income + change)  # rounding must not leave a debt behind

    def _earn(self, now: float) -> None:
        funds = self.funds
        if now > funds.as_of:
            funds.balance = self.headroom(now)
            funds.as_of = now


def _rent(copies: Copies, site: str, home: Home, is_anchor: bool) -> float:
    """The storage per second that must be paid in advance."""
    rate = home.rate[site] - home.rate[home.site] if is_anchor else home.rate[site]
    return rate * copies.size if rate > 0 else 0.0
