"""One round of the audit: a turn at each partition."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import Callable, Collection

from controller.audit.database import open_store
from controller.audit.partition_audit import AuditContext, PartitionAudit
from controller.audit.topic import ReadOffsets
from controller.catalog.connect import NoCatalogError, open_existing
from controller.config.model import Config
from controller.errors import DynrepError, UsageError
from policies.copies import PolicyError
from policies.terms import DAY_SECONDS

RETRY_SECONDS = 0.2


def new_worker(
    config: Config, read: ReadOffsets, on_progress: Callable[[], None] = lambda: None
) -> AuditContext:
    return AuditContext(config, read, uuid.uuid4().hex, on_progress)


async def run_round(worker: AuditContext, only: Collection[int] | None = None) -> list[int]:
    """Audit each partition in turn. Returns those that were left because another audit is at them."""
    config = worker.config
    left = []
    # Opened anew each time: an open SQLite file would hide the one that has replaced it.
    with contextlib.closing(open_existing(config.catalog)) as catalog, open_store(config) as store:
        if (stamp := catalog.stamp()) is None:
            raise NoCatalogError(f"{catalog.database.place} no longer holds a catalog")
        if stamp.topic != config.kafka.topic:
            raise UsageError(f"kafka.topic: {catalog.database.place} belongs to the topic {stamp.topic!r}")
        store.prepare(stamp.id, [state.partition for state in catalog.partitions()])
        # In this order, so that only a restore can put the audit ahead of the controller.
        rows = store.rows()
        as_of = time.time()
        progress = {state.partition: state.progress for state in catalog.partitions()}
        try:
            for number in rows if only is None else rows.keys() & only:
                audit = PartitionAudit(worker, catalog, stamp.id, store, rows[number])
                if not await audit.run(progress.get(number), as_of):
                    left.append(number)
        except PolicyError as error:
            raise DynrepError(f"audit.shadow: {error}; take that policy off the list") from None
        while not store.prune(as_of - config.audit.history_days * DAY_SECONDS):
            worker.on_progress()
            await asyncio.sleep(0)
    return left


async def catch_up(worker: AuditContext) -> None:
    """Audit all that the controller has committed so far, or wait while another audit does."""
    left = await run_round(worker)
    while left:
        await asyncio.sleep(RETRY_SECONDS)
        left = await run_round(worker, left)
