"""Every site hears of every change: at once while they reach each other, and later if they do not."""

import asyncio
import hashlib

import pytest

from controller.agent.directory import neighbour
from controller.agent.directory.changes import NameChange
from controller.agent.directory.messages import Pull
from controller.agent.namespace import ConditionFailedError
from controller.agent.ownership import FORMAT, Owner
from controller.agent.ports import PeerError
from controller.agent.reading.here import look_here
from tests.agent.directory.mesh import in_mesh, listed, put, seen
from tests.agent.fakes import sha

DAY_SECONDS = 86_400


@in_mesh
async def test_every_site_has_a_change_when_it_is_acknowledged(mesh):
    headers = {"content-type": "image/png", "x-amz-meta-é": "ü"}
    version = await put(mesh.a, "x", b"one", headers=headers, modified_at=1.0)
    assert (version.etag, version.details.headers) == (hashlib.md5(b"one").hexdigest(), headers)
    assert version.written_at > 1
    assert mesh.b.directory.known("x").version() == mesh.c.directory.known("x").version() == version
    await mesh.c.namespace.delete("x")
    assert mesh.a.directory.known("x").deleted
    assert await listed(mesh.b) == []


@in_mesh
async def test_a_change_is_stamped_after_what_it_replaces_whatever_the_clocks_say(mesh):
    mesh.a.holdings.clock = lambda: mesh.clock() + 600
    first = await put(mesh.a, "x", b"one")
    mesh.stop(mesh.a)
    assert (await put(mesh.b, "x", b"two")).written_at > first.written_at


@in_mesh
async def test_reads_ask_nobody_while_the_sites_are_in_step(mesh):
    await seen(mesh.a, "x")
    for _ in range(50):
        await asyncio.sleep(0.3)
        before = mesh.clock()
        await seen(mesh.a, "x")
        assert mesh.clock() == before


@in_mesh
async def test_a_site_that_was_away_catches_up_from_any_other_before_it_answers(mesh):
    await put(mesh.a, "x", b"one")
    mesh.stop(mesh.b)
    await put(mesh.a, "x", b"two")
    await put(mesh.a, "y", b"")
    mesh.stop(mesh.a)
    await mesh.start(mesh.b)
    assert await seen(mesh.b, "x") == sha(b"two")
    assert await listed(mesh.b) == ["x", "y"]


@in_mesh
async def test_a_site_that_comes_back_with_news_is_heard_at_once(mesh):
    mesh.stop(mesh.b, mesh.c)
    await put(mesh.a, "x", b"one")
    mesh.stop(mesh.a)
    await mesh.start(mesh.b)
    assert await seen(mesh.b, "x") is None
    await mesh.start(mesh.a)
    await seen(mesh.a, "x")
    assert await seen(mesh.b, "x") == sha(b"one")


@pytest.mark.parametrize("delay", [0.0, 0.3, 0.6, 0.9])
@in_mesh
async def test_a_site_that_cannot_be_told_is_not_stale_while_it_can_ask(mesh, delay):
    await seen(mesh.b, "x")
    await asyncio.sleep(delay)
    ask = mesh.ask_directory

    async def refuse_calls_to_b(site, question):
        if site == "b":
            raise PeerError("connection refused")
        return await ask(site, question)

    mesh.ask_directory = refuse_calls_to_b
    for content in (b"one", b"two"):
        await put(mesh.a, "x", content)
        assert await seen(mesh.b, "x") == sha(content)


@in_mesh
async def test_both_sides_of_a_partition_go_on_and_the_later_change_wins(mesh):
    await put(mesh.a, "deleted", b"old")
    mesh.cut_off(mesh.c)
    await put(mesh.a, "x", b"first")
    await put(mesh.c, "x", b"second")
    await mesh.c.namespace.delete("deleted")
    before = mesh.clock()
    await put(mesh.b, "y", b"")
    await put(mesh.b, "y", b"")
    assert mesh.clock() - before < 7
    before = mesh.clock()
    await put(mesh.b, "y", b"")
    assert await seen(mesh.b, "x") == sha(b"first")
    assert mesh.clock() - before < 0.2  # once a site is known to be away, nothing waits for it
    mesh.silent.clear()
    await asyncio.sleep(neighbour.EXCUSE_SECONDS)
    for site in mesh.sites.values():
        assert (await seen(site, "x"), await listed(site)) == (sha(b"second"), ["x", "y"])


