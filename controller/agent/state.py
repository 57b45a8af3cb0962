"""Takes sole charge of a site's store and of the state that goes with it."""

import contextlib
import fcntl
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import NamedTuple

from controller.agent.database import AgentDatabase
from controller.agent.reserve import Reserve
from controller.agent.stores.base import StoreError
from controller.agent.stores.bucket import BucketStore
from controller.agent.stores.folder import FolderStore
from controller.agent.stores.location import open_store
from controller.agent.stores.marker import MarkedStore, claim, own_id, refuse_nested
from controller.config.site import SiteSection
from controller.errors import DynrepError, UsageError

DATABASE = "agent.db"


class SiteState(NamedTuple):
    store: MarkedStore
    database: AgentDatabase
    reserve: Reserve


@contextlib.asynccontextmanager
async def take_charge(name: str, site: SiteSection) -> AsyncIterator[SiteState]:
    store = open_store(name, site)
    async with contextlib.AsyncExitStack() as stack:
        if isinstance(store, BucketStore):
            await stack.enter_async_context(store.keeping_connections())
        try:
            found = await own_id(store, name)
            folders = _state_folders(name, site, store)
            for folder in folders:
                stack.enter_context(_locked(folder))
            reserve = Reserve(folders)
            database = AgentDatabase(folders[-1] / DATABASE, reserve, name)
            stack.callback(database.close)
            known = await database.store_id()
            if known is not None and known != found:
                raise UsageError(
                    f"{store.location} is not the store that {folders[-1]} describes: it was swapped, emptied"
                    " or is not mounted. If the new store is meant, remove agent.db from that folder, start"
                    f" the agent and run `dynrep bind {name}`"
                )
            if found is not None and known is None:  # a first start may have died before it looked
                refuse_nested(store, await store.marker_below())
            store.id = found or await claim(store, name)
            if known is None:
                await database.bind(store.id, were_lost=found is not None)
            await store.recover()
            reserve.refill()
        except (StoreError, OSError) as error:
            raise DynrepError(f"cannot open the store {store.location}: {error}") from None
        yield SiteState(store, database, reserve)


def database_path(name: str, site: SiteSection, store: MarkedStore) -> Path:
    return _state_folders(name, site, store)[-1] / DATABASE


def _state_folders(name: str, site: SiteSection, store: MarkedStore) -> list[Path]:
    """The folders to lock. The last holds the database."""
    state = site.state and site.state.resolve()
    if not isinstance(store, FolderStore):
        return [state] if state else []
    own = store.own.resolve()
    if state is None or state == own:
        return [own]
    if state.is_relative_to(own.parent):
        raise UsageError(f"sites.{name}.state: {state} lies inside the store")
    return [own, state]


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another agent is using {folder}") from None
        yield
