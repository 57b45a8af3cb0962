"""The listings that transfers into one folder of a real bucket share, and what those must not hide."""

import asyncio
import random
from datetime import datetime, timedelta

import pytest
from msgspec.structs import replace

from controller.agent.stores import neighbours, receipts
from controller.agent.stores.base import StoreError
from tests.agent.stores import raw_s3
from tests.agent.stores.test_contract import contents
from tests.agent.stores.test_shortcuts import CONTENT, OTHER, Site

COUNT = 20
MAX_COMPARED = 3  # a HEAD for a time on the second, and for one in each half of a second


@pytest.fixture
async def crowded_site(bucket_place, monkeypatch):
    monkeypatch.setattr(receipts, "GATHER_SECONDS", 60)  # so that a slow machine forms the same rounds
    async with bucket_place.opened(trust_store_checksums=True) as state:
        await state.store.check_identity()
        yield Site(state)


def crowd(stem, folder="p/"):
    """With versioning on, SeaweedFS answers for a folder as for an object, and names in it are escaped."""
    return [f"{folder}{stem}{number:02}" for number in range(COUNT)]


async def transfer_all(site, names):
    outcomes = await asyncio.gather(*(site.do("transfer", name=name) for name in names))
    return dict(zip(names, outcomes, strict=True))


async def check_records(site, names):
    for name in names:
        copy = (await site.objects.records.get(name)).copy
        assert copy.fingerprint == (await site.store.stat(name)).fingerprint


def set_versioning(place, status):
    setting = f"<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>"
    raw_s3.configure(place.s3, place.bucket, "versioning=", setting.encode())


def alter_listings(site, monkeypatch, alter):
    """`alter` takes the real method and its arguments."""
    real = site.store._client.level
    monkeypatch.setattr(site.store._client, "level", lambda *arguments: alter(real, *arguments))


def alter_uploads(site, monkeypatch, alter):
    real = site.store._client.uploader.upload
    monkeypatch.setattr(site.store._client.uploader, "upload", lambda *arguments: alter(real, *arguments))


@pytest.mark.parametrize("stem", ["", "a b+é%20&<"])
@pytest.mark.parametrize("versioning", [None, "Enabled", "Suspended"])
async def test_transfers_that_run_together_share_their_looks(bucket_place, crowded_site, versioning, stem):
    if versioning:
        set_versioning(bucket_place, versioning)
    usage = crowded_site.store.usage
    before = replace(usage)
    assert set((await transfer_all(crowded_site, crowd(stem))).values()) == {"held"}
    own_listings = COUNT if versioning else 0  # each looks for keys below its name
    assert (usage.puts - before.puts, usage.lists - before.lists) == (COUNT, 2 + own_listings)
    if versioning != "Suspended":  # there a PUT and a HEAD may name the version differently
        assert usage.gets - before.gets <= 3 + MAX_COMPARED  # the marker, the folder, and the versioning
    await check_records(crowded_site, crowd(stem))


async def test_where_keys_cannot_clash_a_crowd_takes_one_listing(crowded_site):
    crowded_site.store._keys.layout._is_tree = False
    usage = crowded_site.store.usage
    before = replace(usage)
    await transfer_all(crowded_site, crowd("a"))
    assert usage.lists - before.lists == 1
    assert usage.gets - before.gets <= 1 + MAX_COMPARED  # and the marker
    await check_records(crowded_site, crowd("a"))


async def test_names_in_folders_of_their_own_share_no_listing(crowded_site, monkeypatch):
    monkeypatch.setattr(crowded_site.store._client, "level", None)
    names = [f"{name}/file" for name in crowd("a")]
    assert set((await transfer_all(crowded_site, names)).values()) == {"held"}
    await check_records(crowded_site, names)


@pytest.mark.parametrize("listing", ["whole", "cut short", "refused"])
async def test_a_crowd_hides_no_key_below_one_of_its_names(bucket_place, crowded_site, monkeypatch, listing):
    async def alter(real, prefix, max_keys):
        if listing == "refused":
            raise StoreError("the server answered 403 Forbidden")
        return await real(prefix, 1 if listing == "cut short" else max_keys)

    alter_listings(crowded_site, monkeypatch, alter)
    expected = {}
    for stem in "ab":  # the first listing is of the whole folder, and the second of a part
        for name in (f"p/{stem}03/below", f"p/{stem}17/far/below"):
            bucket_place.write(name, OTHER)
            expected[name] = OTHER
        assert set((await transfer_all(crowded_site, crowd(stem))).values()) == {"held"}
        expected |= dict.fromkeys(crowd(stem), CONTENT)
    assert await contents(crowded_site.store) == expected


async def test_delete_markers_hide_no_key_below_a_name(bucket_place, crowded_site, monkeypatch):
    """After a page's worth of them, SeaweedFS ends a listing and calls it complete."""
    set_versioning(bucket_place, "Enabled")
    for number in range(5):
        bucket_place.write(f"a00-{number}", OTHER)
        bucket_place.delete(f"a00-{number}")
    bucket_place.write("a17/below", OTHER)
    keys = []
    alter_uploads(crowded_site, monkeypatch, lambda real, key, *rest: keys.append(key) or real(key, *rest))
    alter_listings(crowded_site, monkeypatch, lambda real, prefix, _: real(prefix, 2))
    await transfer_all(crowded_site, crowd("a", ""))
    assert {f"data/{name}" for name in crowd("a", "")} - set(keys) == {"data/a17"}


