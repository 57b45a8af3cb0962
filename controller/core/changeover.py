"""Moves a partition to other terms. Past costs stay, and the audit starts a new baseline."""

from math import inf

from controller.core.partition import Partition
from controller.core.ports import Reader
from controller.core.spending import charge_storage
from controller.core.state import Change, terms_from_json, terms_to_json
from controller.core.working_set import WorkingSet
from controller.errors import UsageError
from offline_audit.journal import Baseline
from policies.terms import Terms


def refuse_removed_sites(partition: Partition, terms: Terms, dry_run: bool) -> None:
    removed = [site for site in partition.placer.prices.sites if site not in terms.prices.sites]
    if len(removed) == len(partition.placer.prices.sites) and partition.progress.objects:
        raise UsageError("sites: the config shares no site with the catalog; keep one, or use a new catalog")
    for site in removed:
        if partition.progress.holdings.get(site) and not dry_run:
            raise UsageError(
                f"sites.{site}: missing from the config, but it still holds copies. Put it back, "
                f"run `dynrep drain {site}`, and remove it once `dynrep status` shows it empty"
            )


def needs_changeover(partition: Partition, terms: Terms) -> bool:
    # As JSON, because the order of the sites matters too.
    return partition.progress.change is not None or terms_to_json(partition.placer.terms) != terms_to_json(
        terms
    )


def change_over(partition: Partition, terms: Terms, reader: Reader, objects: WorkingSet, limit: int) -> None:
    """Take one bounded step. No event is applied until the last, so every object changes at one instant."""
    progress = partition.progress
    now = progress.clock
    if progress.change is None:
        if partition.sweep(now, limit):
            partition.checkpoint()
            progress.change = Change(terms_to_json(terms))
        return

    change, old = progress.change, partition.placer
    new = partition.make_placer(terms_from_json(change.terms))
    removed = [site for site in old.prices.sites if site not in new.prices.sites]
    names = reader.names(partition.number, change.after, limit)
    slots = objects.fetch(names)
    live = [(slot, slot.record.copies) for slot in slots if slot.record.copies is not None]
    for slot, copies in live:
        old.evacuate(slot.name, copies, now, removed)
        for site in copies.until:
            charge_storage(slot.record, site, copies.size, now, old.prices)
    partition.placer = new
    for slot, copies in live:
        new.inherit(slot.name, copies, now)
    for slot in slots:
        partition.changed[slot.name] = slot
        for site in slot.record.holdings.keys() & removed:  # only a dry run's claims are left
            partition.holdings.forget(slot.record, site, partition.wall)

    if len(names) == limit:
        change.after, partition.placer = names[-1], old
        return
    progress.confirmed.accrue(old.prices, partition.wall)
    progress.terms, progress.change, partition.holdings.prices = change.terms, None, new.prices
    ledger = progress.ledger
    time = now if now > -inf else None
    partition.journal.append(Baseline(partition.offset, time, change.terms, ledger.storage, ledger.transfer))
