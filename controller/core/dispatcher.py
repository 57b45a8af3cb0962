"""The half of a step that acts: it takes in acks, shows objects to the reconciler, and saves them.

The reconciler sees an object when something about it has changed, or when what it waited for has come. Each
wait is a timer in the catalog, so nothing has to be remembered in memory and a new owner goes on from there.
"""

from collections.abc import Sequence
from math import inf, nextafter
from typing import NamedTuple, get_args

from controller.core import echoes
from controller.core.bindings import Bindings
from controller.core.breaches import breaches_of, note_breaches
from controller.core.drops import Drops
from controller.core.holdings import is_unconfirmed
from controller.core.issuer import Issuer, Timers, wait_in, wait_until
from controller.core.jobs import follow_jobs, settle_imports
from controller.core.outages import Outages
from controller.core.partition import Partition
from controller.core.ports import (
    BREACH,
    DROPS,
    EXPIRY,
    PENDING,
    RETRY,
    SETTLE,
    Changes,
    Envelope,
    Reader,
    Settings,
    Urgency,
    View,
    site_queue,
)
from controller.core.reconciler import Reconciler
from controller.core.state import Doubt, encode
from controller.core.working_set import CachedObject, WorkingSet
from controller.wire import UNASKED, Ack

_ALL = 2**62
_URGENCIES: tuple[Urgency, ...] = get_args(Urgency)
# A step takes only this many objects of each kind of waiting work, because a miss waits for the step's end.
MAX_WOKEN = 512
CAP_SECONDS = 62  # a minute, the second that it may have begun in, and one for another controller's clock


class _Queue(NamedTuple):
    """How much of a timer queue may be served in this step."""

    name: str
    before: float
    room: int


