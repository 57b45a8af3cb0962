"""One controller's step, over the partitions that it owns.

The daemon hands in Kafka's records and the sites' statuses as they come, and then calls `step`. A step

1. looks at what other processes may have changed in the catalog,
2. reads the sites' statuses and acks,
3. applies events to the policy in order of time, which decides the desired copies,
4. moves the clocks of idle partitions on, firing expiries, and
5. reconciles the objects that changed, which gives the commands.

It returns `Changes`: what to commit in one transaction, and what to send only after that. Each part does a
bounded amount of work, and says so in `busy` if more is left.
"""

from collections.abc import Iterable, Sequence
from math import inf
from typing import NamedTuple

from controller.core.changeover import change_over, needs_changeover, refuse_removed_sites
from controller.core.dispatcher import Dispatcher
from controller.core.intake import Feed, Limits, OrderedRecord
from controller.core.partition import Partition
from controller.core.ports import Changes, Message, PartitionRow, Reader, Settings
from controller.core.router import INBOX, Deliveries, Delivery, Router
from controller.core.state import Doubt, Recovered, Recovery, decode_inbox_message
from controller.core.usage import USAGE_PARTITION, book_usage
from controller.core.working_set import WorkingSet
from controller.errors import DynrepError
from controller.sources import make_parsers
from controller.wire import Ack, Acks, Status
from offline_audit.journal import Gap

VIEW_SECONDS = 0.2
MAX_BATCH_FACTOR = 10
MAX_INBOX = 200_000  # beyond this, every controller works off its inbox before it takes more from Kafka
EARLY_SECONDS = 2.0  # an event that is further ahead of the wall clock does not move its partition's


class _Inbox(NamedTuple):
    """The inbox's events that are due in this step."""

    items: list[OrderedRecord]
    deliveries: Deliveries
    rows: int  # how many were read, whether or not they are due
    horizon: float  # Kafka's records must not overtake the rows that were not read


