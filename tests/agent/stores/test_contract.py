"""One suite for a folder and for real S3."""

import asyncio
import os

import pytest

from controller.agent.stores import names
from controller.agent.stores.base import BadNameError, ChangedError, Entry, StoreError
from controller.agent.stores.marker import MARKER
from controller.agent.stores.upload import PART_BYTES
from controller.errors import UsageError
from tests.agent.fakes import stream

LARGE = os.urandom(PART_BYTES + 12_345)
SIZES = pytest.mark.parametrize("content", [b"", b"small", LARGE], ids=len)
ODD_NAMES = [
    *["007", "NA", "Case", "case", "a b", " a", "a ", "a+b", "a%20b", "a%2Fb", "%", "a?b=c", "a#1"],
    *["é", "e\u0301", "日本/語", "😀", "...", "..a", "~", "*", "a&<b>\"'", "[a]{b}|^`", "-rf", ".dynrep2"],
    "/".join(["n" * 200] * 4),
]
AWKWARD_NAMES = [
    *["/", "//", "/etc/passwd", "a/", "a/b", "a//b", "/a/b", "a\\b", "a/b/", "a/./b", "a./b", "a/b.", "a"],
    *[
        ".",
        "..",
        "../x",
        "a/../../x",
        "./a",
        ". /x",
        "a\nb",
        "\x01",
        "Icon\r",
        "\x7f\x85\uffff",
        "u__XLDIR__",
        "u/",
    ],
    *[".dynrep", MARKER, f"a/{MARKER}", ".DYNREP/x", names.escaped("/"), names.escaped("/") + ".name"],
    *["n" * 256, "é" * 512, "n/" * 511 + "nn", "w.versions/x"],
]
HEADERS = {
    "content-type": "text/csv",
    "content-encoding": "gzip",
    "content-language": "de",
    "content-disposition": 'attachment; filename="résumé.csv"',
    "cache-control": "max-age=1",
    "expires": "Thu, 01 Jan 2099 00:00:00 GMT",
    **{f"x-amz-meta-{name}": "c" for name in ("plain", "a-b", "1", "dynrepstamp", "content-type")},
    "x-amz-meta-author": "Zoë  Z",
    "x-amz-meta-empty": "",
}
BAD_NAMES = ["", "a\0b", "\udcff", "n/" * 513 + "n", "é" * 513]


async def put(store, name, content, replace=False, content_type=None, headers=None):
    staged = await store.stage(stream(content[:3], content[3:]), content_type, headers)
    try:
        await store.install(name, staged, replace=replace)
    finally:
        await store.discard(staged)
    return staged


async def get(store, name, entry=None, span=None):
    entry = entry or await store.stat(name)
    return b"".join([chunk async for chunk in store.read(name, entry, *(span or (0, entry.size)))])


async def listing(store, prefix=""):
    return {name: found async for name, found in store.list(prefix)}


@SIZES
async def test_bytes_come_back_and_are_never_clobbered(place, store, content):
    assert await store.stat("p/x") is None
    staged = await put(store, "p/x", content)
    entry = await store.stat("p/x")
    assert (entry.size, entry.stamp) == (len(content), staged.stamp)
    assert await get(store, "p/x") == place.read("p/x") == content
    middle = len(content) // 2
    assert await get(store, "p/x", span=(middle, len(content))) == content[middle:]
    with pytest.raises(ChangedError):
        await put(store, "p/x", content + b"other")
    assert await store.stat("p/x") == entry
    await put(store, "p/x", content, replace=True)
    assert (await store.stat("p/x")).stamp != entry.stamp


async def test_only_the_very_bytes_are_read_or_removed(place, store):
    await put(store, "x", b"first")
    old = await store.stat("x")
    place.write("x", b"second")
    for attempt in (get(store, "x", old), store.remove("x", old), store.set_aside("x", old, "key")):
        with pytest.raises(ChangedError):
            await attempt
    assert place.read("x") == b"second"
    entry = await store.stat("x")
    await store.sync("x")
    await store.remove("x", entry)
    assert place.names() == []
    for attempt in (get(store, "x", entry), store.remove("x", entry)):
        with pytest.raises(ChangedError):
            await attempt


async def test_a_rewrite_of_equal_bytes_shows(place, store):
    await put(store, "x", b"same")
    before = await store.stat("x")
    while (await store.stat("x")).fingerprint == before.fingerprint:  # a file's times move in ticks
        place.write("x", b"same")
    with pytest.raises(ChangedError):
        await store.remove("x", before)