@pytest.mark.parametrize(
    ("written", "compare_seconds", "outcomes"),
    [
        (OTHER, 600, ["changed"] * 2),
        (CONTENT, 600, ["held", "rewritten"]),
        (CONTENT, 0, ["held", "dropped"]),  # a HEAD shows the write, so the transfer adopts it
    ],
)
async def test_a_write_between_an_upload_and_its_listing_is_not_taken_for_the_copy(
    bucket_place, crowded_site, monkeypatch, written, compare_seconds, outcomes
):
    async def write_first(real, *arguments):
        if bucket_place.read("p/b07"):
            bucket_place.write("p/b07", written)
        return await real(*arguments)

    monkeypatch.setattr(receipts, "COMPARE_SECONDS", compare_seconds)
    monkeypatch.setattr(receipts, "_kind_of", lambda *_: "one kind, whatever the clock says")
    await transfer_all(crowded_site, crowd("a"))  # which takes the HEAD that is compared
    alter_listings(crowded_site, monkeypatch, write_first)
    transferred = await transfer_all(crowded_site, crowd("b"))
    copy = (await crowded_site.objects.records.get("p/b07")).copy
    assert [transferred["p/b07"], await crowded_site.do("drop", name="p/b07")] == outcomes
    if "dropped" in outcomes:
        assert copy.came_by == "adoption"
    else:
        assert bucket_place.read("p/b07") == written


@pytest.mark.parametrize("time", ["2001-01-01T00:00:00.000Z", "yesterday"])
async def test_a_listing_that_differs_from_a_head_is_not_believed(crowded_site, monkeypatch, time):
    async def misdated(real, *arguments):
        level = await real(*arguments)
        return replace(level, keys={key: replace(shown, modified=time) for key, shown in level.keys.items()})

    alter_listings(crowded_site, monkeypatch, misdated)
    await transfer_all(crowded_site, crowd("a"))
    await check_records(crowded_site, crowd("a"))


@pytest.mark.parametrize("offsets", [(0.2, -0.2), (0.0, -0.8)], ids=["to the nearest second", "up"])
async def test_a_server_that_rounds_its_times_is_not_believed_for_agreeing_once(
    crowded_site, monkeypatch, offsets
):
    def exact(shown):
        in_header = datetime.fromisoformat(shown.modified).replace(microsecond=0)
        return replace(shown, modified=(in_header + timedelta(seconds=offsets[stem == "b"])).isoformat())

    async def unrounded(real, *arguments):
        level = await real(*arguments)
        return replace(level, keys={key: exact(shown) for key, shown in level.keys.items()})

    monkeypatch.setattr(receipts, "COMPARE_SECONDS", 600)
    alter_listings(crowded_site, monkeypatch, unrounded)
    for stem in "ab":
        await transfer_all(crowded_site, crowd(stem))
    await check_records(crowded_site, crowd("b"))


async def test_uploads_are_compared_again_once_their_answers_name_no_version(
    bucket_place, crowded_site, monkeypatch
):
    """So it is at Amazon when versioning is suspended, while a HEAD still names one."""

    async def unnamed(real, *arguments):
        return replace(await real(*arguments), version=None)

    monkeypatch.setattr(receipts, "COMPARE_SECONDS", 600)
    set_versioning(bucket_place, "Enabled")
    await transfer_all(crowded_site, crowd("a", ""))
    alter_uploads(crowded_site, monkeypatch, unnamed)
    await transfer_all(crowded_site, crowd("b", ""))
    await check_records(crowded_site, crowd("b", ""))


@pytest.mark.parametrize("is_large_at_first", [False, True])
async def test_a_large_folder_of_a_tree_is_listed_only_once(crowded_site, monkeypatch, is_large_at_first):
    async def counted(real, prefix, max_keys):
        listed.append(prefix)
        return replace(await real(prefix, max_keys), is_complete=not is_large_at_first)

    listed = []
    if not is_large_at_first:
        monkeypatch.setattr(neighbours, "MAX_TREE_FOLDER_KEYS", 2)
    alter_listings(crowded_site, monkeypatch, counted)
    for stem in "ab":
        assert set((await transfer_all(crowded_site, crowd(stem))).values()) == {"held"}
    assert listed == ["data/p/"]


def test_each_group_is_large_and_shares_its_stem():
    chance = random.Random(0)
    for _ in range(200):
        keys = {"".join(chance.choices("ab1", k=chance.randint(1, 6))) for _ in range(chance.randint(1, 300))}
        groups = list(neighbours._groups(sorted(keys)))
        grouped = [key for _, group in groups for key in group]
        assert len(grouped) == len(keys & set(grouped))
        assert bool(groups) == (len(keys) >= neighbours.MIN_GROUP)
        for stem, group in groups:
            assert len(group) >= neighbours.MIN_GROUP
            assert all(key.startswith(stem) for key in group)