class Core:
    """All of a controller's logic, with no I/O of its own.

    Once a step or its commit has failed, memory is ahead of the catalog: build a new core.
    """

    def __init__(self, settings: Settings, reader: Reader, rows: Sequence[PartitionRow], wall: float) -> None:
        self._settings = settings
        self._reader = reader
        self._started_at = wall
        self._view = reader.view()
        self._viewed_at = -inf
        self._parsers = make_parsers(settings.source, settings.terms.prices.sites)
        self._objects = WorkingSet(reader, {row.partition for row in rows}, settings.cache_objects)
        self.partitions = {row.partition: Partition(row, settings, self._objects, wall) for row in rows}
        for partition in self.partitions.values():
            refuse_removed_sites(partition, settings.terms, settings.dry_run)
            partition.use_source(settings.source.model_dump_json())
        self.feeds = {number: Feed(number, p.offset, wall) for number, p in self.partitions.items()}
        if (recovery := self._view.controls.recovery) is not None:
            self._start_after(recovery)
        self._changing = [p for p in self.partitions.values() if needs_changeover(p, settings.terms)]
        self._router = Router(settings, reader, self._objects, self.partitions)
        self.dispatcher = Dispatcher(settings, reader, self._view, self._objects, self.partitions)
        self.bindings = self.dispatcher.bindings
        self.batch = settings.step_size  # the most records that the next step takes

    def _start_after(self, recovery: Recovery) -> None:
        for number, partition in self.partitions.items():
            if partition.progress.offset is None:
                partition.progress.touches_known_since = recovery.at
                if number in recovery.offsets:
                    self.start_at(number, recovery.offsets[number])

    def start_at(self, number: int, offset: int) -> None:
        """Say where reading begins: for a new partition, or after records were lost."""
        partition = self.partitions[number]
        partition.journal.append(Gap(partition.offset, offset))
        partition.progress.offset = self.feeds[number].position = offset

    def feed(self, number: int, records: Iterable[Message], position: int, wall: float) -> None:
        """`position` is the next offset that Kafka will deliver."""
        reject_after = wall + self._settings.run.max_future_seconds
        early_after = (
            min(wall + EARLY_SECONDS, reject_after) if self._settings.follow_wall_clock else reject_after
        )
        self.feeds[number].add(records, position, self._parsers, Limits(wall, early_after, reject_after))

    def probe(self, number: int, end: int, asked_at: float) -> None:
        """Kafka, asked at that wall time, said that the partition ends before offset `end`."""
        self.feeds[number].probe(end, asked_at)

    def hear(self, site: str, status: Status) -> None:
        self.bindings.hear(site, status)

    def own_acks(self, site: str, message: Acks, wall: float) -> list[tuple[str, Ack]]:
        """A message's acks as `step` takes them, or none if they come from another deployment's agent."""
        return [(site, ack) for ack in message.acks] if self.bindings.accepts(site, message, wall) else []

    def step(self, wall: float, acks: Sequence[tuple[str, Ack]] = ()) -> Changes:
        changes = Changes(catalog=self._view.catalog)
        self._objects.trim()
        for partition in self.partitions.values():
            partition.wall = wall
        viewed = self._look_around(wall)
        if not self._settings.dry_run:
            self._read_statuses(wall, changes)
        self.dispatcher.acknowledge(acks, changes)

        sending: dict[int, Partition] = {}
        if self._changing:
            self._change_over(changes)
        else:
            inbox_done = self._apply_events(wall, changes)
            if viewed and inbox_done:
                # The view came first, so all that was forwarded before its time has now been applied.
                self.dispatcher.drops.settled_at = self._view.caught_up_at
            self._keep_time(changes, viewed, inbox_done)
            max_lag = self._settings.run.max_lag_seconds
            sending = {n: p for n, p in self.partitions.items() if not self.feeds[n].is_behind(wall, max_lag)}
        self.dispatcher.dispatch(sending, self._view, wall, changes)

        if changes.bound or changes.inbox:
            self._viewed_at = -inf  # the next step must see them
        changes.finished = changes.finished and not changes.busy and self.dispatcher.is_quiet(changes)
        return changes

    def _look_around(self, wall: float) -> bool:
        """Returns whether the view is new."""
        if abs(wall - self._viewed_at) < VIEW_SECONDS and not self._view.inbox_size:
            return False
        catalog = self._view.catalog
        self._view = self._reader.view()
        self._viewed_at = wall
        if self._view.dry_run != self._settings.dry_run:
            raise DynrepError("the catalog was promoted to live, so this dry run stops")
        if self._view.catalog != catalog:
            raise DynrepError("`dynrep recover` has replaced the catalog; start the controller again")
        return True

    def _read_statuses(self, wall: float, changes: Changes) -> None:
        statuses = self.bindings.step(self._view, wall, changes)
        if (partition := self.partitions.get(USAGE_PARTITION)) is not None:
            for site, status in statuses:
                if status.usage is not None:
                    book_usage(partition.progress, site, status.usage, partition.placer.prices)

    def _change_over(self, changes: Changes) -> None:
        """While the terms change, one partition after another, no event is applied and no command sent."""
        terms = self._settings.terms
        change_over(self._changing[0], terms, self._reader, self._objects, self._settings.step_size)
        self._changing = [p for p in self._changing if needs_changeover(p, terms)]
        changes.busy = True

    def _apply_events(self, wall: float, changes: Changes) -> bool:
        """Returns whether nothing is left in the inbox for our partitions."""
        feeds = self.feeds.values()
        limit = self._settings.step_size
        share = max(1, self.batch // max(1, len(feeds)))
        feeding = self._view.inbox_size <= MAX_INBOX
        horizon = min((feed.horizon(wall, share) for feed in feeds), default=inf) if feeding else inf
        inbox = self._read_inbox(horizon, changes)
        runs = [feed.head(inbox.horizon, share) for feed in feeds] if feeding else []
        runs = [run for run in runs if run.events]
        count = len(inbox.items) + sum(len(run.events) for run in runs)

        self._router.apply(runs, inbox.items, inbox.deliveries, changes)
        # Saving objects is a step's main cost, so take more events at once while they share few objects.
        touched = sum(len(partition.touched) for partition in self.partitions.values())
        self.batch = limit * min(MAX_BATCH_FACTOR, max(1, count // max(1, touched)) ** 2)
        for feed in feeds:
            self._note_applied(feed)

        more = inbox.rows == limit or any(feed.waiting.events for feed in feeds)
        changes.busy |= more and bool(count or changes.read_inbox)
        return len(changes.read_inbox) == inbox.rows < limit

    def _read_inbox(self, horizon: float, changes: Changes) -> _Inbox:
        """Act on the inbox's doubts, and return its events up to `horizon`."""
        limit = self._settings.step_size
        rows = self._reader.inbox(self.partitions, limit) if self._view.inbox_size else ()
        items: list[OrderedRecord] = []
        deliveries: Deliveries = {}
        order = -inf
        for row in rows:
            message = decode_inbox_message(row.body)
            if isinstance(message, Doubt):
                self.dispatcher.doubt(message)
                changes.read_inbox.append((row.id,))
                continue
            if isinstance(message, Recovered):  # it keeps the lowest order, to come before all of Kafka's
                recovery = self._view.controls.recovery
                time = message.event.time if recovery is None else recovery.at
            else:
                time = message.event.time if message.at is None else message.at
                order = max(order, time)
            if order <= horizon:
                deliveries[row.id] = Delivery(row.partition, message, time)
                items.append((order, INBOX, row.id, message.event))
        return _Inbox(items, deliveries, len(rows), min(horizon, order) if len(rows) == limit else horizon)

    def _note_applied(self, feed: Feed) -> None:
        partition = self.partitions[feed.number]
        feed.remove_before(partition.offset)
        feed.catch_up()
        if partition.progress.offset is not None:
            partition.progress.offset = feed.offset  # passes transaction markers and compacted records
        partition.caught_up_at = max(partition.caught_up_at, feed.caught_up_at)

    def _keep_time(self, changes: Changes, viewed: bool, inbox_done: bool) -> None:
        """Move each partition's clock as far as is certain, and fire the expiries that this passes."""
        settings = self._settings
        limit = settings.step_share(len(self.partitions))
        ending = settings.stop_at_end and viewed and inbox_done and self._is_at_end(changes)
        horizon = -inf
        if ending:  # all partitions count their costs to one instant
            clocks = [partition.progress.clock for partition in self.partitions.values()]
            horizon = max([*clocks, -inf if self._view.clock is None else self._view.clock])
        for number, partition in self.partitions.items():
            time = horizon
            if settings.follow_wall_clock and inbox_done:  # with events in the inbox, we are not idle
                time = max(time, self.feeds[number].caught_up_at - settings.run.lateness_seconds)
            if not (partition.idle_until(time, limit) and partition.sweep(partition.progress.clock, limit)):
                changes.busy = True
            elif ending:
                partition.checkpoint()
        changes.finished = ending

    def _is_at_end(self, changes: Changes) -> bool:
        """Whether every partition, ours or not, has applied all that the topic held when we started."""
        if self._view.inbox_size or changes.inbox or self._view.caught_up_at < self._started_at:
            return False
        return all(feed.end is not None and not feed.lag for feed in self.feeds.values())
