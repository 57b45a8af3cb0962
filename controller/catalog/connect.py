"""Opens the database that the config names."""

from pathlib import Path

from controller.catalog.catalog import Catalog
from controller.catalog.database import Database
from controller.catalog.sqlite import Sqlite
from controller.config.model import CatalogSection
from controller.config.section import read_secret
from controller.errors import UsageError


class NoCatalogError(UsageError):
    """No controller has made the catalog yet."""


def connect(section: CatalogSection, path: Path | None = None) -> Database:
    """Connect to PostgreSQL if the config has its URL, and otherwise open a SQLite file.

    That file is the catalog's, unless `path` names another.
    """
    url = read_secret(section.url, section.url_file, "catalog.url")
    if url is None:
        return Sqlite(section.path if path is None else path)
    try:
        from controller.catalog.postgres import Postgres
    except ImportError:
        raise UsageError("catalog.url: PostgreSQL needs dynrep installed with the extra `postgres`") from None
    return Postgres(url)


def open_existing(section: CatalogSection) -> Catalog:
    """Open the catalog that a controller has made. Raises `NoCatalogError` rather than make one."""
    advice = (
        "`dynrep run` makes it, so check that this is the config that it uses. "
        "If it was lost, `dynrep recover` builds a new one"
    )
    if not section.shared and not section.path.exists():
        raise NoCatalogError(f"there is no catalog at {section.path}; {advice}")
    catalog = Catalog(connect(section))
    try:
        if catalog.stamp() is None:
            raise NoCatalogError(f"{catalog.database.place} holds no catalog; {advice}")
    except BaseException:
        catalog.close()
        raise
    return catalog
