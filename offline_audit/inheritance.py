"""Starts the optimum, or a shadow, on objects that exist already.

Whoever starts in mid-life gets its copies for nothing. The controller may have to pay for those same copies
for a while, so what it inherits is added to the bound's allowance.
"""

from collections.abc import Callable, Collection, Mapping
from math import inf
from zlib import crc32

from msgspec import json

from offline_audit.auditor import Auditor
from offline_audit.books import Growth
from offline_audit.optimum import Frontier, inherited_allowance
from offline_audit.shadows import Shadow
from offline_audit.tracking import Tracked
from offline_audit.windows import HOME
from policies.copies import Copies
from policies.lifecycle import Life
from policies.prices import Prices

# Takes names, and gives the life and the first site of each object that the catalog has now.
FindFirsts = Callable[[Collection[str]], Mapping[str, tuple[Life | None, str]]]


def describe(auditor: Auditor) -> None:
    """Note the terms in the basis."""
    books = auditor.books
    basis = books.basis
    basis.terms_id = crc32(json.encode(auditor.terms))
    basis.policy = auditor.terms.policy
    basis.exact = auditor.optimum.exact
    basis.time = books.clock if books.clock > -inf else None
    auditor.guarantees.start()


def waive(auditor: Auditor) -> None:
    """End an inheritance. What it took to get into position is charged to no window."""
    auditor.settle()
    auditor.books.growth = Growth(auditor.books.clock, 0.0, auditor.books.growth.slope)
    for shadow in auditor.shadows:
        shadow.state.billed = shadow.state.ledger.total


def change_terms(old: Auditor, new: Auditor, objects: dict[str, Tracked], find_firsts: FindFirsts) -> None:
    """Take these objects to new terms.

    The journal does not say where the controller's copies were, so the optimum is given one at every site.
    """
    books = new.books
    now = books.clock
    sites = new.terms.prices.storage
    live = {name: tracked.frontier for name, tracked in objects.items() if tracked.frontier is not None}
    moved = find_firsts([name for name, frontier in live.items() if frontier.first not in sites])
    former = {shadow.policy: shadow for shadow in old.shadows}
    for name, frontier in live.items():
        tracked = objects[name]
        first = frontier.first
        if first not in sites:
            first = _new_first(new, tracked.life, moved.get(name))
        readers = [site for site in _recent_readers(frontier, old.terms.prices, now) if site in sites]
        shadows = {}
        for shadow in new.shadows:
            if shadow.policy not in former:
                copies = shadow.adopt(name, frontier.size, first, [first, *readers], now)
            elif shadow.policy == HOME and first != frontier.first:
                copies = _move_home(new, former[HOME], shadow, name, tracked.shadows[HOME], first)
            else:
                copies = tracked.shadows[shadow.policy]
                shadow.take_over(former[shadow.policy], name, copies, now)
            shadows[shadow.policy] = copies
        tracked.shadows = shadows
        tracked.cost = tracked.slope = 0.0
        tracked.frontier = new.optimum.inherit(name, frontier.size, now, first)
        new.guarantees.require_bound_for(first)
        if books.basis.bound is not None:
            books.allowance += inherited_allowance(new.policy, frontier.size)
    books.basis.inherited += len(live)
    new.unsettled |= objects


def _new_first(auditor: Auditor, life: Life | None, in_catalog: tuple[Life | None, str] | None) -> str:
    """Where the controller put the home of a version whose first site was removed."""
    prices = auditor.terms.prices
    if in_catalog is not None:
        catalogs_life, first = in_catalog
        if catalogs_life == life and first in prices.storage:
            return first
    # The version is gone from the catalog by now. The most expensive site cannot make the bound's alarm
    # false, but no guess is safe for the promise.
    auditor.guarantees.withdraw_promise()
    return min(prices.sites, key=prices.expiry_rank.__getitem__)


def _move_home(auditor: Auditor, old: Shadow, new: Shadow, name: str, copies: Copies, first: str) -> Copies:
    """`home` must leave a removed site too. It goes where the controller's home went, as the promise says."""
    books = auditor.books
    move = old.placer.prices.transfer_cost(copies.first, first, copies.size)
    books.savings.add_changeover(books.clock, home=move)
    for site in copies.until:
        new.state.ledger.remove_copy(site, copies.size, books.clock)
    return new.adopt(name, copies.size, first, [first], books.clock)


def add_shadows(auditor: Auditor, added: Collection[str], objects: dict[str, Tracked]) -> None:
    """Start the `added` shadows on these objects."""
    now = auditor.books.clock
    for name, tracked in objects.items():
        frontier = tracked.frontier
        if frontier is None:
            continue
        holders = [frontier.first, *_recent_readers(frontier, auditor.terms.prices, now)]
        shadows = {}
        for shadow in auditor.shadows:
            if shadow.policy in added:
                shadows[shadow.policy] = shadow.adopt(name, frontier.size, frontier.first, holders, now)
            else:
                shadows[shadow.policy] = tracked.shadows[shadow.policy]
        tracked.shadows = shadows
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
    books = auditor.books
    size = copies.size
    holders = list(copies.until)
    tracked.frontier = auditor.optimum.inherit(name, size, books.clock, copies.first, holders)
    for shadow in auditor.shadows:
        tracked.shadows[shadow.policy] = shadow.adopt(name, size, copies.first, holders, books.clock)
    auditor.guarantees.require_bound_for(copies.first)
    if books.basis.bound is not None:
        shortest = 2 * len(holders) * auditor.terms.prices.dearest_transfer(size)
        past = max(shortest, spent) if copies.memo else shortest
        books.allowance += inherited_allowance(auditor.policy, size, holders) + (books.basis.bound - 1) * past
    books.basis.inherited += 1
