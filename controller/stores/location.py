"""Opens the store that a site's config names."""

from pathlib import Path

from controller.config.site import SiteSection
from controller.errors import UsageError
from controller.stores.folder import FolderStore
from controller.stores.marker import MarkedStore


def open_store(name: str, site: SiteSection) -> MarkedStore:
    """Changes nothing in the store."""
    if site.store is None:
        raise UsageError(f"sites.{name}.store: needed for this command")
    if isinstance(site.store, Path):
        return FolderStore(site.store)
    raise UsageError(f"sites.{name}.store: only folders are supported")