@SIZES
async def test_bytes_set_aside_can_be_restored(place, store, content):
    place.write("p/x", content)
    await store.set_aside("p/x", await store.stat("p/x"), "key")
    assert await listing(store) == {}
    assert (place.read(".dynrep/aside/key/bytes"), place.read(".dynrep/aside/key/name")) == (content, b"p/x")
    place.write("p/x", b"in the way")
    with pytest.raises(ChangedError):
        await store.restore("p/x", "key")
    assert await store.aside_entry("key")
    place.delete("p/x")
    await store.restore("p/x", "key")
    assert place.read("p/x") == content
    assert await store.aside_entry("key") is None


async def test_odd_names_keep_their_own_keys(place, store):
    for name in ODD_NAMES:
        await put(store, name, name.encode())
    assert place.names() == sorted(await listing(store)) == sorted(ODD_NAMES)
    for name in ODD_NAMES:
        assert await get(store, name) == place.read(name) == name.encode()
        await store.remove(name, await store.stat(name))
    assert place.names() == []


async def test_bad_names_are_refused_by_name(place, store):
    entry = Entry(1, "", "", 0.0)
    for name in BAD_NAMES:
        for attempt in (store.stat(name), put(store, name, b"x", replace=True), store.remove(name, entry)):
            with pytest.raises(BadNameError) as refusal:
                await attempt
            assert repr(name[:200]) in str(refusal.value)
    assert place.names() == []
    await store.check_identity()


async def contents(store, prefix=""):
    found = [(name, entry) async for name, entry in store.list(prefix)]
    assert len(dict(found)) == len(found)
    for name, entry in found:
        assert entry == await store.stat(name)
    return {name: await get(store, name, entry) for name, entry in found}


async def test_any_key_that_amazon_accepts_has_bytes_of_its_own(place):
    async with place.opened() as (store, *_):
        for name in AWKWARD_NAMES:
            assert await store.stat(name) is None, name
            await put(store, name, b"first")
            with pytest.raises(ChangedError):
                await put(store, name, b"refused")
            await put(store, name, name.encode(), replace=True)
            await store.sync(name)
    async with place.opened() as (store, *_):
        assert await contents(store) == {name: name.encode() for name in AWKWARD_NAMES}
        for prefix in ("/", "a/", "a//", "../", ".dynrep/", "a\\", "n" * 256):
            assert sorted(await listing(store, prefix)) == sorted(
                n for n in AWKWARD_NAMES if n.startswith(prefix)
            )
        for name in AWKWARD_NAMES:
            await store.remove(name, await store.stat(name))
            assert await store.stat(name) is None
        assert await listing(store) == {}
        await store.check_identity()
    assert place.names() == []
    assert place.read(names.escaped("/") + ".name") is None


@pytest.mark.parametrize(("first", "second"), [("p", "p/q/r"), ("p/q/r", "p")])
async def test_a_name_can_be_an_object_and_a_folder(place, first, second):
    async with place.opened() as (store, *_):
        await put(store, first, b"first")
        assert await store.stat(second) is None
        await put(store, second, b"second")
    async with place.opened() as (store, *_):
        assert await contents(store) == {first: b"first", second: b"second"}
        assert place.read(first) == b"first"
        await store.remove(first, await store.stat(first))
        with pytest.raises(ChangedError):
            await put(store, second, b"refused")
        await put(store, second, b"again", replace=True)
        await put(store, first, b"back")
        assert await contents(store) == {first: b"back", second: b"again"}


async def test_an_object_can_follow_a_folder_that_was_emptied(store):
    await put(store, "p/q", b"first")
    await store.remove("p/q", await store.stat("p/q"))
    await put(store, "p", b"second", replace=True)
    assert await contents(store) == {"p": b"second"}


async def test_names_that_race_for_a_folder_all_arrive(store):
    racing = [f"{round}{below}" for round in range(5) for below in ("", "/q", "/q/r")]
    await asyncio.gather(*(put(store, name, name.encode()) for name in racing))
    assert await contents(store) == {name: name.encode() for name in racing}


async def test_a_write_straight_to_the_store_replaces_escaped_bytes_for_good(place, store):
    await put(store, "p", b"in the way")
    await put(store, "p/q", b"old")
    await store.remove("p", await store.stat("p"))
    place.write("p/q", b"new")
    assert await contents(store) == {"p/q": b"new"}
    await store.remove("p/q", await store.stat("p/q"))
    assert await contents(store) == {}


async def test_escaped_bytes_are_set_aside_under_their_true_name(store):
    await put(store, "../x", b"kept")
    await store.set_aside("../x", await store.stat("../x"), "key")
    assert (await contents(store), await aside_contents(store)) == ({}, {"key": ("../x", b"kept")})
    await store.restore("../x", "key")
    assert await contents(store) == {"../x": b"kept"}


