"""Runs a policy on one object at a time and books what it decides. Replay and live runs share this.

A policy never touches the ledger. It changes an object's `Copies`, which lists each new and each dropped copy
among its `moves`. The placer then checks those moves, prices them and reports each as a `Decision`. Expiries
fire late, when the caller next passes the object, and are billed at the time at which they were due.

For an object under a placement rule the policy changes only its wishes, and the binder makes the moves.
"""

from collections.abc import Callable, Collection
from math import inf, nextafter

from policies.binder import Binder
from policies.copies import Binding, Copies, PolicyError
from policies.events import Action, Decision, Event, bytes_sent
from policies.ledger import Ledger
from policies.lifecycle import Verdict
from policies.registry import make_policy
from policies.terms import Terms

MAX_EXPIRIES_AT_ONE_INSTANT = 10_000
FREE = 0.0  # passed in place of the default cost, which `--commands` would leave out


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
        self._on_decision = on_decision
        self._rank = terms.prices.expiry_rank
        self._count_keys = _CountKeys()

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
            wished = self._ask_about_read(copies, copies.binding.wishes, event, now)
            self._bound_read(copies, copies.binding, wished, event, now)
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
                self._book(event.object, copies, now)
        elif copies.moves or copies.due < now:
            self._miss(event.object, copies, site, sent, now)
        else:
            self._read_remotely(event.object, copies, site, sent, now)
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
                self._book(name, copies, due)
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
            self._book(name, copies, now)
            copies.due = min(copies.until.values())
            if (
                was_bound and self.policy.keeps_home
            ):  # a former rule's copies must not make `home` look cheaper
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
        self._book(name, copies, now)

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
        """Book a version's first copy."""
        copies = Copies(size_bytes, {site: inf}, {}, inf, [], site, self.terms.pins(name))
        self.ledger.add_copy(site, size_bytes, now)
        self._decide(now, "create", name, site, reason, size_bytes)
        if self.terms.rules:
            copies.binding = self._binder.bind(name, copies, self.policy)
        return copies

    def _birth(self, name: str, copies: Copies, now: float) -> None:
        binding = copies.binding
        if binding is None:
            self.policy.on_birth(copies, copies.first, now)
            if copies.moves or copies.due < now:
                self._book(name, copies, now)
        else:
            wished = self._ask_about_birth(copies, now)
            binding.idle_at = self.policy.idle_at(wished)
            self._grant(name, copies, binding, wished, now)

    def _end(self, name: str, copies: Copies | None, now: float, reason: str) -> None:
        if copies is not None:
            binding = copies.binding
            self.policy.on_end(copies if binding is None else copies.with_wishes(binding.wishes), now)
            for site in copies.until:
                self.ledger.remove_copy(site, copies.size, now)
                self._decide(now, "drop", name, site, reason, copies.size)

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

    def _ask_about_read(self, copies: Copies, wishes: dict[str, float], event: Event, now: float) -> Copies:
        wished = copies.with_wishes(wishes)
        sent = bytes_sent(event, copies.size)
        if sent < copies.size:
            self.policy.on_range_read(wished, event.site, now, sent)
        else:
            self.policy.on_read(wished, event.site, now)
        return wished

    def _first_bound_read(self, copies: Copies, binding: Binding, event: Event, now: float) -> None:
        """The policy is asked about the read first, so that the rule adds no copy only to drop it at once."""
        at_birth = self._ask_about_birth(copies, now)
        wished = self._ask_about_read(copies, at_birth.until, event, now)
        next_holder = event.site if event.site in wished.until else None
        self._grant(event.object, copies, binding, at_birth, now, next_holder)
        self._bound_read(copies, binding, wished, event, now)

    def _bound_read(self, copies: Copies, binding: Binding, wished: Copies, event: Event, now: float) -> None:
        name = event.object
        site = event.site
        hit = site in copies.until
        self._check_expiries(name, wished, now)
        binding.idle_at = self.policy.idle_at(wished)
        self._binder.grant(copies, binding, wished, now, reader=site)
        if hit:
            self.ledger.accounts[site].hits += 1
            self._book(name, copies, now)
        else:
            self._miss(name, copies, site, bytes_sent(event, copies.size), now)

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
                self._check_expiries(name, wished, now)
            else:
                raise self._stuck(name)
            binding.idle_at = now if is_idle else self.policy.idle_at(wished)
            self._binder.grant(copies, binding, wished, now)
            self._binder.relocate(copies, binding, now)
            self._book(name, copies, now)

    def _grant(
        self,
        name: str,
        copies: Copies,
        binding: Binding,
        wished: Copies,
        now: float,
        next_holder: str | None = None,
    ) -> None:
        self._check_expiries(name, wished, now)
        self._binder.grant(copies, binding, wished, now, next_holder=next_holder)
        self._book(name, copies, now)

    def _miss(self, name: str, copies: Copies, site: str, sent: int, now: float) -> None:
        """Book a read at a site that had no copy, with the moves that the policy made on seeing it."""
        account = self.ledger.account(site)
        served_remotely = self.terms.served_remotely and bool(copies.moves)
        served = self._logged_cost(copies, site, sent) if served_remotely else 0.0
        source = self._book(name, copies, now, site)
        if source is None:
            unbooked = served - self._read_remotely(name, copies, site, sent, now)
        else:
            account.misses += 1
            unbooked = served + self.prices.get_fees.get(source, 0.0) if served_remotely else 0.0
        if served_remotely and unbooked > 0:
            account.second_transfer += unbooked

    def _logged_cost(self, copies: Copies, site: str, sent: int) -> float:
        """The price of a read that a log reports, and that was served before the policy's moves.

        A range may be the first part of a download. The log's later parts will count as hits on a new copy,
        though they too were served before it existed, so making one is charged as after a whole read.
        """
        holders = set(copies.until)
        for moved, _, sources in reversed(copies.moves):
            if sources is None:
                holders.add(moved)
            else:
                holders.discard(moved)
                sent = copies.size
        return self.prices.read_cost(self.prices.read_source(holders, site), site, sent)

    def _read_remotely(self, name: str, copies: Copies, site: str, sent: int, now: float) -> float:
        """Book a miss that made no copy at its site, and return its cost. It is packed for speed."""
        source, price = self.prices.cheapest_read(copies.until, site)
        cost = price * sent / self.prices.unit_bytes
        ledger = self.ledger
        account = ledger.accounts.get(site) or ledger.account(site)
        account.misses += 1
        account.transfer += cost
        counts = ledger.decisions
        counts["transfer remote_read"] = counts.get("transfer remote_read", 0) + 1
        if self._on_decision is not None:
            part = sent if sent < copies.size else None
            self._on_decision(
                Decision(now, "transfer", name, site, "remote_read", copies.size, source, part, cost)
            )
        return cost

    def _check_expiries(self, name: str, copies: Copies, now: float) -> None:
        if copies.due < now and min(copies.until.values()) < now:
            raise PolicyError(f"policy {self.terms.policy} set an expiry of {name!r} in the past")

    def _book(self, name: str, copies: Copies, now: float, reader: str | None = None) -> str | None:
        """Book the policy's moves. If one gave `reader` the copy that it missed, returns its source."""
        if copies.due < now:
            self._check_expiries(name, copies, now)
        prices = self.prices
        size = copies.size
        readers_source = None
        for site, reason, holders in copies.moves:
            if holders is None:
                self.ledger.remove_copy(site, size, now)
                self._decide(now, "drop", name, site, reason, size)
                continue
            if site not in prices.storage:
                raise PolicyError(f"policy {self.terms.policy} put {name!r} at {site!r}, which is not a site")
            if site == reader and readers_source is None:
                source, price = prices.cheapest_read(holders, site)
                cost = price * size / prices.unit_bytes + prices.put_fees.get(site, 0.0)  # `copy_cost`
                readers_source = source
            else:
                source, cost = prices.cheapest_transfer(holders, site, size)
            self.ledger.add_copy(site, size, now).transfer += cost
            _, transfer_key, create_key = self._count_keys[reason]
            counts = self.ledger.decisions
            counts[transfer_key] = counts.get(transfer_key, 0) + 1
            counts[create_key] = counts.get(create_key, 0) + 1
            if self._on_decision is not None:
                self._on_decision(Decision(now, "transfer", name, site, reason, size, source, None, cost))
                self._on_decision(Decision(now, "create", name, site, reason, size, None, None, FREE))
        copies.moves.clear()
        return readers_source

    def _decide(self, now: float, action: Action, name: str, site: str, reason: str, size: int) -> None:
        """Count and report a drop, or a version's first copy."""
        drop_key, _, create_key = self._count_keys[reason]
        key = drop_key if action == "drop" else create_key
        counts = self.ledger.decisions
        counts[key] = counts.get(key, 0) + 1
        if self._on_decision is not None:
            self._on_decision(Decision(now, action, name, site, reason, size, None, None, FREE))


class _CountKeys(dict[str, tuple[str, str, str]]):
    """For each reason, its keys in `Ledger.decisions`."""

    def __missing__(self, reason: str) -> tuple[str, str, str]:
        keys = self[reason] = f"drop {reason}", f"transfer {reason}", f"create {reason}"
        return keys
