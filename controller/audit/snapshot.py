"""Starts a baseline from the catalog's objects, when the way there can no longer be followed."""

from collections.abc import Generator, Sequence
from math import inf

from controller.audit.database import State
from controller.audit.position import Position, checksum
from controller.catalog.catalog import Catalog
from controller.core.state import ObjectRecord, decode_record, terms_from_json
from offline_audit.auditor import Auditor
from offline_audit.books import Books
from offline_audit.inheritance import describe, inherit_running, waive
from offline_audit.journal import encode_entries
from offline_audit.shadows import ShadowState
from offline_audit.tracking import Tracker, Unsaved
from offline_audit.windows import Basis
from policies.placer import Placer
from policies.prices import Prices


def take_snapshot(
    catalog: Catalog, partition: int, state: State, tracker: Tracker, shadows: Sequence[str], limit: int
) -> Generator[Unsaved, None, None]:
    """Yields objects to commit, and at the end clears `state.needs_snapshot`, unless it is too early."""
    with catalog.database.transaction(write=False):
        progress = next((p.progress for p in catalog.partitions() if p.partition == partition), None)
        if progress is None:  # the journal starts from nothing
            state.needs_snapshot = False
            return
        if progress.change is not None:
            return  # some objects are under the old terms and some under the new
        terms, now, old = terms_from_json(progress.terms), progress.clock, state.books
        books = Books(
            Basis(old.basis.number, old.basis.reason),
            terms,
            now,
            events=progress.events,
            events_at_cut=progress.events,
            shadows={policy: ShadowState() for policy in shadows},
            baselines=old.baselines,
            exceeded_windows=old.exceeded_windows,
        )
        auditor = Auditor(books, terms, tracker)
        describe(auditor)
        # A busy controller has expiries left to fire, which its ledger will book before this instant.
        placer = Placer(terms, progress.ledger)
        after = ""
        while names := catalog.names(partition, after, limit):
            records = {name: decode_record(body) for name, _, body in catalog.objects(names) if body}
            auditor.unsettled = tracker.edit(records)
            for name, record in records.items():
                tracked = auditor.unsettled[name]
                tracked.life = record.life
                if record.copies is not None:
                    spent = _spent(record, record.copies.size, terms.prices, now)
                    if record.copies.due < now:
                        placer.expire(name, record.copies, now)
                    inherit_running(auditor, name, tracked, record.copies, spent)
            yield auditor.take_unsaved()
            after = names[-1]
        waive(auditor)
        if now > -inf:
            progress.ledger.accrue(terms.prices, now)
        books.ledger_at_baseline = progress.ledger.total
        seq = progress.journal_seq
        entries = dict(catalog.stored_journal(partition, seq - 1, 1)).get(seq, encode_entries([]))
    state.position = Position(
        seq, 0, checksum(entries), progress.offset or 0, now, progress.terms, progress.source
    )
    state.books, state.needs_snapshot = books, False


def _spent(record: ObjectRecord, size_bytes: int, prices: Prices, now: float) -> float:
    unpaid = (prices.rate[site] * size_bytes * (now - since) for site, (since, _) in record.placed.items())
    return record.spent + sum(unpaid)
