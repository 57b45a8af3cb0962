"""Bytes that are touched after a delete are never erased, and come back only if written or imported."""

import contextlib

import pytest

from controller.agent.database import AgentDatabase
from controller.agent.importing import _AgentRecords
from controller.agent.reading.here import look_here
from policies.events import Event
from policies.lifecycle import judge
from tests.agent.scene import OLD, Scene

DELETED_AT = 1100.0
TOMBSTONE_SECONDS = 1e6


@pytest.fixture
async def s():
    return await Scene.with_copies()


def chmod(site):
    site.store.write("x", OLD, stamp=site.store.objects["x"][1].stamp)


def upload_again(site):
    site.store.write("x", OLD)


def verdicts(*events):
    """What these events do to an object that was deleted."""
    delete = Event(DELETED_AT, "x", "b", 0, "delete", "first")
    life = judge(None, delete, DELETED_AT, TOMBSTONE_SECONDS)[1]
    found = []
    for event in events:
        verdict, life = judge(life, event, event.time, TOMBSTONE_SECONDS)
        found.append(verdict)
    return found


async def drop(s):
    return await s.do(s.a, "drop", deleted=True, deleted_at=DELETED_AT)


async def test_a_chmod_after_a_delete_neither_revives_nor_erases(s):
    s.network.now = DELETED_AT + 5
    chmod(s.a)
    assert await drop(s) == "rewritten"
    assert (await look_here(s.a.holdings, s.a.directory, "x")).found is None
    assert await drop(s) == "dropped"
    assert s.a.store.content("x") is None
    assert [content for _, content, _ in s.a.store.aside.values()] == [OLD]


async def test_a_file_that_is_moved_back_and_imported_between_two_drops_lives(s):
    s.network.now = DELETED_AT + 5
    chmod(s.a)
    assert await drop(s) == "rewritten"
    assert await s.do(s.a, "create", version="v2", checksum=None, written_at=s.network.now) == "held"
    assert (await look_here(s.a.holdings, s.a.directory, "x")).found is not None


async def test_an_upload_of_the_same_bytes_is_no_echo(s):
    assert not (await s.a.executor.handle(s.command("create"))).overwritten
    upload_again(s.a)
    ack = await s.a.executor.handle(s.command("create"))
    assert (ack.outcome, ack.overwritten) == ("held", True)


async def test_a_second_delete_reaches_bytes_that_were_put_back_without_an_import(s):
    s.network.now = DELETED_AT + 5
    upload_again(s.a)
    assert await drop(s) == "changed"
    await s.a.writes.delete("x")
    events = await s.events(s.a)
    assert verdicts(*events, *events) == ["write", "delete", "repeated", "repeated"]


@pytest.mark.parametrize("has_records", [True, False])
@pytest.mark.parametrize(("put_back", "verdict"), [(True, "write"), (False, "repeated")])
async def test_an_import_revives_only_what_was_put_back(s, tmp_path, has_records, put_back, verdict):
    s.network.now = DELETED_AT + 5
    if put_back:
        upload_again(s.a)
    if has_records:
        with contextlib.closing(AgentDatabase(tmp_path / "agent.db")) as database:
            await database.put("x", s.a.records.records["x"])
    with contextlib.closing(_AgentRecords(tmp_path / "agent.db")) as records:
        evidence = records.evidence("x", await s.a.store.stat("x"))
    assert verdicts(Event(s.network.now, "x", "a", len(OLD), "import", evidence)) == [verdict]
