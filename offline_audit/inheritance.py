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
from policies.ledger import Ledger
from policies.lifecycle import Life
from policies.prices import Prices

_InCatalog = tuple[Life | None, str]
# Takes names, and gives the life and the first site of each object that the catalog has now.
FindFirsts = Callable[[Collection[str]], Mapping[str, _InCatalog]]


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
    moved = find_firsts([name for name, frontier in live.items() if not _can_stay(new, name, frontier.first)])
    former = {shadow.policy: shadow for shadow in old.shadows}
    homes_ledger = former[HOME].state.ledger if HOME in former else Ledger()
    homes_transfers = homes_ledger.transfer
    for name, frontier in live.items():
        tracked = objects[name]
        first = frontier.first
        in_catalog = _first_in_catalog(new, name, tracked.life, moved.get(name))
        was_guess = old.terms.pins(name) and not frontier.pinned
        is_guess = was_guess or (first not in sites and in_catalog is None)
        if first not in sites:
            first = in_catalog or _most_expensive(new.terms.prices, sites)
            # A rule may have moved the controller's `first` on again, after it had decided the home.
            if not all(_can_stay(new, name, site) for site in sites):
                new.guarantees.withdraw_promise()
        if is_guess:
            new.guarantees.withdraw_promise()
        readers = [site for site in _recent_readers(frontier, old.terms.prices, now) if site in sites]
        shadows = {}
        for shadow in new.shadows:
            if shadow.policy not in former:
                copies = shadow.adopt(name, frontier.size, first, [first, *readers], now)
            elif shadow.policy == HOME and first != tracked.shadows[HOME].first:
                copies = _move_home(new, former[HOME], shadow, name, tracked.shadows[HOME], first)
            else:
                copies = tracked.shadows[shadow.policy]
                shadow.take_over(former[shadow.policy], name, copies, now)
            shadows[shadow.policy] = copies
        tracked.shadows = shadows
        tracked.cost = tracked.slope = 0.0
        tracked.frontier = _inherit_optimum(new, name, frontier.size, first, in_catalog, is_guess)
        new.guarantees.require_bound_for(first)
        if books.basis.bound is not None:
            books.allowance += inherited_allowance(new.policy, frontier.size)
    # The controller's moves for the new terms are on its bill, so those of `home` must be on the other.
    books.savings.add_changeover(now, home=homes_ledger.transfer - homes_transfers)
    books.basis.inherited += len(live)
    new.unsettled |= objects


def _can_stay(auditor: Auditor, name: str, first: str) -> bool:
    """Whether the controller still takes this site for the version's first."""
    terms = auditor.terms
    rule = terms.rule_for(name)
    if rule is not None and terms.pins(name):
        return first in rule.sites
    return first in terms.prices.storage


def _first_in_catalog(auditor: Auditor, name: str, life: Life | None, found: _InCatalog | None) -> str | None:
    """None if the version is gone from the catalog by now."""
    if found is None:
        return None
    catalogs_life, first = found
    return first if catalogs_life == life and _can_stay(auditor, name, first) else None


def _most_expensive(prices: Prices, sites: Collection[str]) -> str:
    """The guess for an unknown first site, since it cannot make the bound's alarm false."""
    return min(sites, key=prices.expiry_rank.__getitem__)


def _inherit_optimum(
    auditor: Auditor, name: str, size_bytes: int, first: str, in_catalog: str | None, is_guess: bool
) -> Frontier:
    """Where a rule forbids the copy that `keep_origin` kept, the optimum keeps the controller's next one."""
    terms = auditor.terms
    rule = terms.rule_for(name)
    if rule is not None and not _can_stay(auditor, name, first):
        if auditor.policy.keeps_home:
            first = rule.home(terms.prices, first)[0]
        else:
            first = in_catalog or _most_expensive(terms.prices, rule.sites)
            is_guess = is_guess or in_catalog is None
    # To keep a copy at a guessed site could cost more than the controller's choice. Only a bound needs that.
    may_drop_first = is_guess and auditor.books.basis.bound is None
    return auditor.optimum.inherit(
        name, size_bytes, auditor.books.clock, first, may_drop_first=may_drop_first
    )


def _move_home(auditor: Auditor, old: Shadow, new: Shadow, name: str, copies: Copies, first: str) -> Copies:
    """`home` goes where the controller's home went, as the promise says."""
    books = auditor.books
    if first not in copies.until:
        prices = old.placer.prices
        if first in prices.storage:
            move = min(prices.transfer_cost(source, first, copies.size) for source in copies.until)
        else:  # a new site, to which the old list has no route
            move = prices.transfer * copies.size / prices.unit_bytes
        books.savings.add_changeover(books.clock, home=move)
    for site in copies.until:
        new.state.ledger.remove_copy(site, copies.size, books.clock)
    left = [site for site in copies.until if site in auditor.terms.prices.storage]
    return new.adopt(name, copies.size, first, [first, *left], books.clock)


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
        tracked.shadows[shadow.policy] = shadow.adopt_running(name, copies, books.clock)
    auditor.guarantees.require_bound_for(copies.first)
    if books.basis.bound is not None:
        shortest = 2 * len(holders) * auditor.terms.prices.dearest_transfer(size)
        past = max(shortest, spent) if copies.memo else shortest
        books.allowance += inherited_allowance(auditor.policy, size, holders) + (books.basis.bound - 1) * past
    books.basis.inherited += 1
