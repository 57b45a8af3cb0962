"""One controller's step, over the partitions that it owns."""

from collections.abc import Iterable, Sequence
from math import inf

from controller.core.changeover import change_over, needs_changeover, refuse_removed_sites
from controller.core.dispatcher import Dispatcher
from controller.core.intake import Feed, Item
from controller.core.partition import Partition
from controller.core.ports import Changes, Message, PartitionRow, Reader, Settings
from controller.core.router import MAIL, Inbox, Router
from controller.core.state import Doubt, decode_mail
from controller.core.working_set import WorkingSet
from controller.errors import DynrepError
from controller.sources import make_parser
from controller.wire import Ack, Status
from offline_audit.journal import Gap

VIEW_SECONDS = 0.2
MAX_BATCH_FACTOR = 10
MAX_MAIL = 200_000  # beyond this, every controller works off its mail before it takes more from Kafka


class Core:
    """Once a step or its commit has failed, memory is ahead of the catalog: build a new core."""

    def __init__(self, settings: Settings, reader: Reader, rows: Sequence[PartitionRow], wall: float) -> None:
        self._settings, self._reader, self._started_at = settings, reader, wall
        self._parse = make_parser(settings.source, settings.terms.prices.sites)
        self._objects = WorkingSet(reader, {row.partition for row in rows}, settings.cache_objects)
        self.partitions = {row.partition: Partition(row, settings, self._objects) for row in rows}
        for partition in self.partitions.values():
            refuse_removed_sites(partition, settings.terms, settings.dry_run)
            partition.use_source(settings.source.model_dump_json())
        self.feeds = {number: Feed(number, p.offset, wall) for number, p in self.partitions.items()}
        self._changing = [p for p in self.partitions.values() if needs_changeover(p, settings.terms)]
        self._router = Router(settings, reader, self._objects, self.partitions)
        self.dispatcher = Dispatcher(settings, reader, self._objects, self.partitions)
        self._view, self._viewed_at = reader.view(), -inf
        self._batch = settings.step_size

    def start_at(self, number: int, offset: int) -> None:
        """Say where reading begins: for a new partition, or after records were lost."""
        partition = self.partitions[number]
        partition.journal.append(Gap(partition.offset, offset))
        partition.progress.offset = self.feeds[number].position = offset

    def feed(self, number: int, records: Iterable[Message], position: int, wall: float) -> None:
        """`position` is the next offset that Kafka will deliver."""
        self.feeds[number].add(
            records, position, self._parse, wall, wall + self._settings.run.max_future_seconds
        )

    def probe(self, number: int, end: int, asked_at: float) -> None:
        self.feeds[number].probe(end, asked_at)

    def hear(self, site: str, status: Status) -> None:
        if (known := self.dispatcher.reconciler.sites.get(site)) is not None:
            known.hear(status)

    def step(self, wall: float, acks: Sequence[tuple[str, Ack]] = ()) -> Changes:
        changes, limit = Changes(), self._settings.step_size
        self._objects.trim()
        for partition in self.partitions.values():
            partition.wall = wall
        viewed = self._look_around(wall)
        self.dispatcher.acknowledge(acks)
        sending: dict[int, Partition] = {}
        if self._changing:
            change_over(self._changing[0], self._settings.terms, self._reader, self._objects, limit)
            self._changing = [p for p in self._changing if needs_changeover(p, self._settings.terms)]
            changes.busy = True
        else:
            mail_done = self._apply_events(wall, changes)
            if viewed and mail_done:
                # The view came first, so all mail from before its time has now been applied.
                self.dispatcher.reconciler.settled_at = self._view.caught_up_at
            self._keep_time(changes, viewed, mail_done)
            max_lag = self._settings.run.max_lag_seconds
            sending = {n: p for n, p in self.partitions.items() if not self.feeds[n].is_behind(wall, max_lag)}
        self.dispatcher.dispatch(sending, self._view, wall, changes)
        changes.finished = changes.finished and not changes.busy and self.dispatcher.is_quiet(changes)
        return changes

    def _look_around(self, wall: float) -> bool:
        if abs(wall - self._viewed_at) < VIEW_SECONDS and not self._view.mail:
            return False
        self._view, self._viewed_at = self._reader.view(), wall
        if self._view.dry_run != self._settings.dry_run:
            raise DynrepError("the catalog was promoted to live, so this dry run stops")
        return True

    def _apply_events(self, wall: float, changes: Changes) -> bool:
        """Returns whether no mail is left for our partitions."""
        feeds, limit = self.feeds.values(), self._settings.step_size
        share = max(1, self._batch // max(1, len(feeds)))
        items: list[Item] = []
        horizon, feeding = inf, self._view.mail <= MAX_MAIL
        if feeding:
            horizon = min((feed.horizon(wall, share) for feed in feeds), default=inf)

        letters = self._reader.mail(self.partitions, limit) if self._view.mail else ()
        mail: Inbox = {}
        order = -inf
        for number, owner, body in letters:
            message = decode_mail(body)
            if isinstance(message, Doubt):
                self.dispatcher.doubt(message.object, message.site, message.found)
                changes.read_mail.append((number,))
            elif (order := max(order, message.event.time)) <= horizon:
                mail[number] = (owner, message)
                items.append((order, MAIL, number, message.event))
        if len(letters) == limit:  # Kafka's records must not overtake the rest of the mail
            horizon = min(horizon, order)
        runs = [run for feed in feeds if feeding and (run := feed.head(horizon, share)).events]
        count = len(items) + sum(len(run.events) for run in runs)

        self._router.apply(runs, items, mail, changes)
        # Saving objects is a step's main cost, so take more events at once while they share few objects.
        touched = sum(len(partition.touched) for partition in self.partitions.values())
        self._batch = limit * min(MAX_BATCH_FACTOR, max(1, count // max(1, touched)) ** 2)
        for feed in feeds:
            partition = self.partitions[feed.number]
            feed.remove_before(partition.offset)
            feed.catch_up()
            if partition.progress.offset is not None:
                partition.progress.offset = feed.offset  # passes transaction markers and compacted records
            partition.caught_up_at = max(partition.caught_up_at, feed.caught_up_at)
        more = len(letters) == limit or any(feed.waiting.events for feed in feeds)
        changes.busy = more and bool(count or changes.read_mail)
        return len(changes.read_mail) == len(letters) < limit

    def _keep_time(self, changes: Changes, viewed: bool, mail_done: bool) -> None:
        settings, view, limit = self._settings, self._view, self._settings.step_share(len(self.partitions))
        ending = (
            settings.stop_at_end
            and viewed
            and mail_done
            and not view.mail
            and not changes.mail
            and view.caught_up_at >= self._started_at
            and all(feed.end is not None and not feed.lag for feed in self.feeds.values())
        )
        clocks = [partition.progress.clock for partition in self.partitions.values()]
        horizon = max([*clocks, -inf if view.clock is None else view.clock]) if ending else -inf
        for number, partition in self.partitions.items():
            time = horizon
            if settings.follow_wall_clock and mail_done:  # with events in the inbox, we are not idle
                time = max(time, self.feeds[number].caught_up_at - settings.run.lateness_seconds)
            if not (partition.idle_until(time, limit) and partition.sweep(partition.progress.clock, limit)):
                changes.busy = True
            elif ending:
                partition.checkpoint()
        changes.finished = ending
