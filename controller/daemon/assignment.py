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
from controller.core.core import Core
from controller.core.ports import Changes, Settings
from controller.daemon.fetcher import Fetched
from controller.errors import DynrepError
from controller.wire import Ack, Status

log = logging.getLogger(__name__)

REPORT_SECONDS = 1.0
PRUNE_SECONDS = 60.0


class Assignment:
    """Runs on the worker's thread."""

    def __init__(
        self, catalog: Catalog, settings: Settings, partitions: list[int], all_partitions: Collection[int]
    ) -> None:
        self._catalog, self._settings = catalog, settings
        catalog.register(all_partitions)
        self._epochs, rows = catalog.claim(partitions, f"{socket.gethostname()}:{os.getpid()}")
        with self._as_owner():
            self._core = Core(settings, catalog, rows, time.time())
        self._reported: dict[str, float] = {}
        self._reported_at = self._pruned_at = -inf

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

    def check_offsets(self, stored: Mapping[int, range], skip_lost: bool) -> None:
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

    def step(
        self,
        fetched: list[Fetched],
        probe: tuple[float, dict[int, int]] | None,
        statuses: Mapping[str, Status],
        acks: list[tuple[str, Ack]],
    ) -> Changes:
        """Commits too, unless there are dead letters: those go first."""
        core, wall = self._core, time.time()
        for number, records, position in fetched:
            core.feed(number, records, position, wall)
        if probe is not None:
            for number, end in probe[1].items():
                core.probe(number, end, probe[0])
        for site, status in statuses.items():
            core.hear(site, status)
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

    def report(self, heard_at: Mapping[str, float], journal_days: float) -> None:
        """Leave in the catalog what `status` and every controller's metrics show of this one."""
        core, wall, self._reported_at = self._core, time.time(), time.monotonic()
        values: dict[str, float] = {f"lag {number}": feed.lag for number, feed in core.feeds.items()}
        for name, site in core.dispatcher.reconciler.sites.items():
            oldest = dict.fromkeys(core.partitions, inf)
            for flight in site.flights.values():
                oldest[flight.partition] = min(oldest[flight.partition], flight.command.seq / 1e6)
            values |= {f"oldest {number} {name}": at for number, at in oldest.items()}
            if name in heard_at:
                values[f"heard {name}"] = heard_at[name]
            values[f"online {name}"] = site.online
        self._catalog.report(
            {key: value for key, value in values.items() if self._reported.get(key) != value}
        )
        self._reported = values
        if self._reported_at - self._pruned_at >= PRUNE_SECONDS:
            self._pruned_at = self._reported_at
            for number in core.partitions:
                self._catalog.prune_journal(number, wall - journal_days * 86400)
