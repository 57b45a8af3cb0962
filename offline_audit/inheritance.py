"""Starts the optimum, or a shadow, on objects that exist already."""

from collections.abc import Callable, Collection, Mapping
from math import inf
from zlib import crc32

from msgspec import json

from offline_audit.auditor import Auditor
from offline_audit.books import Growth
from offline_audit.optimum import Frontier, inherited_allowance
from offline_audit.tracking import Tracked
from policies.copies import Copies
from policies.lifecycle import Life
from policies.prices import Prices

# The life and first site of those of some objects that the catalog has now.
FindFirsts = Callable[[Collection[str]], Mapping[str, tuple[Life | None, str]]]


def describe(auditor: Auditor) -> None:
    """Note the terms in the basis."""
    books, terms = auditor.books, auditor.terms
    basis = books.basis
    basis.terms_id, basis.policy = crc32(json.encode(terms)), terms.policy
    basis.bound, basis.exact = auditor.policy.bound(), auditor.optimum.exact
    basis.time = books.clock if books.clock > -inf else None


def waive(auditor: Auditor) -> None:
    """End an inheritance. What it took to get into position is charged to nobody."""
    auditor.settle()
    auditor.books.growth = Growth(auditor.books.clock, 0.0, auditor.books.growth.slope)
    for shadow in auditor.shadows:
        shadow.state.billed = shadow.state.ledger.total


def change_terms(old: Auditor, new: Auditor, objects: dict[str, Tracked], find_firsts: FindFirsts) -> None:
    """The journal does not say where the copies were, so the optimum is given one at every site."""
    books, prices, now = new.books, new.terms.prices, new.books.clock
    live = {name: tracked.frontier for name, tracked in objects.items() if tracked.frontier is not None}
    moved = find_firsts([name for name, frontier in live.items() if frontier.first not in prices.storage])
    former = {shadow.policy: shadow for shadow in old.shadows}
    for name, frontier in live.items():
        tracked, first = objects[name], frontier.first
        if first not in prices.storage:
            life, first = moved.get(name, (None, ""))
            if life != tracked.life or first not in prices.storage:
                first = min(prices.sites, key=prices.expiry_rank.__getitem__)  # the dearest raises no alarm
        holders = [s for s in _recent_readers(frontier, old.terms.prices, now) if s in prices.storage]
        copies = {}
        for shadow in new.shadows:
            if shadow.policy in former:
                copies[shadow.policy] = tracked.shadows[shadow.policy]
                shadow.take_over(former[shadow.policy], name, copies[shadow.policy], now)
            else:
                copies[shadow.policy] = shadow.adopt(name, frontier.size, first, [first, *holders], now)
        tracked.shadows, tracked.cost, tracked.slope = copies, 0.0, 0.0
        tracked.frontier = new.optimum.inherit(name, frontier.size, now, first)
        books.allowance += inherited_allowance(new.policy, frontier.size)
    books.basis.inherited += len(live)
    new.unsettled |= objects


def add_shadows(auditor: Auditor, added: Collection[str], objects: dict[str, Tracked]) -> None:
    now, prices = auditor.books.clock, auditor.terms.prices
    for name, tracked in objects.items():
        if (frontier := tracked.frontier) is not None:
            holders = [frontier.first, *_recent_readers(frontier, prices, now)]
            tracked.shadows = {
                shadow.policy: shadow.adopt(name, frontier.size, frontier.first, holders, now)
                if shadow.policy in added
                else tracked.shadows[shadow.policy]
                for shadow in auditor.shadows
            }
    auditor.unsettled |= objects


def _recent_readers(frontier: Frontier, prices: Prices, now: float) -> list[str]:
    """A new shadow gets copies there, since one that started cold would flatter the controller."""
    periods = prices.break_even_seconds
    return [site for site, at in zip(prices.sites, frontier.last, strict=True) if now - at < periods[site]]


def inherit_running(auditor: Auditor, name: str, tracked: Tracked, copies: Copies, spent: float) -> None:
    """Take over a version in mid-life, from the catalog. `spent` is what the object has cost so far.

    The policy's past followed by our optimum is a valid schedule, so its future costs at most
    bound * optimum + (bound - 1) * past. Without a memo it would act alike after the shortest past that
    leaves these copies, which is a transfer and a break-even time for each.
    """
    books, size, holders = auditor.books, copies.size, list(copies.until)
    tracked.frontier = auditor.optimum.inherit(name, size, books.clock, copies.first, holders)
    for shadow in auditor.shadows:
        tracked.shadows[shadow.policy] = shadow.adopt(name, size, copies.first, holders, books.clock)
    if books.basis.bound is not None:
        shortest = 2 * len(holders) * auditor.terms.prices.dearest_transfer(size)
        past = max(shortest, spent) if copies.memo else shortest
        books.allowance += inherited_allowance(auditor.policy, size, holders) + (books.basis.bound - 1) * past
    books.basis.inherited += 1
