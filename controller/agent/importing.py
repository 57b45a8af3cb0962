"""Tells the controller what a site's store already holds."""

import contextlib
import logging
import time

from msgspec import Struct

from controller.agent.events import open_publisher
from controller.agent.stores.base import BadNameError, StoreError
from controller.agent.stores.location import open_store
from controller.agent.stores.marker import own_id, refuse_nested
from controller.agent.writes import BATCH_EVENTS
from controller.config.model import Config
from controller.config.site import find_site
from controller.errors import DynrepError, UsageError
from controller.kafka.connection import KAFKA_ERRORS
from policies.events import Event

log = logging.getLogger(__name__)


class Imported(Struct):
    site: str
    dry_run: bool
    objects: int = 0
    bytes: int = 0
    refused: int = 0


async def import_store(config: Config, name: str, prefix: str, dry_run: bool) -> Imported:
    """Only reads the store, so it can run beside the agent, and any number of times."""
    name, site = find_site(config.sites, name)
    store, result = open_store(name, site), Imported(name, dry_run)
    batch: list[Event] = []
    try:
        if await own_id(store, name) is None:
            refuse_nested(store, await store.marker_below())
        async with contextlib.AsyncExitStack() as stack:
            publisher = None if dry_run else await stack.enter_async_context(open_publisher(config.kafka))

            async def flush() -> None:
                if publisher is not None:
                    await publisher.publish(batch)
                result.objects += len(batch)
                result.bytes += sum(event.size for event in batch)
                batch.clear()

            async for key, entry in await stack.enter_async_context(contextlib.aclosing(store.list(prefix))):
                if isinstance(entry, BadNameError):
                    result.refused += 1
                    log.warning("left out a name", extra={"cause": str(entry)})
                    continue
                batch.append(Event(time.time(), key, name, entry.size, "import"))
                if len(batch) == BATCH_EVENTS:
                    await flush()
            await flush()
    except BadNameError as error:
        raise UsageError(f"--prefix: {error}") from None
    except StoreError as error:
        raise _stopped(f"cannot list {store.location}: {error}", result) from None
    except KAFKA_ERRORS as error:
        place = f"{config.kafka.topic} at {config.kafka.bootstrap_servers}"
        raise _stopped(f"cannot publish to {place} ({type(error).__name__})", result) from None
    return result


def _stopped(cause: str, result: Imported) -> DynrepError:
    return DynrepError(f"{cause}. Stopped after {result.objects} objects; it is safe to import again")
