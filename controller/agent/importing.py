"""Tells the controller what a site's store already holds.

An import after a delete must bring back bytes that were put back, but not a copy that only waits for its
drop. The agent's record tells the two apart, so each event says what that shows. Where there is no record to
be read, the event gives the store's time for the bytes.
"""

import asyncio
import contextlib
import logging
import sqlite3
import time
from pathlib import Path

from msgspec import Struct

from controller.agent.database import decode_record
from controller.agent.events import open_publisher
from controller.agent.import_progress import show_progress
from controller.agent.records import Record
from controller.agent.state import database_path
from controller.agent.stores.base import BadNameError, Entry, StoreError
from controller.agent.stores.location import open_store
from controller.agent.stores.marker import own_id, refuse_nested
from controller.agent.writes import BATCH_EVENTS
from controller.config.model import Config
from controller.config.site import find_site
from controller.errors import DynrepError, UsageError
from controller.kafka.connection import KAFKA_ERRORS
from controller.kafka.pacing import Pacer
from policies.events import Event
from policies.lifecycle import MODIFIED, TRACKED, UNTRACKED

log = logging.getLogger(__name__)


class Imported(Struct):
    site: str
    dry_run: bool
    objects: int = 0
    bytes: int = 0
    refused: int = 0
    tracked: int = 0  # of the objects: those whose bytes the agent had on record already


class _AgentRecords:
    """Reads the agent's database, if it is on this machine, and never writes to it."""

    def __init__(self, path: Path) -> None:
        self._db: sqlite3.Connection | None = None
        with contextlib.suppress(sqlite3.Error):
            self._db = sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)

    def evidence(self, name: str, entry: Entry) -> str:
        """The `version` for the import of `entry`."""
        record = self._record(name)
        if record.copy is not None:
            return TRACKED if record.copy.fingerprint == entry.fingerprint else UNTRACKED
        if record.ack is not None and record.ack.outcome == "dropped":
            return UNTRACKED
        return f"{MODIFIED}{entry.modified_at}"

    def _record(self, name: str) -> Record:
        if self._db is not None:
            with contextlib.suppress(sqlite3.Error):
                if row := self._db.execute("SELECT record FROM records WHERE name = ?", [name]).fetchone():
                    return decode_record(row[0])
        return Record()

    def close(self) -> None:
        if self._db is not None:
            self._db.close()


async def import_store(config: Config, name: str, prefix: str, dry_run: bool) -> Imported:
    """Only reads the store, so it can run beside the agent, and any number of times."""
    name, site = find_site(config.sites, name)
    store = open_store(name, site)
    result = Imported(name, dry_run)
    batch: list[Event] = []
    try:
        if await own_id(store, name) is None:
            refuse_nested(store, await store.marker_below())
        async with contextlib.AsyncExitStack() as stack:
            publisher = None if dry_run else await stack.enter_async_context(open_publisher(config.kafka))

            records = _AgentRecords(database_path(name, site, store))
            stack.callback(records.close)
            pacer = await stack.enter_async_context(Pacer(config.kafka))
            progress = show_progress(name, site, prefix, lambda: result.objects + result.refused)
            stack.push_async_callback(_end, asyncio.create_task(progress))

            async def flush() -> None:
                if publisher is not None:
                    await publisher.publish(batch)
                result.objects += len(batch)
                result.bytes += sum(event.size for event in batch)
                result.tracked += sum(event.version == TRACKED for event in batch)
                batch.clear()

            async for key, entry in await stack.enter_async_context(contextlib.aclosing(store.list(prefix))):
                if not isinstance(entry, Entry):
                    result.refused += 1
                    log.warning("left out a name", extra={"cause": str(entry)})
                    continue
                batch.append(
                    Event(time.time(), key, name, entry.size, "import", records.evidence(key, entry))
                )
                if len(batch) == BATCH_EVENTS:
                    await flush()
                    if publisher is not None:
                        await pacer.after_batch()
            await flush()
    except BadNameError as error:
        raise UsageError(f"--prefix: {error}") from None
    except StoreError as error:
        raise _stopped(f"cannot list {store.location}: {error}", result) from None
    except KAFKA_ERRORS as error:
        place = f"{config.kafka.topic} at {config.kafka.bootstrap_servers}"
        raise _stopped(f"cannot publish to {place} ({type(error).__name__})", result) from None
    return result


async def _end(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _stopped(cause: str, result: Imported) -> DynrepError:
    return DynrepError(f"{cause}. Stopped after {result.objects} objects; it is safe to import again")
