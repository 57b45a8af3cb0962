"""The store suite on Azurite, and what only Azure has: tiers, leases and snapshots."""

import contextlib
from datetime import UTC, datetime, timedelta

import pytest
from azure.core.exceptions import ResourceNotFoundError
from azure.storage.blob import ContentSettings, generate_container_sas

from controller.agent.stores.base import ArchivedError, Entry, StoreError
from tests.agent.stores import test_contract
from tests.agent.stores.conftest import Place, store
from tests.agent.stores.test_contract import *
from tests.agent.stores.test_contract import HEADERS, LARGE, aside_contents, get, listing, put


class AzurePlace(Place):
    def __init__(self, folder, azurite):
        self.folder = folder
        self.azurite = azurite
        self.container = azurite.create_container()

    def keys(self, name, below):
        return self.azurite.site_keys(self.folder / name, self.container, below)

    def blob(self, name):
        return self.container.get_blob_client(f"data/{name}")

    def write(self, name, content, **options):
        self.blob(name).upload_blob(content, overwrite=True, **options)

    def read(self, name):
        with contextlib.suppress(ResourceNotFoundError):
            return self.blob(name).download_blob().readall()

    def delete(self, name):
        self.blob(name).delete_blob()

    def names(self):
        found = [key.removeprefix("data/") for key in self.container.list_blob_names()]
        return sorted(name for name in found if not name.startswith(".dynrep/"))


@pytest.fixture
def place(tmp_path, azurite, monkeypatch):
    # The store escapes a part that ends with a dot here, because Azure may cut the dot.
    monkeypatch.setattr(
        test_contract, "ODD_NAMES", [name for name in test_contract.ODD_NAMES if name != "..."]
    )
    return AzurePlace(tmp_path, azurite)


async def test_an_archived_blob_says_so_and_can_still_be_removed(place, store):
    place.write("x", b"cold")
    entry = await store.stat("x")
    place.blob("x").set_standard_blob_tier("Archive")
    for attempt in (get(store, "x"), store.set_aside("x", entry, "key")):
        with pytest.raises(ArchivedError, match="archived"):
            await attempt
    assert (await listing(store), await aside_contents(store)) == ({"x": entry}, {})
    await store.remove("x", entry)
    assert list(place.container.list_blob_names()) == [
        "data/.dynrep/store.json",
    ]


@pytest.mark.parametrize("content", [b"small", LARGE], ids=len)
async def test_a_blob_returns_to_the_tier_of_its_site(place, content):
    async with place.opened(storage_class="Cool") as (store, *_):
        await put(store, "x", content)
        assert place.blob("x").get_blob_properties().blob_tier == "Cool"
        await store.set_aside("x", await store.stat("x"), "key")
        await store.restore("x", "key")
    assert place.blob("x").get_blob_properties().blob_tier == "Cool"


@pytest.mark.parametrize("content", [b"small", LARGE], ids=len)
async def test_a_blob_carries_its_headers(place, store, content):
    await put(store, "x", content, headers=HEADERS)
    assert (await store.stat("x")).headers == HEADERS
    assert await get(store, "x") == content
    assert place.blob("x").get_blob_properties().metadata["plain"] == "c"


async def test_a_listing_warns_of_a_tier_that_would_be_lost(place, store, caplog):
    for name in "ab":
        place.write(name, b"x")
    place.blob("b").set_standard_blob_tier("Cool")
    await listing(store)
    assert [(record.object, record.storage_class) for record in caplog.records] == [("b", "Cool")]


@pytest.mark.parametrize(("hold", "code"), [("acquire_lease", "Lease"), ("create_snapshot", "Snapshot")])
async def test_a_blob_that_azure_will_not_delete_is_not_called_changed(place, store, hold, code):
    place.write("x", b"held")
    getattr(place.blob("x"), hold)()
    with pytest.raises(StoreError, match=code):
        await store.remove("x", await store.stat("x"))
    assert place.read("x") == b"held"


@pytest.mark.parametrize("login", ["account_key", "sas_key"])
async def test_awkward_blobs_hide_no_other_under_either_login(place, azurite, tmp_path, login):
    secret = azurite.key
    if login == "sas_key":
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        container = place.container.container_name
        secret = generate_container_sas(
            azurite.account, container, secret, permission="racwdl", expiry=tomorrow
        )
    credentials = tmp_path / "login.toml"
    credentials.write_text(f'account_name = "{azurite.account}"\n{login} = "{secret}"\n')
    for name in ("Icon\r", "a//b", "z"):
        place.write(name, b"123")
    place.write("a b+é", b"12345", content_settings=ContentSettings(content_disposition="filename=é"))
    async with place.opened(store_credentials_file=credentials) as (store, *_):
        found = await listing(store)
        assert sorted(name for name, entry in found.items() if isinstance(entry, Entry)) == [
            "Icon\r",
            "a b+é",
            "a//b",
            "z",
        ]
        assert len(found) == 4
        assert await get(store, "a b+é", span=(1, 4)) == b"234"
        await store.remove("a b+é", found["a b+é"])
    assert place.read("a b+é") is None
    assert "comp=batch" not in "".join(
        line for line in azurite.output().splitlines() if place.container.container_name in line
    )
