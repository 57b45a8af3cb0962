"""Chooses which objects the reconciler sees in a step, and turns the step into changes."""

from collections.abc import Sequence
from math import inf, nextafter

from controller.core.holdings import is_stranded
from controller.core.partition import Partition
from controller.core.ports import (
    DROPS,
    EXPIRY,
    FLIGHT,
    RETRY,
    SETTLE,
    Changes,
    Reader,
    Settings,
    View,
    site_queue,
)
from controller.core.reconciler import Reconciler, Timers
from controller.core.working_set import CachedObject, WorkingSet
from controller.wire import UNASKED, Ack

_ALL = 2**62


class Dispatcher:
    def __init__(
        self, settings: Settings, reader: Reader, objects: WorkingSet, partitions: dict[int, Partition]
    ) -> None:
        self._settings, self._reader, self._objects, self._partitions = settings, reader, objects, partitions
        self.reconciler = Reconciler(settings)
        self._turn = 0
        self._first_step_at = inf
        for number in partitions:
            for slot in objects.due(number, FLIGHT, inf, _ALL)[0]:
                for site, holding in slot.record.holdings.items():
                    if holding.command is not None:
                        self.reconciler.sites[site].add_pending(holding.command, number, -inf)

    def acknowledge(self, acks: Sequence[tuple[str, Ack]]) -> None:
        sites = self.reconciler.sites
        awaited = [(site, ack) for site, ack in acks if site in sites and sites[site].awaits(ack)]
        self._objects.load({ack.object: None for _, ack in awaited})
        for site, ack in awaited:
            if sites[site].awaits(ack):  # unless it came twice
                slot = self._objects.slots[ack.object]
                partition = self._partitions[slot.partition]
                command = self.reconciler.pop_pending(partition, site, slot.name)
                partition.holdings.acknowledge(slot.record, site, command, ack, partition.wall)
                partition.count(f"ack {site} {ack.outcome}")
                partition.changed[slot.name] = slot
        for site, ack in acks:
            if ack.seq == UNASKED:
                self.doubt(ack.object, site)

    def doubt(self, name: str, site: str, found: tuple[str, str] | None = None) -> None:
        for slot in self._objects.fetch([name]):
            partition = self._partitions[slot.partition]
            if found is not None and site in self.reconciler.sites:
                partition.holdings.find(slot.record, site, *found, partition.wall)
            partition.holdings.doubt(slot.record, site)
            partition.holdings.look_again(slot.record, partition.wall)
            partition.changed[name] = slot

    def dispatch(self, sending: dict[int, Partition], view: View, wall: float, changes: Changes) -> None:
        """`sending` are the partitions that are caught up. The others only note what is to be done."""
        reconciler = self.reconciler
        reconciler.controls = view.controls
        if self._settings.dry_run or view.controls.paused == "all":
            sending = {}
        reconciler.drops_left = self._drops_left(view, wall)
        reconciler.resend(sending, wall)

        # Partitions take turns at being first, since they share each site's room.
        partitions = list(self._partitions.values())
        self._turn = (self._turn + 1) % max(1, len(partitions))
        for partition in partitions[self._turn :] + partitions[: self._turn]:
            changed = partition.changed
            if partition.number in sending:
                changed = {slot.name: slot for slot in self._wake(partition, changes)} | changed
                for slot in changed.values():
                    self._save(partition, slot, reconciler.reconcile(partition, slot), changes)
                if not self._settings.terms.served_remotely:
                    for slot, site in dict.fromkeys(partition.misses):
                        reconciler.release_readers(partition, slot, site)
            else:
                for slot in changed.values():
                    self._save(partition, slot, self._later(slot, wall), changes)
            for name, slot in partition.touched.items():
                if name not in changed:
                    self._save(partition, slot, slot.record.timers.copy(), changes, changed=False)
            partition.save(changes, bool(changed))
        changes.commands, reconciler.commands = reconciler.commands, {}

    def is_quiet(self, changes: Changes) -> bool:
        """Whether the sites have nothing left to do."""
        queues = [FLIGHT, RETRY, SETTLE, DROPS, *map(site_queue, self.reconciler.sites)]
        if any(queue != EXPIRY for _, queue, _, _ in changes.timers):
            return False
        return not any(
            self._objects.waiting(number, queue) for number in self._partitions for queue in queues
        )

    def _later(self, slot: CachedObject, wall: float) -> Timers:
        timers = slot.record.timers.copy()
        if not self._settings.dry_run:  # a promotion looks at every object anyway
            timers[RETRY] = min(wall, timers.get(RETRY, inf))
        return timers

    def _wake(self, partition: Partition, changes: Changes) -> list[CachedObject]:
        """The objects whose wait is over, the longest waiting first."""
        reconciler, progress = self.reconciler, partition.progress
        limit = self._settings.step_share(max(4, len(self._partitions)))
        queues = [(site_queue(name), inf, site.room) for name, site in reconciler.sites.items()]
        queues += [
            (DROPS, inf, int(min(reconciler.drops_left, limit))),
            (SETTLE, reconciler.settled_at, limit),
            (RETRY, nextafter(partition.wall, inf), limit),
        ]
        woken: list[CachedObject] = []
        for queue, before, room in queues:
            if room > 0:
                due, complete = self._objects.due(partition.number, queue, before, min(room, limit))
                woken += due
                changes.busy |= not complete

        if progress.revision != reconciler.controls.revision:
            progress.revision, progress.rescan_after = reconciler.controls.revision, ""
        if progress.rescan_after is not None:
            names = self._reader.names(partition.number, progress.rescan_after, limit)
            progress.rescan_after = names[-1] if len(names) == limit else None
            woken += self._objects.fetch(names)
            changes.busy = True
        return woken

    def _drops_left(self, view: View, wall: float) -> float:
        cap = self._settings.run.max_drops_per_minute
        self._first_step_at = min(wall, self._first_step_at)
        if view.controls.paused is not None:
            return 0
        if cap is None:
            return inf
        total = max(view.partitions, len(self._partitions), 1)
        if len(self._partitions) < total and wall < self._first_step_at + 61:
            return 0  # before the rebalance, other partitions may have used up our share
        left = max(1, cap * len(self._partitions) // total)
        for partition in self._partitions.values():
            recent = partition.progress.recent_drops
            for second in [second for second in recent if not wall - 61 < second < wall + 61]:
                del recent[second]
            left -= sum(recent.values())
        return left

    def _save(
        self, partition: Partition, slot: CachedObject, timers: Timers, changes: Changes, changed: bool = True
    ) -> None:
        record, progress = slot.record, partition.progress
        if changed and record.stranded != is_stranded(record):
            record.stranded = not record.stranded
            progress.stranded += 1 if record.stranded else -1
        due = inf
        if record.copies is not None:
            due = record.copies.due
        elif record.life is not None and record.life.forget_at is not None:
            if record.life.forget_at >= progress.clock:
                due = record.life.forget_at
            elif not record.holdings:
                self._objects.forget(slot, changes)
                return
        if due < inf:
            timers[EXPIRY] = due
        else:
            timers.pop(EXPIRY, None)
        self._objects.save(slot, timers, changes)
