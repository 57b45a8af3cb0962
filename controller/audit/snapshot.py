"""Starts a baseline from the catalog's objects, when the way there can no longer be followed.

All of it is read in one transaction, so the objects, the ledger and the position belong to one instant even
while the controller goes on.
"""

from collections.abc import Generator, Sequence
from math import inf

from controller.audit.database import AuditState
from controller.audit.position import Position, checksum
from controller.catalog.catalog import PARTITIONS, Catalog
from controller.core.ports import PartitionRow
from controller.core.state import (
    ObjectRecord,
    PartitionRecord,
    decode_progress,
    decode_record,
    terms_from_json,
)
from offline_audit.auditor import Auditor
from offline_audit.books import Books
from offline_audit.inheritance import describe, inherit_running, waive
from offline_audit.journal import encode_entries, has_real_bills
from offline_audit.shadows import ShadowState
from offline_audit.tracking import Tracker, Unsaved
from offline_audit.windows import HOME, Basis
from policies.placer import Placer
from policies.prices import Prices


def take_snapshot(
    catalog: Catalog, partition: int, state: AuditState, tracker: Tracker, shadows: Sequence[str], limit: int
) -> Generator[Unsaved, None, None]:
    """Yields objects to commit, and at the end clears `state.needs_snapshot`, unless it is too early."""
    with catalog.database.transaction(write=False):
        row = next((PartitionRow(*found) for found in catalog.database.get(PARTITIONS, [partition])), None)
        if row is None or not row.progress:  # the journal starts from nothing
            state.needs_snapshot = False
            return
        progress = decode_progress(row.progress)
        if progress.change is not None:
            return  # some objects are under the old terms and some under the new
        terms = terms_from_json(progress.terms)
        now = progress.clock
        books = _open_books(state.books, progress, [*shadows, HOME])
        auditor = Auditor(books, terms, tracker)
        describe(auditor)
        # A busy controller has expiries left to fire, which its ledger will book before this instant.
        placer = Placer(terms, progress.ledger)
        if row.learned:
            placer.policy.restore(row.learned)
        books.basis.credit = placer.policy.headroom(now)

        after = ""
        while names := catalog.names(partition, after, limit):
            records = {name: decode_record(body) for name, _, body in catalog.objects(names) if body}
            _inherit(auditor, placer, records)
            yield auditor.take_unsaved()
            after = names[-1]
        waive(auditor)
        if now > -inf:
            progress.ledger.accrue(terms.prices, now)
        books.ledger_at_baseline = progress.ledger.total
        state.position = _position_of(catalog, partition, progress)
    state.books = books
    state.needs_snapshot = False


def _open_books(old: Books, progress: PartitionRecord, shadows: Sequence[str]) -> Books:
    return Books(
        Basis(old.basis.number, old.basis.reason),
        terms_from_json(progress.terms),
        progress.clock,
        events=progress.events,
        events_at_cut=progress.events,
        shadows={policy: ShadowState() for policy in shadows},
        baselines=old.baselines,
        exceeded_windows=old.exceeded_windows,
        savings=old.savings,
        real_bills=has_real_bills(progress.terms),
        second_transfer_at_cut=progress.ledger.second_transfer,
    )


def _inherit(auditor: Auditor, placer: Placer, records: dict[str, ObjectRecord]) -> None:
    now = auditor.books.clock
    auditor.unsettled = auditor.tracker.edit(records)
    for name, record in records.items():
        tracked = auditor.unsettled[name]
        tracked.life = record.life
        copies = record.copies
        if copies is None:
            continue
        spent = _spent(record, copies.size, placer.prices, now)
        if copies.due < now:
            placer.expire(name, copies, now)
        auditor.books.basis.credit += placer.policy.prepaid(copies, now)
        inherit_running(auditor, name, tracked, copies, spent)


def _spent(record: ObjectRecord, size_bytes: int, prices: Prices, now: float) -> float:
    unpaid = (prices.rate[site] * size_bytes * (now - since) for site, (since, _) in record.placed.items())
    return record.spent + sum(unpaid)


def _position_of(catalog: Catalog, partition: int, progress: PartitionRecord) -> Position:
    seq = progress.journal_seq
    stored = dict(catalog.stored_journal(partition, seq - 1, 1)).get(seq, encode_entries([]))
    return Position(
        seq=seq,
        checksum=checksum(stored),
        offset=progress.offset or 0,
        clock=progress.clock,
        terms=progress.terms,
        source=progress.source,
    )
