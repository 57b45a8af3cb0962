"""Starts a controller's tasks. When one of them ends, they all do."""

import contextlib
import gc
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector

from controller.audit.metrics import AuditCollector
from controller.audit.supervisor import supervise
from controller.catalog.sqlite import lock_for_controller
from controller.config import Config
from controller.core.ports import Settings
from controller.daemon.collector import CatalogCollector
from controller.daemon.health import Health
from controller.daemon.loop import ControlLoop
from controller.daemon.topic_watch import TopicWatch
from controller.daemon.worker import Worker
from controller.errors import DynrepError
from controller.mqtt.site_link import SiteLink
from controller.process.lifetime import first_done
from controller.process.metrics_server import serve_metrics
from policies.copies import PolicyError


def settings_of(config: Config, **flags: Any) -> Settings:
    """What the core needs of the config. `flags` are the settings that come from the command line."""
    return Settings(
        terms=config.terms(),
        run=config.run,
        source=config.source,
        window_seconds=config.audit.window_seconds,
        cache_objects=config.catalog.cache_objects,
        shared=config.catalog.shared,
        trash_seconds=config.trash_seconds,
        **flags,
    )


async def run_controller(
    config: Config, path: Path, settings: Settings, promote: bool, skip_lost: bool
) -> bool:
    """Run a controller until it fails or is cancelled, or with `stop_at_end` until it is done.

    It then returns True, which tells that ending from a signal's. `path` is the config's, for the audit's
    process.
    """
    # The working set is large and has no cycles: keep young collections short, and full ones rare.
    gc.freeze()
    gc.set_threshold(10_000, 2, 10_000)
    needs = ["catalog", "kafka"] if settings.dry_run else ["catalog", "kafka", "mqtt"]
    health = Health(config.run.stall_seconds, needs)
    link = SiteLink(config.mqtt, settings.terms.prices.sites, lambda up: health.has.update(mqtt=up))
    watch = TopicWatch(config.kafka, health)
    registry = CollectorRegistry()
    registry.register(watch)
    ProcessCollector(registry=registry)
    with contextlib.ExitStack() as stack:
        if not settings.shared:
            stack.enter_context(lock_for_controller(config.catalog.path))
        worker = stack.enter_context(contextlib.closing(Worker(config.catalog)))
        registry.register(stack.enter_context(contextlib.closing(CatalogCollector(config))))
        registry.register(AuditCollector(config))
        checks = {"/healthz": health.liveness, "/readyz": health.readiness}
        stack.enter_context(serve_metrics(config.metrics.host, config.metrics.port, registry, checks))

        loop = ControlLoop(config, settings, worker, link, health, skip_lost)
        tasks: list[Coroutine[Any, Any, None]] = [loop.run(promote), watch.run()]
        if not settings.dry_run:
            tasks.append(link.run())
        if config.audit.enabled:
            tasks.append(supervise(path))
        try:
            if await first_done(*tasks) != 0:  # only the control loop may end
                raise DynrepError("a task that should run for ever has ended")
        except PolicyError as error:
            raise DynrepError(str(error)) from None
    return True
