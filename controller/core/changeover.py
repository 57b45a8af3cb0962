"""Moves a partition to other terms. Past costs stay as they are.

A change that leaves the running policy's bill alone is an amendment: the policy keeps its copies and what it
has learnt, and the audit keeps its baseline. Any other change hands every object to a fresh policy, a bounded
number in each step, and ends with a new baseline. No event is applied meanwhile, so all objects change at one
instant. The place reached is committed with each step, and a restart goes on from there.

This only changes which copies are desired. The reconciler still drops none until another is confirmed.
"""

from math import inf

from controller.core.partition import Partition
from controller.core.ports import Reader
from controller.core.spending import charge_storage
from controller.core.state import Change, terms_from_json, terms_to_json
from controller.core.working_set import CachedObject, WorkingSet
from controller.errors import UsageError
from offline_audit.journal import Amendment, Baseline
from policies.placer import Placer
from policies.terms import Terms


def refuse_removed_sites(partition: Partition, terms: Terms, dry_run: bool) -> None:
    removed = _removed_sites(partition.placer.terms, terms)
    if len(removed) == len(partition.placer.prices.sites) and partition.progress.objects:
        raise UsageError("sites: the config shares no site with the catalog; keep one, or use a new catalog")
    for site in removed:
        if partition.progress.holdings.get(site) and not dry_run:
            raise UsageError(
                f"sites.{site}: missing from the config, but it still holds copies. Put it back, "
                f"run `dynrep drain {site}`, and remove it once `dynrep status` shows it empty"
            )


def needs_changeover(partition: Partition, terms: Terms) -> bool:
    if partition.progress.change is not None:
        return True
    # The stored text lacks the keys of later releases. The amendment that adds them tells the audit from
    # which offset the upgraded controller has priced events.
    return partition.progress.terms != terms_to_json(terms)


def change_over(partition: Partition, terms: Terms, reader: Reader, objects: WorkingSet, limit: int) -> None:
    """Take one step toward `terms`, over at most `limit` objects."""
    change = partition.progress.change
    if change is None:
        _begin(partition, terms, limit)
        return
    new = partition.make_placer(terms_from_json(change.terms))
    names = reader.names(partition.number, change.after, limit)
    _hand_over(partition, new, objects.fetch(names))
    if len(names) == limit:
        change.after = names[-1]
    else:
        _finish(partition, new, change)


def _begin(partition: Partition, terms: Terms, limit: int) -> None:
    progress = partition.progress
    if not partition.sweep(progress.clock, limit):
        return
    partition.checkpoint()
    if partition.placer.terms.is_amended_by(terms):
        _amend(partition, terms)
    else:
        progress.change = Change(terms_to_json(terms))


def _amend(partition: Partition, terms: Terms) -> None:
    learnt = partition.placer.policy.save()
    partition.progress.terms = terms_to_json(terms)
    partition.placer = partition.make_placer(terms_from_json(partition.progress.terms))
    if learnt:
        partition.placer.policy.restore(learnt)
    partition.journal.append(Amendment(partition.offset, partition.progress.terms))


def _hand_over(partition: Partition, new: Placer, batch: list[CachedObject]) -> None:
    """Settle these objects under the old terms, and then let the new policy take their copies."""
    old = partition.placer
    now = partition.progress.clock
    removed = _removed_sites(old.terms, new.terms)
    live = [(cached, cached.record.copies) for cached in batch if cached.record.copies is not None]
    for cached, copies in live:
        old.evacuate(cached.name, copies, now, removed, new.terms)
        for site in copies.until:
            charge_storage(cached.record, site, copies.size, now, old.prices)

    partition.placer = new  # its decisions are noted at the new prices
    for cached, copies in live:
        new.inherit(cached.name, copies, now)
    partition.placer = old

    for cached in batch:
        partition.changed[cached.name] = cached
        for site in cached.record.holdings.keys() & removed:  # only a dry run's claims are left
            partition.holdings.forget(cached.record, site, partition.wall)


def _finish(partition: Partition, new: Placer, change: Change) -> None:
    progress = partition.progress
    progress.confirmed.accrue(partition.placer.prices, partition.wall)
    progress.terms = change.terms
    progress.change = None
    partition.placer = new
    partition.holdings.prices = new.prices
    ledger = progress.ledger
    time = progress.clock if progress.clock > -inf else None
    partition.journal.append(Baseline(partition.offset, time, change.terms, ledger.storage, ledger.transfer))


def _removed_sites(old: Terms, new: Terms) -> list[str]:
    return [site for site in old.prices.sites if site not in new.prices.sites]
