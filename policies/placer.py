"""Runs a policy on one object at a time and books what it decides. Replay and live runs share this."""

from collections.abc import Callable, Collection
from math import inf

from policies.copies import Copies, PolicyError
from policies.events import Action, Decision, Event
from policies.ledger import Ledger
from policies.lifecycle import Verdict
from policies.registry import make_policy
from policies.terms import Terms

MAX_EXPIRIES_AT_ONE_INSTANT = 10_000


class Placer:
    """Holds no object: the caller keeps each one's `Copies` and passes its events in order of time."""

    def __init__(
        self, terms: Terms, ledger: Ledger, on_decision: Callable[[Decision], None] | None = None
    ) -> None:
        self.terms = terms
        self.prices = terms.prices
        self.policy = make_policy(terms)
        self.ledger = ledger
        self._on_decision = on_decision
        self._rank, self._uniform = terms.prices.expiry_rank, terms.prices.uniform
        self._count_keys: dict[Action, dict[str, str]] = {"create": {}, "drop": {}, "transfer": {}}

    def apply(self, copies: Copies | None, verdict: Verdict, event: Event, now: float) -> Copies | None:
        """Apply a judged event at the clock `now`. Returns the object's copies, or None once deleted."""
        name = event.object
        if copies is not None and copies.due < now:
            self.expire(name, copies, now)
        if verdict != "read":
            if verdict == "first_read":
                copies = self._birth(name, self.terms.origin, event.size, now, "first_seen")
            elif verdict == "write":
                self._end(name, copies, now, "overwritten")
                return self._birth(name, event.site, event.size, now, "written")
            elif verdict == "delete":
                self._end(name, copies, now, "deleted")
                return None
            else:
                return copies
        if copies is None:
            return None
        site = event.site
        if site not in copies.until:
            self._miss(name, copies, site, now)
            return copies
        self.policy.on_read(copies, site, now)
        self.ledger.accounts[site].hits += 1
        if copies.moves or copies.due < now:
            self._book(name, copies, now)
        return copies

    def expire(self, name: str, copies: Copies, before: float) -> None:
        """Fire the expiries earlier than `before`, in order."""
        until, rank = copies.until, self._rank
        previous, repeats = -inf, 0
        while True:
            due, site = inf, ""
            for other, expiry in until.items():
                if expiry < due or (expiry == due and site and rank[other] < rank[site]):
                    due, site = expiry, other
            if due >= before:
                break
            repeats = repeats + 1 if due <= previous else 0
            if repeats > MAX_EXPIRIES_AT_ONE_INSTANT:
                raise PolicyError(f"policy {self.terms.policy} neither drops nor renews a copy of {name!r}")
            previous = due
            self.policy.on_expiry(copies, site, due)
            self._book(name, copies, due)
        copies.due = due

    def inherit(self, name: str, copies: Copies, now: float) -> None:
        """Hand the policy copies that were placed, and expired up to `now`, under other terms."""
        copies.memo.clear()
        copies.pinned = False
        if copies.first not in self.prices.storage:
            copies.first = max(copies.until, key=self._rank.__getitem__)
        for site in copies.until:
            copies.until[site] = now  # whatever the policy does not renew is its to drop
        copies.due = now
        if self.terms.pins(name):
            copies.keep(copies.first, inf, "origin")
            copies.pinned = True
        self.policy.on_inherit(copies, now)
        self._book(name, copies, now)
        copies.due = min(copies.until.values())

    def evacuate(self, name: str, copies: Copies, now: float, removed_sites: Collection[str]) -> None:
        """Under the old terms, take the copies off sites that are leaving. `inherit` must follow.

        If the first site leaves, the cheapest that still has a copy takes its place for `keep_origin`.
        """
        remaining = [site for site in self.prices.sites if site not in removed_sites]
        if not remaining:
            raise PolicyError("every site was removed, so the copies have nowhere to go; keep one for now")
        self.expire(name, copies, now)
        cheapness = self._rank.__getitem__
        leaving = [site for site in copies.until if site in removed_sites]
        if len(leaving) == len(copies.until):
            copies.keep(max(remaining, key=cheapness), inf, "evacuated")
        if copies.first in removed_sites:
            copies.first = max((site for site in copies.until if site not in leaving), key=cheapness)
        for site in leaving:
            copies.drop(site, "evacuated")
        self._book(name, copies, now)

    def _birth(self, name: str, site: str, size_bytes: int, now: float, reason: str) -> Copies:
        copies = Copies(size_bytes, {site: inf}, first=site, pinned=self.terms.pins(name))
        self.ledger.add_copy(site, size_bytes, now)
        self._decide(now, "create", name, site, None, reason, size_bytes)
        self.policy.on_birth(copies, site, now)
        self._book(name, copies, now)
        return copies

    def _end(self, name: str, copies: Copies | None, now: float, reason: str) -> None:
        if copies is not None:
            for site in copies.until:
                self.ledger.remove_copy(site, copies.size, now)
                self._decide(now, "drop", name, site, None, reason, copies.size)

    def _miss(self, name: str, copies: Copies, site: str, now: float) -> None:
        self.policy.on_read(copies, site, now)
        account = self.ledger.account(site)
        account.misses += 1
        served = site in copies.until or any(move[0] == site for move in copies.moves)
        paid = account.transfer
        self._book(name, copies, now)
        if not served:
            self._transfer(name, list(copies.until), site, copies.size, now, "remote_read")
        elif self.terms.served_remotely:
            account.second_transfer += account.transfer - paid

    def _book(self, name: str, copies: Copies, now: float) -> None:
        if copies.due < now and min(copies.until.values()) < now:
            raise PolicyError(f"policy {self.terms.policy} set an expiry of {name!r} in the past")
        for site, reason, holders in copies.moves:
            if holders is None:
                self.ledger.remove_copy(site, copies.size, now)
                self._decide(now, "drop", name, site, None, reason, copies.size)
            elif site not in self.prices.storage:
                raise PolicyError(f"policy {self.terms.policy} put {name!r} at {site!r}, which is not a site")
            else:
                self._transfer(name, holders, site, copies.size, now, reason)
                self.ledger.add_copy(site, copies.size, now)
                self._decide(now, "create", name, site, None, reason, copies.size)
        copies.moves.clear()

    def _transfer(self, name: str, holders: list[str], site: str, size: int, now: float, reason: str) -> None:
        if self._uniform:
            source, rank = holders[0], self._rank
            for holder in holders:  # thrice as fast as `max` with a key
                if rank[holder] > rank[source]:
                    source = holder
        else:
            source = self.prices.sources(holders, site, size)[0]
        self.ledger.account(site).transfer += self.prices.transfer_cost(source, site, size)
        self._decide(now, "transfer", name, site, source, reason, size)

    def _decide(
        self, now: float, action: Action, name: str, site: str, source: str | None, reason: str, size: int
    ) -> None:
        counts, keys = self.ledger.decisions, self._count_keys[action]
        key = keys.get(reason) or keys.setdefault(reason, f"{action} {reason}")
        counts[key] = counts.get(key, 0) + 1
        if self._on_decision is not None:
            self._on_decision(Decision(now, action, name, site, reason, size, source))
