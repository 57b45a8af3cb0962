"""Reads the catalog that a recovery replaces, and makes sure that no controller is using it.

That is the configured catalog, or else the SQLite file at `catalog.path` if the config has just been pointed
at PostgreSQL. Its pauses and drains carry over. Its objects count as evidence only if the stores obey it: an
empty catalog that has read an old topic knows nothing that the topic does not.
"""

import asyncio
import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import msgspec

from controller.admin.recover.gathering import Gathered
from controller.catalog.catalog import Catalog
from controller.catalog.connect import NoCatalogError, open_existing
from controller.catalog.database import DamagedError
from controller.catalog.sqlite import InUseError, lock_for_controller
from controller.config import Config
from controller.config.model import CatalogSection
from controller.core.state import Controls
from controller.errors import UsageError

WATCH_SECONDS = 1.5  # a running controller commits several times in this


@dataclass
class Former:
    """What carries over from the catalog that is replaced."""

    controls: Controls = field(default_factory=Controls)
    cost: float = 0.0
    is_evidence: bool = False
    is_damaged: bool = False


@contextlib.contextmanager
def sole_use(section: CatalogSection) -> Iterator[None]:
    """Keeps controllers off the SQLite file."""
    with contextlib.ExitStack() as stack:
        if not section.shared or section.path.exists():
            try:
                stack.enter_context(lock_for_controller(section.path))
            except InUseError:
                raise UsageError(f"stop the controller first: it is using {section.path}") from None
        yield


async def read_former(config: Config, owners: Collection[str | None], gathered: Gathered) -> Former:
    """`owners` are the ids of the catalogs that the stores obey."""
    former = await _read(config.catalog, config.origin, owners, gathered)
    if former.is_evidence or not config.catalog.shared:
        return former
    sqlite = config.catalog.model_copy(update={"url": None, "url_file": None})
    left_behind = await _read(sqlite, config.origin, owners, gathered)
    return left_behind if left_behind.is_evidence else former


async def _read(
    section: CatalogSection, origin: str, owners: Collection[str | None], gathered: Gathered
) -> Former:
    former = Former()
    try:
        with contextlib.closing(open_existing(section)) as catalog:
            if section.shared:
                await _refuse_running_controller(catalog)
            view = catalog.view()
            if view.dry_run:
                return former
            former.controls = view.controls
            if view.controls.recovery is not None:
                former.cost = view.controls.recovery.earlier_cost
            if view.catalog in owners:
                states = catalog.partitions()
                former.cost += sum(state.progress.ledger.total for state in states if state.progress)
                gathered.add_catalog(catalog, origin)
                former.is_evidence = True
    except NoCatalogError:
        pass
    except (DamagedError, msgspec.DecodeError):  # one of the things to recover from
        former.is_damaged = True
    return former


async def _refuse_running_controller(catalog: Catalog) -> None:
    before = [state.caught_up_at for state in catalog.partitions()]
    await asyncio.sleep(WATCH_SECONDS)
    if before != [state.caught_up_at for state in catalog.partitions()]:
        raise UsageError(f"stop the controllers first: one is using {catalog.database.place}")
