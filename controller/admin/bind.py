"""Accepts a new store as a site's own, after its disk was replaced.

This is one of the two ways in which a binding changes, and only an operator starts it. It deletes nothing.
The copies that the catalog believed to be at the site are doubted, so the controller checks each and makes it
again from another site.
"""

import contextlib
from itertools import islice
from typing import Any

from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.catalog.catalog import Catalog
from controller.catalog.connect import open_existing
from controller.config import Config
from controller.config.site import find_site
from controller.core.holdings import confirmed_sites
from controller.core.state import Controls, Doubt
from controller.errors import DynrepError, UsageError
from offline_audit.report.figures import count_text

_BATCH = 5000


async def bind(config: Config, wanted: str) -> dict[str, Any]:
    site, _ = find_site(config.sites, wanted)
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        view = catalog.view()
        if view.dry_run:
            raise UsageError("this is a dry run's catalog, which commands no store")
        try:
            async with open_peers(config) as peers:
                identity = await peers.identity(site)
                if identity.catalog not in (None, view.catalog):
                    raise UsageError(
                        f"the store of {site} belongs to another catalog, and was left as it is. If that "
                        "catalog is lost, run `dynrep recover`"
                    )
                is_new = view.controls.stores.get(site) != identity.store
                # The catalog first: a controller that found the agent bound might record it with no doubts.
                copies, last_copies = _doubt_copies(catalog, site) if is_new else (0, 0)
                catalog.edit_controls(lambda controls: _record_store(controls, site, identity.store))
                await peers.set_owner(site, identity.store, view.catalog, recovered=False)
        except PeerError as error:
            raise DynrepError(f"the agent of {site} must be running: {error}") from None
    return {
        "site": site,
        "store": identity.store,
        "changed": is_new,
        "copies": copies,
        "last_copies": last_copies,
    }


def _record_store(controls: Controls, site: str, store: str) -> None:
    if controls.stores.get(site) != store:
        controls.stores[site] = store
        controls.stores_serial += 1


def _doubt_copies(catalog: Catalog, site: str) -> tuple[int, int]:
    """Returns how many copies the site had, and how many of those were an object's last."""
    copies = 0
    last_copies = 0
    held = ((name, part, record) for name, part, record in catalog.records() if site in record.holdings)
    while batch := list(islice(held, _BATCH)):
        copies += len(batch)
        last_copies += sum(confirmed_sites(record) == [site] for _, _, record in batch)
        with catalog.database.transaction():
            catalog.add_to_inbox([(partition, Doubt(name, site)) for name, partition, _ in batch])
    return copies, last_copies


def bind_text(report: dict[str, Any]) -> str:
    if not report["changed"]:
        return f"The catalog knew this store as that of {report['site']} already."
    lines = [f"Site {report['site']} now has the store {report['store']}."]
    if report["copies"]:
        lines.append(f"The controller will look there for the old store's copies ({report['copies']:,}).")
    if report["last_copies"]:
        lines.append(
            f"The old store had the last copy of {count_text(report['last_copies'], 'object')}. If the new "
            "one lacks them, `dynrep verify` names them; put them back and run `dynrep verify --repair`."
        )
    return "\n".join(lines)