@in_mesh
async def test_a_site_that_lost_its_records_answers_nothing_until_it_has_the_directory(mesh):
    await put(mesh.a, "x", b"one")
    await mesh.a.namespace.create_bucket("empty")
    mesh.lose_records(mesh.a)
    mesh.cut_off(mesh.a)
    await mesh.start(mesh.a)
    for refused in (seen(mesh.a, "x"), listed(mesh.a), put(mesh.a, "y", b"")):
        with pytest.raises(PeerError, match="lost its records"):
            await refused
    mesh.silent.clear()
    await asyncio.sleep(neighbour.EXCUSE_SECONDS)
    latest = await mesh.a.directory.latest("x")
    assert await mesh.a.directory.checksum_of("x", await mesh.a.store.stat("x"), latest) == sha(b"one")
    assert list(await mesh.a.namespace.buckets()) == ["empty"]


@in_mesh
async def test_an_old_copy_whose_record_is_lost_does_not_pass_for_a_new_write(mesh):
    await put(mesh.a, "x", b"old")
    await put(mesh.b, "x", b"newer")
    await asyncio.sleep(1)
    mesh.a.store.write("x", b"old")  # as a move to another volume does
    mesh.lose_records(mesh.a)
    await asyncio.sleep(1)
    await mesh.start(mesh.a)
    await seen(mesh.a, "x")
    assert (await look_here(mesh.a.holdings, mesh.a.directory, "x")).found is None
    mesh.a.store.write("x", b"written straight to the store")
    assert (await look_here(mesh.a.holdings, mesh.a.directory, "x")).found is not None


@in_mesh
async def test_with_a_long_backlog_a_read_asks_for_its_one_name(mesh, monkeypatch):
    monkeypatch.setattr(neighbour, "PULL_BYTES", 500)
    monkeypatch.setattr(neighbour, "BACKLOG_BYTES", 500)
    mesh.stop(mesh.b, mesh.c)
    mesh.a.records.table.add(
        NameChange(name=f"n{n}", site="a", written_at=1, checksum="s") for n in range(500)
    )
    await put(mesh.a, "x", b"one")
    await mesh.start(mesh.b)
    assert await seen(mesh.b, "x") == sha(b"one")
    assert mesh.b.records.table.get("x") is None
    assert len(await listed(mesh.b)) == 501


@in_mesh
async def test_a_full_site_records_nothing_and_is_still_not_stale(mesh):
    await put(mesh.b, "x", b"old")
    mesh.b.holdings.space.full = True
    await put(mesh.a, "x", b"one")
    assert await seen(mesh.b, "x") == sha(b"one")
    assert (await look_here(mesh.b.holdings, mesh.b.directory, "x")).found is None
    assert mesh.b.records.table.get("x").checksum == sha(b"old")
    with pytest.raises(PeerError, match="catching up"):
        await listed(mesh.b)
    mesh.b.holdings.space.full = False
    assert await listed(mesh.b) == ["x"]


@pytest.mark.parametrize("owner", [Owner(FORMAT, "foreign", {}, 9), None])
@in_mesh
async def test_a_foreign_or_wrong_store_neither_feeds_the_directory_nor_reads_it(mesh, owner):
    stores = {"a": "store-a", "b": "store-b", "c": "store-c" if owner else "the real one"}
    mesh.a.ownership.owner = mesh.b.ownership.owner = Owner(FORMAT, "ours", stores, 1)
    mesh.c.ownership.owner = owner
    await put(mesh.a, "ours", b"")
    await put(mesh.c, "theirs", b"")
    await asyncio.sleep(60)
    assert await listed(mesh.a) == await listed(mesh.b) == ["ours"]
    assert owner is None or await listed(mesh.c) == ["theirs"]


