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

So the balance is never negative, which is the promise; `docs/proofs.md` has the proof. Only this class
changes copies, so the promise holds whatever the policy asks of it. Only events change the balance, never an
expiry, so the order in which the expiries of different objects fire cannot matter.
"""

from dataclasses import dataclass
from math import inf

from msgspec import Struct

from policies.copies import Copies
from policies.terms import Terms

# Keys in an object's memo. Each is absent while it does not apply.
ANCHOR = "anchor"  # the index of the anchor's site, while that is not home
RESERVE = "reserve"
REFUND = "refund"  # freed by an expiry, and added to the balance at the object's next event
INHERITED_AT = "inherited"  # the version's storage has not been counted in the income since then


class Funds(Struct):
    """One partition's money. Stored: a new field needs a default."""

    balance: float = 0.0
    income: float = 0.0  # per second: what the versions' storage at home earns, less what their anchors cost
    as_of: float = -inf


@dataclass(slots=True)
class Moment:
    """The event that is being handled: a read, or a birth, which counts as a read that costs nothing."""

    time: float
    site: str
    sent_bytes: int = 0
    paid: float = 0.0  # what the ledger will charge for the read, as the copies stand
    whole_cost: float = 0.0  # the price of reading the whole object, as the copies stood


class SpendingGuard:
    def __init__(self, terms: Terms) -> None:
        self.funds = Funds()
        self._prices = terms.prices
        self._rate = terms.prices.rate
        self._allowed = 1 + terms.max_overspend
        self._served_remotely = terms.served_remotely
        self._highest_get_fee = max(terms.prices.get_fees.values(), default=0.0)

    def anchor(self, copies: Copies) -> str:
        index = copies.memo.get(ANCHOR)
        return copies.first if index is None else self._prices.sites[int(index)]

    def headroom(self, now: float) -> float:
        """The balance at `now`."""
        funds = self.funds
        if funds.income and now > funds.as_of:
            return funds.balance + funds.income * (now - funds.as_of)
        return funds.balance

    def prepaid(self, copies: Copies, now: float) -> float:
        """What the balance would get back if this version ended now."""
        memo = copies.memo
        rent = sum(self._unused_rent(copies, site, now) for site in copies.until)
        uncounted = self._income_of(copies) * (now - memo.get(INHERITED_AT, now))
        return rent + uncounted + memo.get(RESERVE, 0.0) + memo.get(REFUND, 0.0)

    def begin(self, copies: Copies, now: float) -> Moment:
        """A version is born, with its anchor at home."""
        self._earn(now)
        copies.keep(copies.first, inf)
        self._change_income(self._income_of(copies), now)
        return Moment(now, copies.first)

    def inherit(self, copies: Copies, now: float) -> None:
        """Take over a version with no money behind it. Every copy but the anchor expires at once.

        This leaves the funds alone, because objects are handed over in any order and over many steps.
        """
        stand_ins = [site for site in copies.until if self._prices.can_stand_in(site, copies.first)]
        if copies.pinned or not stand_ins:
            stand_ins = [copies.first]
        anchor = max(stand_ins, key=self._prices.expiry_rank.__getitem__)
        copies.keep(anchor, inf, "home")
        self._note_anchor(copies, anchor, reserve=0.0)
        copies.memo[INHERITED_AT] = now

    def end(self, copies: Copies, now: float) -> None:
        self._earn(now)
        self._collect(copies)
        self.funds.balance += self.prepaid(copies, now)
        self._change_income(-self._income_of(copies), now)

    def expire(self, copies: Copies, site: str, now: float) -> None:
        """Drop a copy whose rent has run out. If it is the anchor, the reserve first brings that home."""
        if site != self.anchor(copies):
            copies.drop(site, "expired")
            return
        home = copies.first
        memo = copies.memo
        freed = memo[RESERVE] + self._unused_rent(copies, home, now)
        if home not in copies.until:
            freed -= self._price_of_move(copies, home)
        memo[REFUND] = memo.get(REFUND, 0.0) + freed
        copies.keep(home, inf, "home")
        self._note_anchor(copies, home, reserve=0.0)
        copies.drop(site, "expired")

    def pay_read(self, copies: Copies, site: str, sent_bytes: int, now: float) -> Moment:
        """Earn and pay for a read from the copies as they are. Call it first for each read."""
        self._earn(now)
        if INHERITED_AT in copies.memo or REFUND in copies.memo:
            self._collect(copies)
        prices = self._prices
        read = Moment(now, site, sent_bytes)
        if site not in copies.until:
            source = prices.read_source(copies.until, site)
            read.paid = prices.read_cost(source, site, sent_bytes)
            read.whole_cost = prices.read_cost(source, site, copies.size)
        from_home = 0.0 if site == copies.first else prices.read_cost(copies.first, site, sent_bytes)
        self.funds.balance += self._allowed * from_home - read.paid
        if read.paid > from_home and self.funds.balance < 0:
            self._move_anchor(copies, copies.first, inf, read, "home")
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
            transfer = prices.copy_cost(prices.read_source(copies.until, site), site, copies.size)
        return transfer + self._read_cost_with(site, moment) - moment.paid

    def lease(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> bool:
        """Keep a copy until then, or for as long as the balance covers its rent.

        Returns False, and changes nothing, if the balance does not cover making the copy.
        """
        now = moment.time
        left = self.funds.balance + self._unused_rent(copies, site, now)
        if site not in copies.until:
            left -= self.price_of_copy(copies, site, moment)
            if left < 0:
                return False
        is_anchor = site == self.anchor(copies)
        if rent := self._rent(copies, site, is_anchor):
            until = min(until, now + max(left, 0.0) / rent)
        elif is_anchor:
            until = inf
        self._keep(copies, site, until, moment, reason)
        self.funds.balance = left - self._unused_rent(copies, site, now)
        return True

    def move_anchor(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> bool:
        """Make the copy at `site` the anchor, and let the former one expire at once.

        `until` matters only where storage costs more than at home. Returns False, and changes nothing, if
        the first copy is pinned or the balance falls short.
        """
        if copies.pinned or site == self.anchor(copies):
            return False
        if not self._rent(copies, site, is_anchor=True):
            until = inf
        if self._outlay_for_anchor(copies, site, until, moment) > self.funds.balance:
            return False
        self._move_anchor(copies, site, until, moment, reason)
        return True

    def _move_anchor(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> None:
        former_income = self._income_of(copies)
        self.funds.balance -= self._outlay_for_anchor(copies, site, until, moment)
        copies.keep(self.anchor(copies), moment.time)
        self._keep(copies, site, until, moment, reason)
        self._note_anchor(copies, site, self._reserve(copies, site))
        self._change_income(self._income_of(copies) - former_income, moment.time)

    def _outlay_for_anchor(self, copies: Copies, site: str, until: float, moment: Moment) -> float:
        """What moving the anchor to `site` takes from the balance, with its rent and its reserve."""
        now = moment.time
        outlay = self.price_of_copy(copies, site, moment) + self._reserve(copies, site)
        if rent := self._rent(copies, site, is_anchor=True):
            outlay += rent * (until - now)
        outlay -= self._unused_rent(copies, site, now)
        outlay -= self._unused_rent(copies, self.anchor(copies), now)
        return outlay - copies.memo.get(RESERVE, 0.0)

    def _note_anchor(self, copies: Copies, site: str, reserve: float) -> None:
        if site == copies.first:
            copies.memo.pop(ANCHOR, None)
            copies.memo.pop(RESERVE, None)
        else:
            copies.memo[ANCHOR] = float(self._prices.sites.index(site))
            copies.memo[RESERVE] = reserve

    def _reserve(self, copies: Copies, anchor: str) -> float:
        if anchor == copies.first:
            return 0.0
        prices = self._prices
        way_home = prices.copy_cost(anchor, copies.first, copies.size) + self._highest_get_fee
        one_read = max(prices.read_cost(anchor, site, copies.size) for site in prices.sites if site != anchor)
        return way_home + one_read

    def _keep(self, copies: Copies, site: str, until: float, moment: Moment, reason: str) -> None:
        if site not in copies.until:
            moment.paid = self._read_cost_with(site, moment)
        copies.keep(site, until, reason)

    def _price_of_move(self, copies: Copies, site: str) -> float:
        return min(self._prices.transfer_cost(source, site, copies.size) for source in copies.until)

    def _read_cost_with(self, new_site: str, moment: Moment) -> float:
        """What the ledger charges for the read if a copy is made at `new_site`."""
        if self._served_remotely:
            return moment.whole_cost
        if new_site == moment.site:
            return 0.0
        return min(moment.paid, self._prices.read_cost(new_site, moment.site, moment.sent_bytes))

    def _rent(self, copies: Copies, site: str, is_anchor: bool) -> float:
        """The storage per second that must be paid in advance."""
        covered = self._rate[copies.first] if is_anchor else 0.0
        return max(0.0, self._rate[site] - covered) * copies.size

    def _unused_rent(self, copies: Copies, site: str, now: float) -> float:
        if site not in copies.until:
            return 0.0
        rent = self._rent(copies, site, site == self.anchor(copies))
        return rent * (copies.until[site] - now) if rent else 0.0

    def _income_of(self, copies: Copies) -> float:
        at_home = self._rate[copies.first]
        return (self._allowed * at_home - min(at_home, self._rate[self.anchor(copies)])) * copies.size

    def _collect(self, copies: Copies) -> None:
        """Add to the funds what came due to them when no event of this object was being handled."""
        self.funds.balance += copies.memo.pop(REFUND, 0.0)
        since = copies.memo.pop(INHERITED_AT, None)
        if since is not None:
            self._change_income(self._income_of(copies), since)

    def _change_income(self, change: float, since: float) -> None:
        funds = self.funds
        funds.balance += change * (funds.as_of - since)
        funds.income = max(0.0, funds.income + change)  # rounding must not leave a debt behind

    def _earn(self, now: float) -> None:
        funds = self.funds
        if now > funds.as_of:
            funds.balance = self.headroom(now)
            funds.as_of = now
