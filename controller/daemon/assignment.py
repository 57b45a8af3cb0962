"""One core's life: from claiming some partitions until a rebalance or a failure."""

import contextlib
import logging
import os
import socket
import time
from collections.abc import Collection, Iterator, Mapping
from math import inf

from controller.catalog.catalog import Catalog
from controller.catalog.database import UnavailableError
from controller.catalog.reports import Reports, SiteReport
from controller.core.bindings import Bindings
from controller.core.core import Core
from controller.core.ports import Changes, Settings
from controller.core.standing import Standing
from controller.daemon.fetcher import Fetched, Probe
from controller.errors import DynrepError
from controller.mqtt.site_link import Heard
from controller.wire import rules_digest

log = logging.getLogger(__name__)

REPORT_SECONDS = 1.0
PRUNE_SECONDS = 60.0


class Assignment:
    """Joins a core to the catalog, for the assigned partitions. Runs on the worker's thread."""

    def __init__(
        self, catalog: Catalog, settings: Settings, partitions: list[int], all_partitions: Collection[int]
    ) -> None:
        self._catalog = catalog
        self._settings = settings
        self._rules = rules_digest(settings.terms.rules)
        catalog.register(all_partitions)
        self._epochs, rows = catalog.claim(partitions, f"{socket.gethostname()}:{os.getpid()}")
        with self._as_owner():
            self._core = Core(settings, catalog, rows, time.time())
        self._reported: dict[str, float] = {}
        self._reported_at = -inf
        self._pruned_at = -inf

    @contextlib.contextmanager
    def _as_owner(self) -> Iterator[None]:
        """After a stall, a successor's records do not fit our memory and can raise anything."""
        try:
            yield
        except UnavailableError:
            raise
        except Exception:
            self._catalog.check_fence(self._epochs)
            raise

    @property
    def offsets(self) -> dict[int, int]:
        return {number: partition.offset for number, partition in self._core.partitions.items()}

    @property
    def batch(self) -> int:
        return self._core.batch

    @property
    def bindings(self) -> Bindings:
        return self._core.bindings

    def check_offsets(self, stored: Mapping[int, range], skip_lost: bool) -> None:
        """Raises `DynrepError` if Kafka no longer holds the offset at which a partition is to go on."""
        for number, held in stored.items():
            offset = self._core.partitions[number].progress.offset
            if offset is not None and held.start <= offset <= held.stop:
                continue
            if offset is not None:
                why = "retention removed unread events" if offset < held.start else "the topic was made anew"
                what = f"partition {number} is at offset {offset}, but Kafka holds {held.start}-{held.stop}"
                what += f": {why}"
                if not skip_lost:
                    raise DynrepError(
                        f"{what}. Writes and deletes among them are unknown here. To go on from offset "
                        f"{held.start}, run once with --skip-lost-events, then run `dynrep verify`"
                    )
                log.warning("skipping lost events", extra={"cause": what})
            self._core.start_at(number, held.start)

    def step(self, fetched: list[Fetched], probe: Probe | None, heard: Heard) -> Changes:
        """Commits too, unless there are dead letters: those go first."""
        core = self._core
        wall = time.time()
        for number, records, position in fetched:
            core.feed(number, records, position, wall)
        if probe is not None:
            for number, end in probe.ends.items():
                core.probe(number, end, probe.asked_at)
        if heard.connected is not None:
            core.bindings.hear_broker(heard.connected)
        for site, status in heard.statuses:
            core.hear(site, status)
        acks = [ack for site, message in heard.acks for ack in core.own_acks(site, message, wall)]
        with self._as_owner():
            changes = core.step(time.time(), acks)
        if not changes.dead_letters:
            self.commit(changes)
        return changes

    def commit(self, changes: Changes) -> None:
        if changes.needs_commit:
            self._catalog.commit(self._epochs, changes)

    def is_time_to_report(self) -> bool:
        return time.monotonic() - self._reported_at >= REPORT_SECONDS

    def report(self, journal_days: float) -> None:
        """Leave in the catalog what `status` and every controller's metrics show of this one."""
        self._reported_at = time.monotonic()
        values = self._reports().values
        self._catalog.report(
            {key: value for key, value in values.items() if self._reported.get(key) != value}
        )
        self._reported = values
        if self._reported_at - self._pruned_at >= PRUNE_SECONDS:
            self._pruned_at = self._reported_at
            for number in self._core.partitions:
                self._catalog.prune_journal(number, time.time() - journal_days * 86400)

    def _reports(self) -> Reports:
        core = self._core
        reports = Reports()
        for number, feed in core.feeds.items():
            reports.set_lag(number, feed.lag)
        for name, site in core.dispatcher.sites.items():
            oldest = dict.fromkeys(core.partitions, inf)
            for pending in site.pending.values():
                # A command's number is the time of its issue, in microseconds.
                oldest[pending.partition] = min(oldest[pending.partition], pending.command.seq / 1e6)
            for number, issued_at in oldest.items():
                reports.set_oldest_command(number, name, issued_at)
            reports.set_site(name, _site_report(site.online, core.bindings.standings[name], self._rules))
        return reports


def _site_report(online: bool, standing: Standing, rules: str) -> SiteReport:
    report = SiteReport(online, standing.heard_at, standing.trouble)
    if (status := standing.status) is not None:
        report.full = status.full
        report.has_other_rules = status.rules != rules
        report.hears_foreigner = status.hears_foreigner
        report.keeps_old_versions = status.keeps_old_versions
        report.skew_seconds = round(status.skew_seconds or 0.0, 1)
        report.trash_objects = status.trash_objects
        report.trash_bytes = status.trash_bytes
    return report
