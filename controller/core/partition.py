"""One partition's clock, ledger and journal: the half of the core that decides."""

from collections.abc import Iterator
from math import ceil, inf

from controller.core import echoes
from controller.core.counts import Counts
from controller.core.holdings import Holdings
from controller.core.intake import OrderedRecord, Run
from controller.core.jobs import note_import
from controller.core.ports import EXPIRY, Changes, PartitionRow, Settings
from controller.core.spending import note_decision
from controller.core.state import (
    Holding,
    ObjectRecord,
    PartitionRecord,
    Recovered,
    Version,
    decode_progress,
    encode,
    terms_from_json,
    terms_to_json,
)
from controller.core.working_set import CachedObject, WorkingSet
from controller.errors import UsageError
from offline_audit.journal import Baseline, Checkpoint, Clock, Entry, Reading, encode_entries
from policies.copies import Copies
from policies.events import Decision, Event
from policies.lifecycle import Verdict, judge
from policies.placer import Placer
from policies.terms import Terms

LOOKAHEAD_WINDOWS = (
    16  # a backlog passes many windows in a step, and one search for expiries serves this many
)


class Partition:
    """Applies one Kafka partition's events to the policy, and keeps its clock, ledger and journal.

    Expiries fire late: when their object is next touched, or when `sweep` finds their timers. Either way they
    are billed at their due time. The journal gets whatever the audit could not tell from the topic alone.
    """

    def __init__(self, row: PartitionRow, settings: Settings, objects: WorkingSet, wall: float) -> None:
        self.number = row.partition
        self.caught_up_at = row.caught_up_at
        self._settings = settings
        self._objects = objects
        self._saved = row
        self.journal: list[Entry] = []
        if row.progress is None:
            self.progress = PartitionRecord(terms_to_json(settings.terms))
            self.journal.append(Baseline(0, None, self.progress.terms, 0.0, 0.0))
        else:
            self.progress = decode_progress(row.progress)
        if self.progress.touches_known_since is None:
            # A live catalog of the first release has sent commands, and noted no touches.
            has_commanded = row.progress is not None and not settings.dry_run
            self.progress.touches_known_since = wall if has_commanded else 0.0
        self.counts = Counts(self.progress.counts)
        self.placer = self.make_placer(terms_from_json(self.progress.terms))
        if row.learned:
            self.placer.policy.restore(row.learned)
        self.holdings = Holdings(self.progress, self.placer.prices, settings.run.resend_seconds)

        # For the current step:
        self.wall = wall
        self.touched: dict[str, CachedObject] = {}  # to be saved
        self._expiring: dict[str, Copies] = {}  # of those, at least all that are due before `_soon`
        self._soon = -inf
        self.changed: dict[str, CachedObject] = {}  # to be reconciled and saved
        self.misses: dict[tuple[CachedObject, str], None] = {}  # with their sites, in order
        self.has_imported = False
        self._swept_to = -inf

    def make_placer(self, terms: Terms) -> Placer:
        try:
            return Placer(terms, self.progress.ledger, self._decided)
        except LookupError as error:
            raise UsageError(f"the catalog needs its own policy to settle its costs: {error}") from None

    @property
    def offset(self) -> int:
        return self.progress.offset or 0

    def use_source(self, source: str) -> None:
        if source != self.progress.source:
            self.progress.source = source
            self.journal.append(Reading(self.offset, source))

    def apply_plain_reads(self, run: Run) -> Iterator[OrderedRecord]:
        """A short cut for reads that are on time and concern only the policy. Yields the rest, in turn.

        This loop runs for nearly every event, so it is packed for speed.
        """
        progress = self.progress
        place = self.placer.apply
        plain: dict[str, Copies] = {}
        start = 0  # the reads since the last other record are added to `progress` together
        clock = progress.clock
        latest = self._latest_plain_time()
        soon = self._soon
        for index, event in enumerate(run.events):
            if type(event) is Event:
                copies = plain.get(event.object)
                if copies is None and (copies := self._touch_if_plain(event.object)) is not None:
                    plain[event.object] = copies
                now = event.time
                if (
                    copies is not None
                    and clock <= now <= latest
                    and event.op == "read"
                    and event.size == copies.size
                ):
                    clock = now
                    place(copies, "read", event, now)
                    if copies.due < soon:
                        self._expiring[event.object] = copies
                    continue
            if isinstance(event, Event):  # an early one too: it may give the object other copies
                plain.pop(event.object, None)
            self._count_plain_reads(run, start, index, clock)
            yield 0.0, self.number, run.offsets[index], event
            start = index + 1
            clock = progress.clock
            latest = self._latest_plain_time()
            soon = self._soon
        self._count_plain_reads(run, start, len(run.events), clock)

    def _latest_plain_time(self) -> float:
        progress = self.progress
        return -inf if progress.window_end is None or progress.flood else progress.window_end

    def _count_plain_reads(self, run: Run, start: int, stop: int, clock: float) -> None:
        if stop > start:
            progress = self.progress
            progress.events += stop - start
            progress.offset = run.offsets[stop - 1] + 1
            progress.clock = clock
            progress.idled = progress.closed = False

    def _touch_if_plain(self, name: str) -> Copies | None:
        cached = self._objects.cached.get(name)
        if cached is None or cached.record.copies is None or cached.record.unconfirmed:
            return None
        self._touch(cached)
        return cached.record.copies

    def _touch(self, cached: CachedObject) -> None:
        """Call again if the record gets other `copies`, or an earlier expiry."""
        self.touched[cached.name] = cached
        copies = cached.record.copies
        if copies is not None and copies.due < self._soon:
            self._expiring[cached.name] = copies
        else:
            self._expiring.pop(cached.name, None)

    def apply(self, cached: CachedObject, event: Event, time: float, version_id: str) -> None:
        """Apply an event after `advance` to `time`. `version_id` names any version that it begins."""
        record = cached.record
        now = self._move_clock(time)
        self.progress.events += 1
        verdict, life = judge(record.life, event, now, self.placer.terms.tombstone_seconds)
        record.life = life
        record.copies = self.placer.apply(record.copies, verdict, event, now)
        self._touch(cached)
        if verdict != "read":
            self.counts.add_verdict(verdict)
            self.changed[cached.name] = cached
            self._follow(record, verdict, event, life.changed_at, version_id)
            return
        if event.size != life.size:
            self.counts.add("other_size")
        if record.unconfirmed:
            self.holdings.look_again(record, self.wall)
            self.changed[cached.name] = cached

    def adopt(self, cached: CachedObject, recovered: Recovered, time: float) -> None:
        """Apply a recovered object's latest change, and then note what each site was found to hold."""
        record = cached.record
        self.apply(cached, recovered.event, time, "")
        for site in list(record.holdings):
            self.holdings.forget(record, site, self.wall)
        record.version = recovered.version
        record.seq = recovered.seq
        for site, holding in recovered.holdings.items():
            if site in self.placer.prices.storage:
                self.holdings.add(record, site, holding, self.wall)

    def _move_clock(self, time: float) -> float:
        """Returns the clock, at which a late event is applied."""
        progress = self.progress
        if time >= progress.clock:
            progress.clock = time
        else:
            self.counts.add("late")
            if progress.idled:
                self.journal.append(Clock(self.offset, progress.clock))
        progress.idled = progress.closed = False
        return progress.clock

    def _follow(
        self, record: ObjectRecord, verdict: Verdict, event: Event, changed_at: float, version_id: str
    ) -> None:
        """Note what an event other than a plain read says about the bytes at the sites."""
        live = not self._settings.dry_run
        if live and event.op == "write" and event.via == "agent":
            echoes.note_agents_write(record, event, self.wall)
        if verdict == "delete":
            self._begin(record, None, "deleted")
            record.logged_delete = event if echoes.is_logged_change(event) else None
        elif verdict == "first_read":
            site = self.placer.terms.first_seen_at(event)
            self._begin(
                record, Version(version_id, site, event.size, changed_at, written=False), "first_seen"
            )
        elif verdict == "write" and event.op == "import":
            self._begin(
                record, Version(version_id, event.site, event.size, changed_at, written=False), "imported"
            )
        elif verdict == "write":
            self._begin(record, _written_version(version_id, event), "written")
        elif event.held_at is not None:
            if live:
                version = _written_version(version_id, event)
                self.holdings.hear_of_copy(record, version, event.site, self.wall)
        elif event.op == "import" and record.version is not None:
            known = record.holdings.get(event.site)
            if known is None or (known.old is None and known.state == "missing"):
                self.holdings.add(record, event.site, Holding("claimed", "imported"), self.wall)
        elif verdict == "superseded" and live:
            if event.op == "write":
                self.holdings.lose(record, _written_version(version_id, event), self.wall)
            else:
                self.holdings.doubt(record, event.site, self.wall)
        if live and event.op == "import":
            self.has_imported = True
            note_import(self.progress, record, event.site, self.wall)

    def _begin(self, record: ObjectRecord, version: Version | None, reason: str) -> None:
        """Make `version` the current one. None stands for a delete."""
        self.progress.objects += (version is not None) - (record.version is not None)
        if self._settings.dry_run:  # nothing will ever clear old claims away
            for claimed in list(record.holdings):
                self.holdings.forget(record, claimed, self.wall)
        record.logged_delete = None
        self.holdings.begin(record, version, reason, self.wall)

    def _decided(self, decision: Decision) -> None:
        cached = self._objects.cached[decision.object]
        note_decision(cached.record, decision, self.placer.prices)
        if decision.command == "transfer":
            self.misses[cached, decision.site] = None
        else:  # a transfer with no create is a remote read, which leaves nothing to reconcile
            self.changed[cached.name] = cached

    def advance(self, time: float, limit: int) -> bool:
        """Close the windows that end before `time`. False means that expiries remain to be fired first."""
        progress = self.progress
        length = self._settings.window_seconds
        while progress.window_end is not None and progress.window_end < time:
            end = progress.window_end
            if not self.sweep(end, limit):
                return False
            progress.closed = progress.closed and progress.clock == end
            progress.clock = end
            self.checkpoint()
            # Of the empty windows that a jump passes, only the last gets a checkpoint.
            last_passed = (ceil(time / length) - 1) * length
            progress.window_end = last_passed if end < last_passed < time else None
        if progress.window_end is None:
            progress.window_end = max(ceil(time / length) * length, time, progress.clock)
        return True

    def idle_until(self, time: float, limit: int) -> bool:
        """Move the clock with no event. False means that expiries remain to be fired first."""
        if time > self.progress.clock:
            if not self.advance(time, limit):
                return False
            self._set_idle_clock(time)
        return True

    def _set_idle_clock(self, time: float) -> None:
        self.progress.clock = time
        self.progress.idled = True
        self.progress.closed = False

    def sweep(self, before: float, limit: int) -> bool:
        """Fire the expiries earlier than `before`, and return whether none is left."""
        if before <= self._swept_to:
            return True
        progress = self.progress
        due, complete = self._objects.due(self.number, EXPIRY, before, limit, self._swept_to)
        if due and before > progress.clock:  # later events must not land before these expiries
            self._set_idle_clock(before)
        if before > self._soon:
            self._soon = before + LOOKAHEAD_WINDOWS * self._settings.window_seconds
            due += self.touched.values()
        for cached in due:
            self._touch(cached)
        # The stored timers do not show what this step has changed.
        for name, copies in self._expiring.items():
            if copies.due < before:
                self.placer.expire(name, copies, before)
        if complete:
            self._swept_to = before
            if before > -inf:
                progress.ledger.accrue(self.placer.prices, before)
        return complete

    def checkpoint(self) -> None:
        """Call once `sweep` has reached the clock."""
        progress = self.progress
        ledger = progress.ledger
        if not progress.closed:
            self.journal.append(
                Checkpoint(
                    self.offset,
                    progress.clock,
                    ledger.storage,
                    ledger.transfer,
                    progress.events,
                    ledger.second_transfer,
                )
            )
            progress.closed = True
            progress.idled = False

    def save(self, changes: Changes, objects_saved: bool) -> None:
        """Add the partition and its journal to `changes`, and make ready for the next step."""
        progress = self.progress
        if self.journal:
            progress.journal_seq += 1
            changes.journal.append(
                (self.number, progress.journal_seq, self.wall, encode_entries(self.journal))
            )
        if objects_saved or self.caught_up_at != self._saved.caught_up_at:
            progress.confirmed.accrue(self.placer.prices, self.wall)
        clock = progress.clock if progress.clock > -inf else None
        row = PartitionRow(self.number, self.caught_up_at, clock, encode(progress), self.placer.policy.save())
        if row != self._saved:
            changes.partitions.append(row)
        self._saved = row
        changes.has_imports |= self.has_imported
        self.has_imported = False
        self.journal = []
        self.touched = {}
        self._expiring = {}
        self.changed = {}
        self.misses = {}
        self._swept_to = -inf


def _written_version(version_id: str, event: Event) -> Version:
    # The site that took a write from its client is the last to store it, so it may not have the bytes yet.
    site = event.held_at or event.site
    version = Version(version_id, site, event.size, event.time, written=True, tag=event.version)
    version.logged = echoes.is_logged_change(event)
    version.by_agent = event.via == "agent"
    return version
