"""One audit's turn at one partition.

Any number of audits may run. One claims a partition for a few seconds at a time, which only avoids duplicated
work. What keeps the books right is the revision: a commit happens only if nobody else has committed since
this audit read the row. The books, the objects and the position always go in one transaction, so each event
counts once however the audit is killed.

Where the journal cannot be followed any further, the turn clears the partition's objects and starts a new
baseline from a snapshot of the catalog.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from math import inf

from controller.audit.database import (
    AuditDatabase,
    AuditRow,
    AuditState,
    OvertakenError,
    SavedObjects,
    encode,
)
from controller.audit.following import Follower, JournalStep
from controller.audit.position import TrailLostError
from controller.audit.snapshot import take_snapshot
from controller.audit.topic import ReadOffsets
from controller.catalog.catalog import Catalog
from controller.config.model import Config
from controller.core.state import PartitionRecord, decode_record, terms_from_json
from offline_audit.bookkeeper import Bookkeeper
from offline_audit.books import Books
from offline_audit.journal import Amendment, Baseline, Checkpoint, has_real_bills
from offline_audit.tracking import Tracked, Tracker, Unsaved, trim
from offline_audit.windows import HOME, BaselineReason, Basis, Window
from policies.lifecycle import Life

log = logging.getLogger(__name__)

LEASE_SECONDS = 10.0  # others leave a partition to an audit for this long after its latest commit
COMMIT_SECONDS = 2.0
MAX_STEP = 10_000  # events, timers or objects at once
MAX_UNSAVED = 30_000  # objects, which are held on top of the cache


@dataclass
class AuditContext:
    """What one audit keeps from turn to turn."""

    config: Config
    read: ReadOffsets
    name: str
    on_progress: Callable[[], None]
    caches: dict[int, dict[str, Tracked]] = field(default_factory=dict)
    revisions: dict[int, int] = field(default_factory=dict)  # that the caches belong to


class PartitionAudit:
    """Brings one partition's audit up to date, and commits as it goes. It is used once."""

    def __init__(
        self, worker: AuditContext, catalog: Catalog, catalog_id: str, store: AuditDatabase, row: AuditRow
    ) -> None:
        self._worker = worker
        self._catalog = catalog
        self._catalog_id = catalog_id
        self._store = store
        self._row = row
        self._number = row.partition
        self._state = row.state() or AuditState(catalog_id, Books(Basis(0, "start")))
        self._saved = SavedObjects(store.database, row.partition)
        self._capacity = worker.config.catalog.cache_objects
        self._step = min(self._capacity, MAX_STEP)
        self._commit_at = time.monotonic() + COMMIT_SECONDS

    async def run(self, progress: PartitionRecord | None, as_of: float) -> bool:
        """Audit up to `progress`, read at the wall time `as_of`. False if another audit is at it."""
        worker = self._worker
        number = self._number
        try:
            if not self._claim():
                return False
            if worker.revisions.pop(number, None) != self._row.revision:
                worker.caches[number] = {}
            await self._catch_up(progress, as_of)
        except BaseException as error:
            worker.caches.pop(number, None)
            worker.revisions.pop(number, None)
            overtaken = isinstance(error, OvertakenError)
            with contextlib.suppress(Exception):
                self._store.release(number, worker.name)
                # Objects that another audit saved meanwhile do not fit our books, and can raise anything.
                overtaken |= self._store.rows()[number].revision != self._row.revision
            if overtaken and isinstance(error, Exception):
                return False
            raise
        worker.revisions[number] = self._row.revision
        return True

    def _claim(self) -> bool:
        name = self._worker.name
        with self._store.holding(self._number, self._row.revision) as row:
            if row.worker not in ("", name) and abs(time.time() - row.busy_at) < LEASE_SECONDS:
                return False
            self._store.put_row(row._replace(worker=name, busy_at=time.time()))
        return True

    async def _catch_up(self, progress: PartitionRecord | None, as_of: float) -> None:
        if self._state.catalog != self._catalog_id:
            self._start_over("catalog_replaced", "the catalog is another one than before", snapshot=False)
        if self._state.clearing:
            await self._clear()
        if not self._state.needs_snapshot:
            try:
                await self._follow(progress or PartitionRecord(""), as_of)
                return
            except TrailLostError as error:
                self._state = self._row.state() or self._state
                # A catalog restored to before the partition began has no snapshot, and needs none.
                self._start_over(error.reason, str(error), snapshot=progress is not None)
                await self._clear()
        if self._state.needs_snapshot and not await self._snapshot():
            log.warning("the audit waits for a controller to change terms", extra={"partition": self._number})
        self._commit(release=True, checked_at=None if self._state.needs_snapshot else as_of)

    def _start_over(self, reason: BaselineReason, detail: str, snapshot: bool) -> None:
        books = self._state.books.successor(reason)
        self._state = AuditState(self._catalog_id, books, clearing=True, needs_snapshot=snapshot)
        self._commit()
        fields = {"partition": self._number, "reason": reason, "cause": detail}
        log.warning("the audit starts a new baseline", extra=fields)

    async def _clear(self) -> None:
        self._worker.caches[self._number].clear()
        while self._state.clearing:
            names = self._saved.names("", self._step)
            timers = self._saved.timers(-inf, inf, self._step)
            self._state.clearing = bool(names or timers)
            self._commit(Unsaved(forgotten=names, cleared_timers=timers))
            await asyncio.sleep(0)

    async def _snapshot(self) -> bool:
        state = self._state
        tracker = Tracker(self._saved, self._worker.caches[self._number])
        shadows = self._worker.config.audit.shadow
        chunks = take_snapshot(self._catalog, self._number, state, tracker, shadows, self._step)
        with contextlib.closing(chunks):
            for unsaved in chunks:
                state.clearing = True  # the snapshot ends with this process, so the next must begin again
                self._commit(unsaved)
                await asyncio.sleep(0)
        state.clearing = False
        return not state.needs_snapshot

    async def _follow(self, progress: PartitionRecord, as_of: float) -> None:
        worker = self._worker
        state = self._state
        tracker = Tracker(self._saved, worker.caches[self._number])
        keeper = Bookkeeper(state.books, tracker, worker.config.audit.shadow, self._find_firsts)
        follower = Follower(self._catalog, worker.read, self._number, state.position, progress, self._step)
        await self._work(keeper)
        async with contextlib.aclosing(follower.steps()) as steps:
            async for step in steps:
                self._take(step, keeper)
                await self._work(keeper)
        self._commit(*keeper.take_unsaved(), release=True, checked_at=as_of)

    def _take(self, step: JournalStep, keeper: Bookkeeper) -> None:
        position = self._state.position
        match step:
            case Checkpoint():
                if position.doubtful and step.events != keeper.books.events:
                    raise TrailLostError("upgraded", "an older controller took other events from these logs")
                position.doubtful = False
                keeper.close(step)
            case Baseline():
                keeper.rebase(terms_from_json(step.terms), step.time, step.storage + step.transfer)
                keeper.books.real_bills = has_real_bills(step.terms)
                self._state.books = keeper.books
            case Amendment():
                keeper.amend(terms_from_json(step.terms))
                keeper.books.real_bills = has_real_bills(step.terms)
            case _:
                keeper.feed(step)

    async def _work(self, keeper: Bookkeeper) -> None:
        while True:
            done = keeper.work(self._step)
            full = keeper.unsaved >= min(self._capacity, MAX_UNSAVED)
            if not done or full or time.monotonic() > self._commit_at:
                self._commit(*keeper.take_unsaved())
                await asyncio.sleep(0)
            if done:
                return

    def _find_firsts(self, names: Collection[str]) -> dict[str, tuple[Life | None, str]]:
        records = {name: decode_record(body) for name, _, body in self._catalog.objects(names) if body}
        if records and self._rules_have_changed_since():
            return {}  # later rules may have moved these versions' first sites again
        return {name: (r.life, r.copies.first) for name, r in records.items() if r.copies is not None}

    def _rules_have_changed_since(self) -> bool:
        """Whether the controller is under other rules by now than those at the audit's position."""
        followed = terms_from_json(self._state.position.terms).rules
        return any(
            state.progress is None or terms_from_json(state.progress.terms).rules != followed
            for state in self._catalog.partitions()
            if state.partition == self._number
        )

    def _commit(
        self,
        unsaved: Unsaved | None = None,
        windows: Sequence[Window] = (),
        release: bool = False,
        checked_at: float | None = None,
    ) -> None:
        worker = self._worker
        store = self._store
        body = encode(self._state)
        changed = body != self._row.body or unsaved not in (None, Unsaved())
        with store.holding(self._number, self._row.revision) as row:
            if unsaved is not None:
                self._saved.save(unsaved)
            store.put_windows(self._number, self._catalog_id, windows, time.time())
            row = row._replace(worker="" if release else worker.name, busy_at=time.time())
            row = store.put_row(
                row._replace(checked_at=checked_at or row.checked_at), body if changed else None
            )
        self._row = row
        self._commit_at = time.monotonic() + COMMIT_SECONDS
        trim(worker.caches.values(), self._capacity)
        worker.on_progress()
        _warn(self._number, windows)


def _warn(partition: int, windows: Sequence[Window]) -> None:
    """Log alarms and miscounts, each at most once for a commit."""
    if overspent := [window for window in windows if window.overspent]:
        home, cost = overspent[-1].after.shadows[HOME]
        figures = {"cost": cost, "home_cost": home, "max_overspend": overspent[-1].basis.max_overspend}
        log.error("the cost exceeds the promise against home", extra={"partition": partition, **figures})
    elif exceeded := [window for window in windows if window.exceeded]:
        totals = exceeded[-1].after
        bound = exceeded[-1].basis.bound
        figures = {"cost": totals.cost, "optimum": totals.optimum, "allowance": totals.allowance}
        log.error("the cost exceeds the bound", extra={"partition": partition, "bound": bound, **figures})
    if events := sum(window.after.miscounted - window.before.miscounted for window in windows):
        fields = {"partition": partition, "difference": events}
        log.warning("the audit and the controller count different events", extra=fields)
