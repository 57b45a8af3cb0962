"""Objects that came by no agent's write path enter the directory, and those that are lost leave it."""

import asyncio
import hashlib

import pytest
from msgspec.structs import replace

from controller.agent.ports import PeerError
from controller.agent.records import Copy, Record
from tests.agent.directory.mesh import in_mesh, listed, put, seen
from tests.agent.fakes import MemoryRecords, sha

MD5 = hashlib.md5(b"one").hexdigest()


def store(site, name, content, **fields):
    """What someone other than the agent does. Only a bucket has an `etag` or `headers`."""
    site.store.write(name, content)
    site.store.objects[name] = (content, replace(site.store.objects[name][1], **fields))


async def versions(mesh, name):
    await asyncio.sleep(1)
    (version, *others) = [(await site.directory.latest(name)).version() for site in mesh.sites.values()]
    assert all(other == version for other in others)
    return version


@in_mesh
async def test_an_import_keeps_its_time_etag_and_headers_through_trash_and_undelete(mesh):
    headers = {"cache-control": "no-store", "x-amz-meta-k": "v"}
    store(mesh.a, "in a bucket", b"one", etag="abc-2", headers=headers, modified_at=5.0)
    store(mesh.a, "in a folder", b"one", content_type="not \udcff text")
    for name in mesh.a.store.objects:
        await mesh.command(mesh.a, "create", name, b"one", checksum=None)
    assert (await versions(mesh, "in a folder")).details.headers == {"content-type": "not ? text"}
    assert (await versions(mesh, "in a folder")).etag == MD5
    imported = await versions(mesh, "in a bucket")
    assert (imported.etag, imported.written_at, imported.details.headers) == ("abc-2", 5.0, headers)

    deleted_at = mesh.clock()
    fields = {"deleted": True, "deleted_at": deleted_at, "trash_seconds": 100}
    assert await mesh.command(mesh.a, "drop", "in a bucket", b"one", **fields) == "dropped"
    await asyncio.sleep(1)
    assert await listed(mesh.c) == ["in a folder"]
    await mesh.a.writes.undelete("in a bucket", deleted_at)
    back = await versions(mesh, "in a bucket")
    assert (back.etag, back.details.headers) == ("abc-2", headers)


@pytest.mark.parametrize("controller_gives_the_time", [True, False])
@in_mesh
async def test_writes_and_deletes_that_only_an_event_tells_of(mesh, controller_gives_the_time):
    await put(mesh.a, "x", b"old")
    store(mesh.b, "x", b"one")
    written_at = mesh.clock()
    await mesh.command(mesh.b, "create", "x", b"one", checksum=None, written=True, written_at=written_at)
    assert (await versions(mesh, "x")).etag == MD5

    del mesh.b.store.objects["x"]
    deleted_at = mesh.clock() if controller_gives_the_time else None
    await mesh.command(
        mesh.b, "drop", "x", b"one", deleted=True, deleted_at=deleted_at, written_at=written_at
    )
    await asyncio.sleep(1)
    assert await seen(mesh.a, "x") is None

    store(mesh.c, "x", b"one")  # put back, and imported at the very time of the delete
    await mesh.command(mesh.c, "create", "x", b"one", checksum=None, written_at=deleted_at or mesh.clock())
    assert (await versions(mesh, "x")).etag == MD5


@in_mesh
async def test_confirming_an_old_copy_does_not_make_it_current_but_a_recovery_does(mesh):
    store(mesh.a, "x", b"old")
    store(mesh.b, "x", b"one")
    await mesh.command(mesh.b, "create", "x", b"one", checksum=None, written=True, written_at=20)
    for reason in ("overwritten", "superseded", "found"):
        await mesh.command(mesh.a, "create", "x", b"old", written_at=10, reason=reason)
        assert (await versions(mesh, "x")).etag == MD5
    await mesh.command(mesh.a, "create", "x", b"old", written_at=10, reason="recovered")
    await asyncio.sleep(1)
    assert await seen(mesh.c, "x") == sha(b"old")


@pytest.mark.parametrize("is_written_again", [False, True])
@in_mesh
async def test_a_deleted_object_whose_copy_is_gone_gets_no_drop_and_still_leaves(mesh, is_written_again):
    store(mesh.a, "x", b"old")
    await mesh.command(mesh.a, "create", "x", b"old", checksum=None, written_at=10)
    del mesh.a.store.objects["x"]
    if is_written_again:  # within the same second of a log
        store(mesh.b, "x", b"one")
        await mesh.command(mesh.b, "create", "x", b"one", checksum=None, written=True, written_at=10)
    assert await mesh.command(mesh.a, "create", "x", b"old", written_at=10, reason="deleted") == "missing"
    await asyncio.sleep(1)
    assert await seen(mesh.c, "x") == (sha(b"one") if is_written_again else None)


def hold_as_released(site, name, content, came_by, **entry_fields):
    store(site, name, content, **entry_fields)
    entry = site.store.objects[name][1]
    fields = {"size": entry.size, "stamp": entry.stamp, "fingerprint": entry.fingerprint}
    copy = Copy(version="v1", checksum=sha(content), written_at=100, came_by=came_by, **fields)
    site.records.records[name] = Record(seq=1, copy=copy)