@in_mesh
async def test_beside_a_released_agent_nothing_waits_and_every_site_is_asked_for_the_time(mesh):
    mesh.released.add("c")
    await asyncio.sleep(30)
    mesh.stop(mesh.c)
    mesh.c.up = True
    mesh.c.store.write("x", b"one")
    await mesh.command(mesh.c, "create", "x", b"one", written_at=mesh.clock() + 600)
    await asyncio.sleep(neighbour.LEASE_SECONDS)
    before = mesh.clock()
    assert (await put(mesh.a, "x", b"two")).written_at > before + 590
    assert mesh.clock() - before < 0.5
    assert not mesh.a.directory.is_complete

    mesh.released.clear()
    mesh.stop(mesh.a, mesh.c)
    await mesh.start(mesh.a)
    await seen(mesh.a, "x")
    assert not mesh.a.directory.is_complete
    await mesh.start(mesh.c)
    await asyncio.sleep(1)
    assert mesh.a.directory.is_complete


@in_mesh
async def test_a_new_site_that_has_reached_nobody_does_not_list_an_empty_namespace(mesh):
    await put(mesh.a, "x", b"one")
    mesh.lose_records(mesh.c)
    mesh.c.records.were_lost = False
    mesh.cut_off(mesh.c)
    await mesh.start(mesh.c)
    await put(mesh.c, "y", b"")
    with pytest.raises(PeerError, match="is new"):
        await listed(mesh.c)
    assert not mesh.c.directory.is_complete


@in_mesh
async def test_two_sites_that_lost_their_records_do_not_fill_each_other(mesh):
    await put(mesh.a, "x", b"one")
    mesh.stop(mesh.a)
    for site in (mesh.b, mesh.c):
        mesh.lose_records(site)
    await mesh.start(mesh.b, mesh.c)
    with pytest.raises(PeerError, match="lost its records"):
        await listed(mesh.b)
    await mesh.start(mesh.a)
    await asyncio.sleep(1)
    assert await listed(mesh.b) == ["x"]


@in_mesh
async def test_a_tombstone_goes_after_its_time_unless_a_site_lacks_it_or_it_hides_bytes(mesh):
    mesh.a.store.write("hidden", b"never imported")
    mesh.stop(mesh.c)
    for name in ("x", "hidden"):
        await mesh.b.namespace.delete(name)
    await put(mesh.b, "newest", b"")

    async def tombstones_a_day_later():
        mesh.stop(mesh.a)
        mesh.time._jump.elapsed += DAY_SECONDS
        await mesh.start(mesh.a)
        await asyncio.sleep(100)
        return [name for name in ("x", "hidden") if mesh.a.directory.known(name)]

    assert await tombstones_a_day_later() == ["x", "hidden"]
    await mesh.start(mesh.c)
    assert await tombstones_a_day_later() == ["hidden"]


@in_mesh
async def test_an_idle_site_pulls_seldom(mesh):
    await asyncio.sleep(2 * neighbour.CLIENTS_SECONDS)
    mesh.questions.clear()
    await asyncio.sleep(100)
    pulls = [request for *pair, request in mesh.questions if pair == ["a", "b"] and isinstance(request, Pull)]
    assert 5 <= len(pulls) <= 11


@in_mesh
async def test_buckets(mesh):
    a, b = mesh.a.namespace, mesh.b.namespace
    await a.create_bucket("made")
    made_at = await b.bucket_created_at("made")
    await b.create_bucket("made")
    implied = await put(mesh.c, "implied/k", b"")
    await put(mesh.c, "in no bucket", b"")
    assert await a.buckets() == {"implied": implied.written_at, "made": made_at}
    assert await a.bucket_created_at("impl") is None
    with pytest.raises(ConditionFailedError):
        await a.delete_bucket("implied")
    await b.delete("implied/k")
    await b.delete("never/there")
    assert list(await a.buckets()) == ["implied", "made"]
    await a.delete_bucket("implied")
    await a.delete_bucket("made")
    assert (await b.buckets(), await b.bucket_created_at("made")) == ({}, None)