class Dispatcher:
    def __init__(
        self,
        settings: Settings,
        reader: Reader,
        view: View,
        objects: WorkingSet,
        partitions: dict[int, Partition],
    ) -> None:
        self._settings = settings
        self._reader = reader
        self._objects = objects
        self._partitions = partitions
        self._issuer = Issuer(settings)
        self.sites = self._issuer.sites
        self.bindings = Bindings(reader, view, self.sites)
        self.drops = Drops(settings, self._issuer)
        self._reconciler = Reconciler(settings, self._issuer, self.drops)
        self._outages = Outages(self.sites, self.bindings.standings, settings.run.heal_after_seconds)
        woken_share = max(1, MAX_WOKEN // max(1, len(partitions)))
        self._step_share = min(woken_share, settings.step_share(max(4, len(partitions))))
        self._site_queues = {
            site: {site_queue(site, urgency): urgency for urgency in _URGENCIES} for site in self.sites
        }
        self._turn = 0
        self._first_step_at = inf
        self._resume_pending_commands()

    def _resume_pending_commands(self) -> None:
        """A former owner's commands are sent again at once."""
        for number in self._partitions:
            for cached in self._objects.due(number, PENDING, inf, _ALL).objects:
                for site, holding in cached.record.holdings.items():
                    if holding.command is not None:
                        self.sites[site].add_pending(holding.command, number, -inf)
                        # Nobody knows the mark with which it first left.
                        self.sites[site].note_sent([holding.command], Envelope(None, 0))

    def acknowledge(self, acks: Sequence[tuple[str, Ack]], changes: Changes) -> None:
        """Take in the sites' acks, each with its site."""
        sites = self.sites
        awaited = [(site, ack) for site, ack in acks if site in sites and ack.object in sites[site].pending]
        self._objects.load({ack.object: None for _, ack in awaited})
        for site, ack in awaited:
            if sites[site].awaits(ack):
                self._acknowledge(site, ack, changes)
        for site, ack in acks:
            if ack.seq == UNASKED:
                self.doubt(Doubt(ack.object, site))

    def _acknowledge(self, site: str, ack: Ack, changes: Changes) -> None:
        cached = self._objects.cached[ack.object]
        partition = self._partitions[cached.partition]
        envelope = self.sites[site].pending[ack.object].first_envelope
        if envelope is not None and ack.outcome in ("held", "dropped"):  # the site has saved the mark too
            self.bindings.note_answered(site, envelope, partition.progress)
        command = self._issuer.pop_pending(partition, cached, site, ack)
        partition.holdings.acknowledge(cached.record, site, command, ack, partition.wall)
        partition.counts.add_ack(site, ack.outcome)
        partition.changed[cached.name] = cached
        if cached.record.unproven:
            proven, echo_count = echoes.settle(cached.record, site, command, ack)
            partition.counts.add("echo", echo_count)
            if proven is not None:
                changes.inbox.append((partition.number, encode(proven)))

    def doubt(self, doubt: Doubt) -> None:
        """Have a copy checked, because a reader or an operator found something amiss."""
        for cached in self._objects.fetch([doubt.object]):
            partition = self._partitions[cached.partition]
            holdings = partition.holdings
            if doubt.site in self.sites:
                if doubt.found is not None:
                    holdings.find(cached.record, doubt.site, *doubt.found, partition.wall)
                if doubt.old is not None:
                    holdings.find_old(cached.record, doubt.site, doubt.old, partition.wall)
            holdings.doubt(cached.record, doubt.site, partition.wall)
            holdings.look_again(cached.record, partition.wall)
            partition.changed[cached.name] = cached

    def dispatch(self, sending: dict[int, Partition], view: View, wall: float, changes: Changes) -> None:
        """`sending` are the partitions that are caught up. The others only note what is to be done."""
        self._issuer.controls = view.controls
        if self._settings.dry_run or view.controls.paused == "all":
            sending = {}
        self.drops.left = self._drops_left(view, wall)
        self._issuer.resend(sending, wall)

        # Partitions take turns at being first, since they share each site's room.
        partitions = list(self._partitions.values())
        self._turn = (self._turn + 1) % max(1, len(partitions))
        partitions = partitions[self._turn :] + partitions[: self._turn]
        self._reconcile_due([partition for partition in partitions if partition.number in sending], changes)
        for partition in partitions:
            changed = partition.changed
            if partition.number in sending:
                self._collect_commands(partition, changes)
            else:
                for cached in changed.values():
                    self._save(partition, cached, self._later(cached, wall), changes)
            for name, cached in partition.touched.items():
                if name not in changed:
                    self._save(partition, cached, cached.record.timers.copy(), changes, changed=False)
            if not self._settings.dry_run:
                follow_jobs(partition.progress, view.controls.drained, wall)
            partition.save(changes, bool(changed))

    def is_quiet(self, changes: Changes) -> bool:
        """Whether the sites have nothing left to do."""
        queues = [PENDING, RETRY, SETTLE, DROPS]
        queues += [queue for of_site in self._site_queues.values() for queue in of_site]
        if changes.inbox or any(queue != EXPIRY for _, queue, _, _ in changes.timers):
            return False
        return not any(
            self._objects.waiting(number, queue) for number in self._partitions for queue in queues
        )

    def _reconcile_due(self, partitions: list[Partition], changes: Changes) -> None:
        """Those that waited for a site go first, or newcomers would take the room that has come free."""
        due: dict[str, CachedObject] = {}
        rest: dict[str, CachedObject] = {}
        self._issuer.is_rescanning = False
        for partition in partitions:
            if self._settings.terms.rules:
                self._outages.follow(partition.progress, partition.wall)
            rest |= {cached.name: cached for cached in self._wake(partition, changes)} | partition.changed
        for site, queues in self._site_queues.items():
            if not self._objects.empty_queues.issuperset(queues):
                due |= {cached.name: cached for cached in self._wake_for_site(site, partitions, changes)}
        for cached in (due | rest).values():
            partition = self._partitions[cached.partition]
            partition.changed[cached.name] = cached
            if cached.record.unproven:
                changes.inbox += [
                    (partition.number, encode(write)) for write in echoes.release(cached.record)
                ]
            self._save(partition, cached, self._reconciler.reconcile(partition, cached), changes)

    def _collect_commands(self, partition: Partition, changes: Changes) -> None:
        if not self._settings.terms.served_remotely:
            for cached, site in partition.misses:
                self._reconciler.release_readers(partition, cached, site)
        for site in self.sites:
            commands = self._issuer.commands.pop((site, partition.number), None)
            if commands and self.bindings.envelope(site, partition.progress, partition.wall, changes):
                changes.commands[site, partition.number] = commands
                self.sites[site].note_sent(commands, changes.envelopes[site])

    def _later(self, cached: CachedObject, wall: float) -> Timers:
        timers = cached.record.timers.copy()
        if not self._settings.dry_run:  # a promotion looks at every object anyway
            wait_until(timers, RETRY, wall)
        return timers

    def _wake_for_site(self, site: str, partitions: list[Partition], changes: Changes) -> list[CachedObject]:
        """As many as the site has room for, the most urgent of all partitions first."""
        woken: list[CachedObject] = []
        for queue, urgency in self._site_queues[site].items():
            if queue in self._objects.empty_queues or (urgency == "short" and self._issuer.is_rescanning):
                continue
            room = self.sites[site].room(urgency)
            for partition in partitions:
                if len(woken) >= room:
                    return woken
                limit = min(room - len(woken), self._step_share)
                due = self._objects.due(partition.number, queue, inf, limit)
                woken += due.objects
                changes.busy |= not due.complete
        return woken

    def _wake(self, partition: Partition, changes: Changes) -> list[CachedObject]:
        """The objects whose wait is over, the longest waiting first."""
        limit = self._step_share
        queues = [
            _Queue(DROPS, inf, int(min(self.drops.left, limit))),
            _Queue(SETTLE, self.drops.settled_at, limit),
            _Queue(RETRY, nextafter(partition.wall, inf), limit),
        ]
        woken: list[CachedObject] = []
        for queue in queues:
            if queue.room > 0 and queue.name not in self._objects.empty_queues:
                due = self._objects.due(partition.number, queue.name, queue.before, min(queue.room, limit))
                woken += due.objects
                changes.busy |= not due.complete
        return woken + self._rescan(partition, limit, changes)

    def _rescan(self, partition: Partition, limit: int, changes: Changes) -> list[CachedObject]:
        """After a drain, an outage or a promotion, every object is reconciled once, a few in each step."""
        progress = partition.progress
        if progress.revision != self._issuer.controls.revision:
            progress.revision = self._issuer.controls.revision
            progress.rescan_after = ""
        if progress.rescan_after is None:
            return []
        names = self._reader.names(partition.number, progress.rescan_after, limit)
        progress.rescan_after = names[-1] if len(names) == limit else None
        changes.busy = self._issuer.is_rescanning = True
        return self._objects.fetch(names)

    def _drops_left(self, view: View, wall: float) -> float:
        cap = self._settings.run.max_drops_per_minute
        self._first_step_at = min(wall, self._first_step_at)
        if view.controls.paused is not None:
            return 0
        if cap is None:
            return inf
        total = max(view.partitions, len(self._partitions), 1)
        if len(self._partitions) < total and wall < self._first_step_at + CAP_SECONDS:
            return 0  # before the rebalance, other partitions may have used up our share
        left = max(1, cap * len(self._partitions) // total)
        for partition in self._partitions.values():
            recent = partition.progress.recent_drops
            for second in [second for second in recent if abs(wall - second) >= CAP_SECONDS]:
                del recent[second]
            left -= sum(recent.values())
        return left

    def _judge_by_rule(self, partition: Partition, cached: CachedObject, timers: Timers) -> None:
        # A dry run confirms no copy, so it has nothing to judge.
        rule = None if self._settings.dry_run else self._settings.terms.rule_for(cached.name)
        breaches = breaches_of(rule, cached.record, partition.progress.unreachable)
        note_breaches(partition.progress, cached.record, breaches)
        if breaches:
            wait_in(timers, BREACH, cached, partition.wall)
        else:
            timers.pop(BREACH, None)

    def _save(
        self,
        partition: Partition,
        cached: CachedObject,
        timers: Timers,
        changes: Changes,
        changed: bool = True,
    ) -> None:
        """Write the object with its timers, or forget it once its tombstone is old and no site holds it."""
        record = cached.record
        progress = partition.progress
        if changed and record.unconfirmed != is_unconfirmed(record):
            record.unconfirmed = not record.unconfirmed
            progress.stranded += 1 if record.unconfirmed else -1
        if record.importing:
            settle_imports(progress, record)
        if changed and (record.breaches or self._settings.terms.rules):
            self._judge_by_rule(partition, cached, timers)
        due = inf
        if record.copies is not None:
            due = record.copies.due
        elif record.life is not None and record.life.forget_at is not None:
            if record.life.forget_at >= progress.clock:
                due = record.life.forget_at
            elif not record.holdings and not record.unproven:
                self._objects.forget(cached, changes)
                return
        if due < inf:
            timers[EXPIRY] = due
        else:
            timers.pop(EXPIRY, None)
        self._objects.save(cached, timers, changes, changed)
