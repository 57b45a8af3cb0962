"""Runs a policy on one object at a time and books what it decides. Replay and live runs share this.

A policy never touches the ledger. It changes an object's `Copies`, which lists each new and each dropped copy
among its `moves`, and the bookkeeper books those. Expiries fire late, when the caller next passes the object,
and are billed at the time at which they were due.

For an object under a placement rule the policy changes only its wishes, and the binder makes the moves.
"""

from collections.abc import Callable, Collection
from math import inf, nextafter

from policies.binder import Binder
from policies.bookkeeper import Bookkeeper
from policies.copies import Binding, Copies, PolicyError
from policies.events import Decision, Event, bytes_sent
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
        self._binder = Binder(terms)
        self._books = Bookkeeper(terms, ledger, on_decision)
        self._rank = terms.prices.expiry_rank

    def apply(self, copies: Copies | None, verdict: Verdict, event: Event, now: float) -> Copies | None:
        """Apply a judged event at the clock `now`. Returns the object's copies, or None once deleted.

        This runs for every event and policy, so the path of a plain read is kept short.
        """
        if copies is not None and copies.due < now:
            self.expire(event.object, copies, now)
        if verdict != "read":
            return self._change(copies, verdict, event, now)
        if copies is None:
            return None
        if copies.binding is not None:
            wished = copies.with_wishes(copies.binding.wishes)
            self._bound_read(copies, copies.binding, wished, event, self._show_read(wished, event, now), now)
            return copies
        site = event.site
        hit = site in copies.until
        sent = event.sent
        if sent is None or sent >= copies.size:
            sent = copies.size
            self.policy.on_read(copies, site, now)
        else:
            self.policy.on_range_read(copies, site, now, sent)
        if hit:
            self.ledger.accounts[site].hits += 1
            if copies.moves or copies.due < now:
                self._books.book(event.object, copies, now)
        elif copies.moves or copies.due < now:
            self._books.miss(event.object, copies, site, sent, now)
        else:
            self._books.read_remotely(event.object, copies, site, sent, now)
        return copies

    def expire(self, name: str, copies: Copies, before: float) -> None:
        """Fire the expiries earlier than `before`, in order."""
        if copies.binding is not None:
            self._expire_bound(name, copies, copies.binding, before)
            return
        previous = -inf
        repeats = 0
        while True:
            site, due = self._next_expiry(copies)
            if due >= before:
                break
            repeats = repeats + 1 if due <= previous else 0
            if repeats > MAX_EXPIRIES_AT_ONE_INSTANT:
                raise self._stuck(name)
            previous = copies.due = due
            self.policy.on_expiry(copies, site, due)
            if copies.moves or copies.due < due:
                self._books.book(name, copies, due)
        copies.due = due

    def inherit(self, name: str, copies: Copies, now: float) -> None:
        """Hand the policy copies that were placed, and expired up to `now`, under other terms."""
        copies.memo.clear()
        if copies.first not in self.prices.storage:
            copies.first = max(copies.until, key=self._rank.__getitem__)
        for site in copies.until:
            copies.until[site] = now  # whatever the policy does not renew is its to drop
        copies.due = now
        copies.pinned = self.terms.pins(name)
        was_bound = copies.binding is not None
        binding = copies.binding = self._binder.bind(name, copies, self.policy)
        wished = copies if binding is None else copies.with_wishes(binding.wishes)
        if copies.pinned:
            wished.pinned = False
            wished.keep(copies.first, inf, "origin")
            wished.pinned = True
        self.policy.on_inherit(wished, now)
        if binding is None:
            self._books.book(name, copies, now)
            copies.due = min(copies.until.values())
            # Copies that a former rule added go at once, or they would serve this instant's reads for `home`.
            if was_bound and self.policy.keeps_home:
                self.expire(name, copies, nextafter(now, inf))
        else:
            binding.idle_at = self.policy.idle_at(wished)
            self._grant(name, copies, binding, wished, now)

    def evacuate(
        self,
        name: str,
        copies: Copies,
        now: float,
        removed_sites: Collection[str],
        new_terms: Terms | None = None,
    ) -> None:
        """Under the old terms, take the copies off sites that are leaving. `inherit` must follow.

        They go where the object's rule wants them: the one in `new_terms` if those are given, or else its
        present one. If the first site leaves, the cheapest that still has a copy takes its place for
        `keep_origin`.
        """
        remaining = [site for site in self.prices.sites if site not in removed_sites]
        if not remaining:
            raise PolicyError("every site was removed, so the copies have nowhere to go; keep one for now")
        self.expire(name, copies, now)
        cheapness = self._rank.__getitem__
        leaving = [site for site in copies.until if site in removed_sites]
        if leaving and (rule := (new_terms or self.terms).rule_for(name)) is not None:
            for site in self._binder.replacements(rule, copies.until, removed_sites):
                copies.keep(site, inf, "evacuated")
        if len(leaving) == len(copies.until):
            copies.keep(max(remaining, key=cheapness), inf, "evacuated")
        if copies.first in removed_sites:
            copies.first = max((site for site in copies.until if site not in leaving), key=cheapness)
        for site in leaving:
            copies.drop(site, "evacuated")
        self._books.book(name, copies, now)

    def _change(self, copies: Copies | None, verdict: Verdict, event: Event, now: float) -> Copies | None:
        """Apply an event other than a read of a known version."""
        name = event.object
        if verdict == "first_read":
            copies = self._create(name, self.terms.first_seen_at(event), event.size, now, "first_seen")
            if copies.binding is not None:
                self._first_bound_read(copies, copies.binding, event, now)
                return copies
            self._birth(name, copies, now)
            return self.apply(copies, "read", event, now)
        if verdict == "write":
            self._end(name, copies, now, "overwritten")
            copies = self._create(name, event.site, event.size, now, "written")
            self._birth(name, copies, now)
        elif verdict == "delete":
            self._end(name, copies, now, "deleted")
            return None
        return copies

    def _create(self, name: str, site: str, size_bytes: int, now: float, reason: str) -> Copies:
        self._books.begin(name, site, size_bytes, now, reason)
        copies = Copies(size_bytes, {site: inf}, {}, inf, [], site, self.terms.pins(name))
        if self.terms.rules:
            copies.binding = self._binder.bind(name, copies, self.policy)
        return copies

    def _birth(self, name: str, copies: Copies, now: float) -> None:
        binding = copies.binding
        if binding is None:
            self.policy.on_birth(copies, copies.first, now)
            if copies.moves or copies.due < now:
                self._books.book(name, copies, now)
        else:
            wished = self._ask_about_birth(copies, now)
            binding.idle_at = self.policy.idle_at(wished)
            self._grant(name, copies, binding, wished, now)

    def _end(self, name: str, copies: Copies | None, now: float, reason: str) -> None:
        if copies is not None:
            binding = copies.binding
            self.policy.on_end(copies if binding is None else copies.with_wishes(binding.wishes), now)
            self._books.end(name, copies, now, reason)

    def _next_expiry(self, copies: Copies) -> tuple[str, float]:
        rank = self._rank
        due = inf
        site = ""
        for other, expiry in copies.until.items():
            if expiry < due or (expiry == due and site and rank[other] < rank[site]):
                due = expiry
                site = other
        return site, due

    def _stuck(self, name: str) -> PolicyError:
        return PolicyError(f"policy {self.terms.policy} neither drops nor renews a copy of {name!r}")

    def _ask_about_birth(self, copies: Copies, now: float) -> Copies:
        wished = copies.with_wishes({copies.first: inf})
        if copies.first not in copies.until:  # `keep_origin` could not keep the copy where it was born
            wished.moves.append((copies.first, "sites", list(copies.until)))
        self.policy.on_birth(wished, copies.first, now)
        return wished

    def _show_read(self, wished: Copies, event: Event, now: float) -> int:
        """Returns the bytes that the read took."""
        sent = bytes_sent(event, wished.size)
        if sent < wished.size:
            self.policy.on_range_read(wished, event.site, now, sent)
        else:
            self.policy.on_read(wished, event.site, now)
        return sent

    def _first_bound_read(self, copies: Copies, binding: Binding, event: Event, now: float) -> None:
        """The policy sees the read first, so that the rule adds no copy only to drop it at once."""
        at_birth = self._ask_about_birth(copies, now)
        wished = at_birth.with_wishes(dict(at_birth.until))
        sent = self._show_read(wished, event, now)
        next_holder = event.site if event.site in wished.until else None
        self._grant(event.object, copies, binding, at_birth, now, next_holder)
        self._bound_read(copies, binding, wished, event, sent, now)

    def _bound_read(
        self, copies: Copies, binding: Binding, wished: Copies, event: Event, sent: int, now: float
    ) -> None:
        """Grant and book what the policy wished on seeing a read."""
        name = event.object
        site = event.site
        hit = site in copies.until
        if wished.due < now:
            self._books.check_expiries(name, wished, now)
        idle_at = self.policy.idle_at(wished) if len(wished.until) == 1 else inf
        self._binder.grant_read(copies, binding, wished, site, idle_at, now)
        if hit:
            self.ledger.accounts[site].hits += 1
            if copies.moves:
                self._books.book(name, copies, now)
        elif copies.moves:
            self._books.miss(name, copies, site, sent, now)
        else:
            self._books.read_remotely(name, copies, site, sent, now)

    def _expire_bound(self, name: str, copies: Copies, binding: Binding, before: float) -> None:
        """All the expiries of an instant are granted together, so that the cheapest copies are held back."""
        while (now := copies.due) < before:
            wished = copies.with_wishes(binding.wishes)
            is_idle = binding.idle_at <= now
            for _ in range(MAX_EXPIRIES_AT_ONE_INSTANT):
                site, due = self._next_expiry(wished)
                if due > now:
                    break
                is_idle = is_idle or len(wished.until) == 1
                self.policy.on_expiry(wished, site, now)
                self._books.check_expiries(name, wished, now)
            else:
                raise self._stuck(name)
            binding.idle_at = now if is_idle else self.policy.idle_at(wished)
            self._binder.grant(copies, binding, wished, now)
            self._binder.relocate(copies, binding, now)
            self._books.book(name, copies, now)

    def _grant(
        self,
        name: str,
        copies: Copies,
        binding: Binding,
        wished: Copies,
        now: float,
        next_holder: str | None = None,
    ) -> None:
        self._books.check_expiries(name, wished, now)
        self._binder.grant(copies, binding, wished, now, next_holder=next_holder)
        self._books.book(name, copies, now)
