"""The audit that runs until it is stopped."""

import asyncio
import contextlib
import gc
import time

from prometheus_client import CollectorRegistry, ProcessCollector

from controller.audit.metrics import AuditCollector
from controller.audit.rounds import new_worker, run_round
from controller.audit.topic import open_topic
from controller.catalog.connect import NoCatalogError
from controller.catalog.database import UnavailableError
from controller.config.model import Config
from controller.kafka.connection import KAFKA_ERRORS
from controller.process.lifetime import Backoff
from controller.process.metrics_server import serve_metrics

STALL_SECONDS = 120.0  # beyond the interval; longer than any wait for Kafka or the database
COLLECT_SECONDS = 60.0


def collect_garbage_rarely() -> None:
    """Tune the collector, in a process of the audit's own. Its cached objects form no cycles."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 20)


async def run_audit(config: Config, serve: bool) -> None:
    """Audit at each interval, and wait out outages. With `serve`, also serve the metrics and /healthz."""
    alive_at = collected_at = time.monotonic()

    def note_progress() -> None:
        nonlocal alive_at
        alive_at = time.monotonic()

    def health() -> str | None:
        silent = time.monotonic() - alive_at
        stalled = silent > config.audit.interval_seconds + STALL_SECONDS
        return f"the audit has made no progress for {silent:.0f} s" if stalled else None

    with contextlib.ExitStack() as stack:
        if serve:
            registry = CollectorRegistry()
            ProcessCollector(registry=registry)
            registry.register(AuditCollector(config))
            port = config.audit.metrics_port
            stack.enter_context(serve_metrics(config.metrics.host, port, registry, {"/healthz": health}))
        kafka = Backoff("Kafka")
        database = Backoff("the catalog")
        while True:
            note_progress()  # an outage elsewhere is no reason to restart us; the timestamps show it
            try:
                async with open_topic(config.kafka) as read:
                    worker = new_worker(config, read, note_progress)
                    while True:
                        await run_round(worker)
                        kafka.succeeded()
                        database.succeeded()
                        note_progress()
                        # Reading Kafka leaves cycles that are too few to start a collection, but large.
                        if alive_at - collected_at >= COLLECT_SECONDS:
                            gc.collect()
                            collected_at = alive_at
                        await asyncio.sleep(config.audit.interval_seconds)
            except (UnavailableError, NoCatalogError) as error:
                await database.failed(error)
            except KAFKA_ERRORS as error:
                await kafka.failed(error)