@pytest.mark.parametrize("wants_etags", [True, False])
@in_mesh
async def test_the_first_releases_records_join(mesh, wants_etags):
    mesh.stop(*mesh.sites.values())
    for site in mesh.sites.values():
        site.records = MemoryRecords(site.name, mesh)
    hold_as_released(mesh.a, "both", b"one", "transfer")
    hold_as_released(mesh.b, "both", b"one", "adoption", etag="abc-2")
    hold_as_released(mesh.a, "folder", b"one", "write")
    hold_as_released(mesh.a, "deleted", b"one", "write")
    mesh.b.records.records["deleted"] = Record(deleted_at=200)
    await mesh.start(*mesh.sites.values(), wants_etags=wants_etags)
    assert await listed(mesh.c) == ["both", "folder"]
    etags = [(await versions(mesh, name)).etag for name in ("both", "folder")]
    assert etags == (["abc-2", MD5] if wants_etags else [f"{sha(b'one')[:32]}-1"] * 2)


@in_mesh
async def test_a_version_is_withdrawn_only_if_every_site_says_that_it_lacks_it(mesh):
    store(mesh.a, "x", b"one")
    fields = {"written_at": mesh.clock()}
    await mesh.command(mesh.a, "create", "x", b"one", checksum=None, **fields)
    await asyncio.sleep(1)
    latest = await mesh.b.directory.latest("x")
    await mesh.b.directory.report_lost(latest)
    assert await listed(mesh.c) == ["x"]

    del mesh.a.store.objects["x"]
    mesh.a.store.swapped = True
    with pytest.raises(PeerError):
        await mesh.b.directory.report_lost(latest)
    mesh.a.store.swapped = False
    await mesh.b.directory.report_lost(latest)
    assert await listed(mesh.c) == []

    store(mesh.a, "x", b"one")
    await mesh.command(mesh.a, "create", "x", b"one", **fields)
    await asyncio.sleep(1)
    assert await listed(mesh.c) == ["x"]


@in_mesh
async def test_a_last_copy_that_a_command_finds_gone_leaves_the_listing_with_no_read(mesh):
    for name in ("gone", "kept"):
        await put(mesh.a, name, b"one")
    del mesh.a.store.objects["gone"]
    assert await mesh.command(mesh.a, "create", "gone", b"one") == "missing"
    assert await mesh.command(mesh.b, "create", "kept", b"one") == "missing"
    await asyncio.sleep(15)
    assert await listed(mesh.c) == ["kept"]


@in_mesh
async def test_what_only_a_removed_site_had_leaves_the_listing_until_it_is_back(mesh):
    store(mesh.a, "overwritten", b"one")
    await mesh.command(mesh.a, "create", "overwritten", b"one", checksum=None)
    for name in ("overwritten", "lost"):
        await put(mesh.c, name, b"never confirmed")
    await put(mesh.b, "safe", b"")
    await asyncio.sleep(10)
    mesh.stop(*mesh.sites.values())
    mesh.configured = ["a", "b"]
    await mesh.start(mesh.a, mesh.b)
    await asyncio.sleep(10)
    assert await listed(mesh.b) == ["overwritten", "safe"]
    assert await seen(mesh.b, "overwritten") == sha(b"one")

    mesh.stop(mesh.a, mesh.b)
    mesh.configured = ["a", "b", "c"]
    await mesh.start(*mesh.sites.values())
    await asyncio.sleep(10)
    assert await seen(mesh.a, "overwritten") == await seen(mesh.a, "lost") == sha(b"never confirmed")


@pytest.mark.parametrize("is_cut_off", [False, True])
@in_mesh
async def test_an_earlier_version_with_the_same_bytes_does_not_lend_its_headers(mesh, is_cut_off):
    await put(mesh.a, "x", b"one", headers={"content-type": "text/plain"})
    first = mesh.a.records.records["x"].copy
    fields = {"checksum": None, "written": True, "tag": first.tag, "written_at": first.written_at}
    await mesh.command(mesh.a, "create", "x", b"one", version="v1", **fields)
    if is_cut_off:
        mesh.cut_off(mesh.a)
    await asyncio.sleep(1)
    second = await put(mesh.b, "x", b"one", headers={"content-type": "image/png"})
    fields = {"version": "v2", "written_at": second.written_at, "source": "b", "create": True}
    assert await mesh.command(mesh.a, "transfer", "x", b"one", **fields) == "held"
    await asyncio.sleep(10)
    mesh.silent.clear()
    await asyncio.sleep(10)
    assert await versions(mesh, "x") == second
    assert is_cut_off or mesh.a.records.records["x"].copy.details == second.details


@pytest.mark.parametrize("is_read", [False, True])
@in_mesh
async def test_a_last_copy_that_was_away_for_a_while_comes_back(mesh, is_read):
    await put(mesh.a, "x", b"one")
    del mesh.a.store.objects["x"]
    await mesh.b.directory.report_lost(await mesh.b.directory.latest("x"))
    await asyncio.sleep(100)
    mesh.stop(mesh.a)
    await mesh.start(mesh.a)
    await asyncio.sleep(100)
    assert await listed(mesh.b) == []
    mesh.a.store.write("x", b"one")
    if is_read:
        assert await seen(mesh.a, "x") == sha(b"one")
    await asyncio.sleep(1 if is_read else 200)
    assert await listed(mesh.b) == ["x"]


@in_mesh
async def test_a_copy_that_has_changed_is_read_only_once_for_its_etag(mesh):
    hold_as_released(mesh.a, "x", b"one", "write")
    mesh.a.store.rot("x", b"???")
    await mesh.a.records.follow_records("", 1)
    await asyncio.sleep(10)
    assert mesh.a.records.table.undescribed((False, ""), 1) == []
    assert (await versions(mesh, "x")).etag.endswith("-1")
