"""One partition's clock, ledger and journal: the half of the core that decides."""

from collections.abc import Iterator
from math import ceil, inf

from controller.core.holdings import Holdings
from controller.core.intake import Item, Run
from controller.core.ports import EXPIRY, Changes, PartitionRow, Settings
from controller.core.spending import note_decision
from controller.core.state import (
    Holding,
    PartitionRecord,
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


class Partition:
    """Expiries fire when their object is next touched, or when `sweep` finds their timers."""

    def __init__(self, row: PartitionRow, settings: Settings, objects: WorkingSet) -> None:
        self.number, self.caught_up_at = row.partition, row.caught_up_at
        self._settings, self._objects = settings, objects
        self._saved = row
        self.journal: list[Entry] = []
        if row.progress is None:
            self.progress = PartitionRecord(terms_to_json(settings.terms))
            self.journal.append(Baseline(0, None, self.progress.terms, 0.0, 0.0))
        else:
            self.progress = decode_progress(row.progress)
        self.placer = self.make_placer(terms_from_json(self.progress.terms))
        if row.learned:
            self.placer.policy.restore(row.learned)
        self.holdings = Holdings(self.progress, self.placer.prices, settings.run.resend_seconds)

        # For the current step:
        self.wall = 0.0
        self.touched: dict[str, CachedObject] = {}  # to be saved
        self.changed: dict[str, CachedObject] = {}  # to be reconciled and saved
        self.misses: list[tuple[CachedObject, str]] = []
        self._swept_to = -inf

    def make_placer(self, terms: Terms) -> Placer:
        try:
            return Placer(terms, self.progress.ledger, self._decided)
        except LookupError as error:
            raise UsageError(f"the catalog needs its own policy to settle its costs: {error}") from None

    @property
    def offset(self) -> int:
        return self.progress.offset or 0

    def count(self, key: str) -> None:
        counts = self.progress.counts
        counts[key] = counts.get(key, 0) + 1

    def use_source(self, source: str) -> None:
        if source != self.progress.source:
            self.progress.source = source
            self.journal.append(Reading(self.offset, source))

    def apply_plain_reads(self, run: Run) -> Iterator[Item]:
        """A short cut for reads that are on time and concern only the policy. Yields the rest, in turn."""
        progress, place = self.progress, self.placer.apply
        plain: dict[str, Copies] = {}
        for offset, event in zip(run.offsets, run.events, strict=True):
            if type(event) is Event:
                now, copies = event.time, plain.get(event.object)
                if copies is None and (copies := self._touch_if_plain(event.object)) is not None:
                    plain[event.object] = copies
                if (
                    copies is not None
                    and event.op == "read"
                    and event.size == copies.size
                    and (window_end := progress.window_end) is not None
                    and progress.clock <= now <= window_end
                    and not progress.flood
                ):
                    progress.clock, progress.offset = now, offset + 1
                    progress.idled = progress.closed = False
                    progress.events += 1
                    place(copies, "read", event, now)
                    continue
                plain.pop(event.object, None)
            yield 0.0, self.number, offset, event

    def _touch_if_plain(self, name: str) -> Copies | None:
        slot = self._objects.slots.get(name)
        if slot is None or slot.record.copies is None or slot.record.stranded:
            return None
        self.touched[slot.name] = slot
        return slot.record.copies

    def apply(self, slot: CachedObject, event: Event, partition: int, offset: int) -> None:
        """Apply an event first seen at `partition` and `offset`, after `advance` to its time."""
        progress, record = self.progress, slot.record
        now = event.time
        if now >= progress.clock:
            progress.clock = now
        else:
            now = progress.clock
            self.count("late")
            if progress.idled:
                self.journal.append(Clock(self.offset, now))
        progress.idled = progress.closed = False
        progress.events += 1
        self.touched[slot.name] = slot
        verdict, life = judge(record.life, event, now, self.placer.terms.tombstone_seconds)
        record.life = life
        record.copies = self.placer.apply(record.copies, verdict, event, now)
        if verdict != "read":
            self._follow(slot, verdict, event, f"{partition}-{offset}-{event.time * 1000:.0f}")
            return
        if event.size != life.size:
            self.count("other_size")
        if record.stranded:
            self.holdings.look_again(record, self.wall)
            self.changed[slot.name] = slot

    def _follow(self, slot: CachedObject, verdict: Verdict, event: Event, version_id: str) -> None:
        """Note what an event other than a plain read says about the bytes at the sites."""
        record, holdings, wall = slot.record, self.holdings, self.wall
        self.count(f"verdict {verdict}")
        self.changed[slot.name] = slot
        written = event.op == "write"
        site = self.placer.terms.origin if verdict == "first_read" else event.site
        version = Version(
            version_id, site, event.size, event.time, written, event.version if written else None
        )
        if verdict in ("first_read", "write", "delete"):
            self.progress.objects += (verdict != "delete") - (record.version is not None)
            if self._settings.dry_run:  # nothing will ever clear old claims away
                for claimed in list(record.holdings):
                    holdings.forget(record, claimed, wall)
            reason = {"read": "first_seen", "import": "imported"}.get(event.op, "written")
            holdings.begin(record, None if verdict == "delete" else version, reason, wall)
        elif event.op == "import" and record.version is not None:
            known = record.holdings.get(site)
            if known is None or (known.old is None and known.state == "missing"):
                holdings.add(record, site, Holding("claimed", "imported"), wall)
        elif verdict == "superseded" and not self._settings.dry_run:
            if written:
                holdings.lose(record, version, wall)
            else:
                holdings.doubt(record, site)

    def _decided(self, decision: Decision) -> None:
        slot = self._objects.slots[decision.object]
        self.changed[slot.name] = slot
        note_decision(slot.record, decision, self.placer.prices)
        if decision.command == "transfer":
            self.misses.append((slot, decision.site))

    def advance(self, time: float, limit: int) -> bool:
        """Close the windows that end before `time`. False means that expiries remain to be fired first."""
        progress, length = self.progress, self._settings.window_seconds
        while progress.window_end is not None and progress.window_end < time:
            end = progress.window_end
            if not self.sweep(end, limit):
                return False
            progress.clock, progress.closed = end, progress.closed and progress.clock == end
            self.checkpoint()
            # Of the empty windows that a jump passes, only the last gets a checkpoint.
            last_passed = (ceil(time / length) - 1) * length
            progress.window_end = last_passed if end < last_passed < time else None
        if progress.window_end is None:
            progress.window_end = max(ceil(time / length) * length, time, progress.clock)
        return True

    def idle_until(self, time: float, limit: int) -> bool:
        progress = self.progress
        if time > progress.clock:
            if not self.advance(time, limit):
                return False
            progress.clock, progress.idled, progress.closed = time, True, False
        return True

    def sweep(self, before: float, limit: int) -> bool:
        """Fire the expiries earlier than `before`, and return whether none is left."""
        if before <= self._swept_to:
            return True
        progress = self.progress
        due, complete = self._objects.due(self.number, EXPIRY, before, limit, self._swept_to)
        if due and before > progress.clock:  # later events must not land before these expiries
            progress.clock, progress.idled, progress.closed = before, True, False
        self.touched |= {slot.name: slot for slot in due}
        # The stored timers do not show what this step has changed.
        for slot in self.touched.values():
            copies = slot.record.copies
            if copies is not None and copies.due < before:
                self.placer.expire(slot.name, copies, before)
        if complete:
            self._swept_to = before
            if before > -inf:
                progress.ledger.accrue(self.placer.prices, before)
        return complete

    def checkpoint(self) -> None:
        """Call once `sweep` has reached the clock."""
        progress, ledger = self.progress, self.progress.ledger
        if not progress.closed:
            self.journal.append(
                Checkpoint(self.offset, progress.clock, ledger.storage, ledger.transfer, progress.events)
            )
            progress.closed, progress.idled = True, False

    def save(self, changes: Changes, slots_saved: bool) -> None:
        progress = self.progress
        if self.journal:
            progress.journal_seq += 1
            changes.journal.append(
                (self.number, progress.journal_seq, self.wall, encode_entries(self.journal))
            )
        if slots_saved or self.caught_up_at != self._saved.caught_up_at:
            progress.confirmed.accrue(self.placer.prices, self.wall)
        clock = progress.clock if progress.clock > -inf else None
        row = PartitionRow(self.number, self.caught_up_at, clock, encode(progress), self.placer.policy.save())
        if row != self._saved:
            changes.partitions.append(row)
        self._saved = row
        self.journal, self.touched, self.changed, self.misses, self._swept_to = [], {}, {}, [], -inf
