"""The control loop. After any passing failure it drops what is in memory and goes on from the catalog."""

import asyncio
import contextlib
import logging
import time
from functools import partial

from controller.catalog.catalog import FencedError, Stamp
from controller.catalog.database import UnavailableError
from controller.config import Config
from controller.core.bindings import Bindings
from controller.core.ports import Settings
from controller.core.standing import Trouble
from controller.daemon.assignment import Assignment
from controller.daemon.fetcher import Fetcher, OffsetsMovedError
from controller.daemon.health import Health
from controller.daemon.worker import Worker
from controller.errors import DynrepError, UsageError
from controller.kafka.connection import KAFKA_ERRORS
from controller.kafka.dead_letters import DeadLetters
from controller.kafka.membership import Membership, join_group
from controller.kafka.reading import list_partitions
from controller.mqtt.site_link import SiteLink
from controller.process.lifetime import Backoff, first_done

log = logging.getLogger(__name__)

TICK_SECONDS = 0.25
# Between steps, records and acks gather for one commit. The gap is as long as the step was, within these
# limits: a short one answers sooner, and a long one takes fewer commits when they are slow.
MIN_GAP_SECONDS = 0.001
MAX_GAP_SECONDS = 0.004
JOIN_SECONDS = 45.0
GROWTH_SECONDS = 5.0


class ControlLoop:
    """Joins the consumer group, and steps a core for each assignment that it gets."""

    def __init__(
        self,
        config: Config,
        settings: Settings,
        worker: Worker,
        link: SiteLink,
        health: Health,
        skip_lost: bool,
    ) -> None:
        self._config = config
        self._settings = settings
        self._worker = worker
        self._link = link
        self._health = health
        self._skip_lost = skip_lost
        self._kafka_backoff = Backoff("kafka")
        self._catalog_backoff = Backoff("catalog")
        self._troubles: dict[str, Trouble] = {}  # as last logged
        self._has_served = False

    async def run(self, promote: bool) -> None:
        """Returns only when `stop_at_end` is satisfied."""
        stamp = await self._prepare(promote)
        kafka = self._config.kafka
        group = kafka.group + ("-dry-run" if self._settings.dry_run else "")
        while True:
            self._health.beat()
            try:
                async with join_group(
                    kafka, group, None if self._settings.shared else stamp.id
                ) as membership:
                    return await self._follow(membership)
            except KAFKA_ERRORS as error:
                self._health.has["kafka"] = False
                await self._kafka_backoff.failed(error)

    async def _prepare(self, promote: bool) -> Stamp:
        topic = self._config.kafka.topic
        dry_run = self._settings.dry_run
        while True:
            self._health.beat()
            try:
                return await self._worker.call(lambda catalog: catalog.prepare(topic, dry_run, promote))
            except UnavailableError as error:
                await self._catalog_backoff.failed(error)

    async def _follow(self, membership: Membership) -> None:
        """Serve each assignment in turn."""
        while True:
            self._health.beat()
            self._health.has["catalog"] = False
            membership.changed.clear()
            partitions = membership.partitions
            try:
                if partitions is None:
                    await first_done(membership.changed.wait(), self._await_assignment(membership))
                elif await first_done(membership.changed.wait(), self._serve(membership, partitions)) == 1:
                    return
            except (UnavailableError, FencedError) as error:
                self._health.has["catalog"] = False
                await self._catalog_backoff.failed(error)
            except OffsetsMovedError as error:
                await self._kafka_backoff.failed(error)

    async def _await_assignment(self, membership: Membership) -> None:
        async with asyncio.timeout(max(JOIN_SECONDS, 3 * self._config.kafka.session_seconds)):
            while True:
                self._health.beat()
                # Raises what keeps us out of the group, and lets a member that had left come back.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await membership.consumer.getmany(timeout_ms=500)

    async def _serve(self, membership: Membership, partitions: list[int]) -> None:
        kafka = self._config.kafka
        consumer = membership.consumer
        everything = await list_partitions(consumer, kafka.topic)
        if not everything:
            log.warning("waiting for the topic to be made", extra={"topic": kafka.topic})
            while True:  # its arrival starts a rebalance
                self._health.beat()
                await consumer.getmany(timeout_ms=500)
        if not self._settings.shared and not self._has_served and len(partitions) < len(everything):
            await asyncio.sleep(GROWTH_SECONDS)  # if the topic has just grown, a rebalance ends this
            raise UsageError(
                f"kafka.group: another consumer is in the group {kafka.group}, but this catalog is a "
                "SQLite file. Stop it, or give both one PostgreSQL catalog"
            )
        fetcher = Fetcher(consumer, kafka.topic, partitions, self._link.news, self._health, self._skip_lost)
        assignment = await self._worker.call(
            lambda catalog: Assignment(catalog, self._settings, partitions, everything)
        )
        assignment.check_offsets(await fetcher.stored_offsets(), self._skip_lost)
        fetcher.start(assignment.offsets)
        self._link.serve(partitions)
        self._has_served = True
        log.info("serving partitions", extra={"offsets": assignment.offsets})
        async with DeadLetters(kafka) as dead_letters:
            steps = self._step(assignment, fetcher, dead_letters)
            await first_done(steps, fetcher.fetch(), fetcher.probe(), fetcher.show_offsets())

    async def _step(self, assignment: Assignment, fetcher: Fetcher, dead_letters: DeadLetters) -> None:
        link = self._link
        call = self._worker.within
        while True:
            link.news.clear()
            started_at = time.monotonic()
            changes = await call(partial(assignment.step, *fetcher.take(), link.take()))
            if changes.dead_letters:
                await dead_letters.send(changes.dead_letters)
                await call(partial(assignment.commit, changes))
                latest = changes.dead_letters[-1]
                log.warning(
                    "rejected events", extra={"count": len(changes.dead_letters), "latest": latest.detail}
                )
            link.send(changes)
            fetcher.applied(assignment.offsets, assignment.batch, changes.has_imports)

            self._health.beat()
            self._health.has["catalog"] = True
            self._kafka_backoff.succeeded()
            self._catalog_backoff.succeeded()
            if changes.finished or assignment.is_time_to_report():
                await call(partial(assignment.report, self._config.catalog.journal_days))
                self._tell_of_troubles(assignment.bindings)
            if changes.finished:
                return
            await asyncio.sleep(min(max(time.monotonic() - started_at, MIN_GAP_SECONDS), MAX_GAP_SECONDS))
            if not changes.busy:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(TICK_SECONDS):
                        await link.news.wait()

    def _tell_of_troubles(self, bindings: Bindings) -> None:
        """Each site's trouble is logged. If the catalog needs a recovery, we are not ready either."""
        troubles = bindings.troubles
        for site, trouble in troubles.items():
            if self._troubles.get(site) != trouble:
                log.error("a site is not commanded", extra={"site": site, "cause": trouble.sentence(site)})
        self._troubles = troubles
        if not bindings.needs_recovery:
            self._health.problems.pop("sites", None)
            return
        causes = "\n".join(trouble.sentence(site) for site, trouble in troubles.items())
        self._health.problems["sites"] = causes
        if self._settings.stop_at_end:  # it would wait for the sites for ever
            raise DynrepError(causes)
