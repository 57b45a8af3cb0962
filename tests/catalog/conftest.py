import pytest

from controller.catalog.catalog import Catalog
from controller.catalog.connect import connect
from controller.config.model import CatalogSection


@pytest.fixture(params=["sqlite", "postgres"])
def section(request, tmp_path):
    if request.param == "sqlite":
        return CatalogSection(path=tmp_path / "catalog.db")
    return CatalogSection(url=request.getfixturevalue("postgres").create_database())


@pytest.fixture
def open_catalog(section):
    opened = []

    def one_more():
        opened.append(Catalog(connect(section)))
        return opened[-1]

    yield one_more
    for catalog in opened:
        catalog.close()


@pytest.fixture
def catalog(open_catalog):
    catalog = open_catalog()
    catalog.prepare("events", dry_run=False)
    return catalog