async def test_escaped_bytes_that_lost_their_name_are_reported_and_still_found(place, store):
    await put(store, "..", b"kept")
    place.write(names.escaped("..") + ".name", b"another")
    assert "lost or damaged" in str((await listing(store))[names.escaped("..")])
    assert await get(store, "..") == b"kept"


async def test_only_bytes_that_wait_for_a_person_are_worth_a_warning(store, caplog):
    for key in ("trash-1-1-a", "repair"):
        await put(store, key, b"x")
        await store.set_aside(key, await store.stat(key), key)
    assert [record.object for record in caplog.records if record.levelname == "WARNING"] == ["repair"]


async def test_a_draft_is_taken_over(store):
    draft = store.new_draft()
    draft.write_bytes(b"drafted")
    staged = await store.stage(stream(b"drafted"), None, draft=draft)
    await store.install("x", staged, replace=False)
    assert (await get(store, "x"), draft.exists()) == (b"drafted", False)
    assert (await store.peek("x")).entry == await store.stat("x")


async def test_a_prefix_is_text_not_a_folder(place, store):
    for name in ["a/b1", "a/b2/c", "a/c", "ab", "b"]:
        place.write(name, b"123")
    assert sorted(await listing(store, "a/b")) == ["a/b1", "a/b2/c"]
    assert sorted(await listing(store, "a/")) == ["a/b1", "a/b2/c", "a/c"]
    assert await listing(store, "ab") == {"ab": await store.stat("ab")}
    assert await listing(store, "none/") == {}


async def test_a_stream_that_fails_leaves_nothing(place, store, tmp_path):
    async def broken():
        yield LARGE
        raise ConnectionError

    with pytest.raises(ConnectionError):
        await store.stage(broken(), None)
    assert not [path for path in tmp_path.rglob("*") if path.parent.name in ("tmp", "dynrep-spool")]


async def test_shared_and_nested_stores_are_refused(place, store):
    for below, cause in [("data", "cannot share"), ("data/in/side", "nested"), ("", "nested")]:
        with pytest.raises(UsageError, match=cause):
            async with place.opened("b", below):
                pass
    with pytest.raises(UsageError, match="another agent"):
        async with place.opened():
            pass
    # The refused claim above took its marker back, or this store would be nested too.
    async with place.opened("b", "data2") as (beside, *_):
        assert beside.id != store.id


async def test_a_claim_that_was_cut_short_is_checked_again(place):
    place.write(MARKER, b'{"format": 1, "site": "a", "id": "outer"}')
    place.write(f"in/{MARKER}", b'{"format": 1, "site": "b", "id": "inner"}')
    with pytest.raises(UsageError, match="nested"):
        async with place.opened():
            pass


async def test_a_swapped_store_is_noticed(place):
    async with place.opened() as (store, *_):
        marker = place.read(MARKER)
        place.delete(MARKER)
        with pytest.raises(StoreError, match="swapped"):
            await store.check_identity()
    for content, cause in [
        (None, "swapped"),
        (marker.replace(store.id.encode(), b"another"), "swapped"),
        (marker.replace(b'"format":1', b'"format":2'), "newer"),
        (b"{", "damaged"),
    ]:
        if content:
            place.write(MARKER, content)
        with pytest.raises(UsageError, match=cause):
            async with place.opened():
                pass
        assert place.read(MARKER) == content
    place.write(MARKER, marker)
    async with place.opened() as (again, *_):
        assert again.id == store.id


async def aside_contents(store):
    found = {}
    async for key, name, size in store.list_aside():
        entry = await store.aside_entry(key)
        content = b"".join([chunk async for chunk in store.read_aside(key, entry)])
        assert size == entry.size == len(content)
        found[key] = (name, content)
    return found


async def test_bytes_set_aside_can_be_listed_read_and_cleared(place, store):
    assert await aside_contents(store) == {}
    place.write("p/é", b"kept")
    entry = await store.stat("p/é")
    for _ in range(2):
        await store.set_aside("p/é", entry, "key")
        assert await aside_contents(store) == {"key": ("p/é", b"kept")}
    assert place.names() == []
    for _ in range(2):
        await store.clear_aside("key")
        assert (await aside_contents(store), await store.aside_entry("key")) == ({}, None)


async def test_a_key_that_is_used_again_loses_nothing(place, store):
    for content in (b"first", b"the second"):
        place.write("x", content)
        await store.set_aside("x", await store.stat("x"), "key")
    found = await aside_contents(store)
    assert found.pop("key") == ("x", b"the second")
    assert list(found.values()) == [("x", b"first")]


async def test_a_note_is_replaced_and_is_no_object(place, store):
    assert await store.read_note("owner.json") is None
    for content in (b"one", b"two"):
        await store.write_note("owner.json", content)
        assert await store.read_note("owner.json") == place.read(".dynrep/owner.json") == content
    assert [name async for name, _ in store.list()] == []
