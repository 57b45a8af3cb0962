"""A deleted object's last copy is kept aside, and can be brought back."""

import itertools

import pytest

from controller.agent.stores.base import ChangedError
from controller.agent.trash import Trash
from tests.agent.scene import NEW, OLD, Scene

KEEP_SECONDS = 100.0
DELETED_AT = 1000.0


def deleting(s):
    return s.command("drop", deleted=True, deleted_at=DELETED_AT, trash_seconds=KEEP_SECONDS)


def kept_aside(site):
    return [content for _, content, _ in site.store.aside.values()]


@pytest.fixture
async def s():
    scene = await Scene.with_copies()
    assert await scene.do(scene.a, deleting(scene)) == "dropped"
    return scene


async def test_the_bytes_stay_for_as_long_as_was_asked(s):
    trash = Trash(s.a.holdings)
    s.network.now += KEEP_SECONDS - 1
    await trash.clear_due()
    assert (s.a.store.content("x"), kept_aside(s.a)) == (None, [OLD])
    s.network.now += 1
    await trash.clear_due()
    assert (kept_aside(s.a), s.a.records.trash) == ([], {})


async def test_undelete_is_a_write_that_is_later_than_the_delete(s):
    await s.a.writes.undelete("x", DELETED_AT)
    (event,) = await s.events(s.a)
    assert (s.a.store.content("x"), kept_aside(s.a)) == (OLD, [])
    assert event.op == "write"
    assert event.time > DELETED_AT


@pytest.mark.parametrize("writer", ["a", "b"])
async def test_undelete_never_replaces_a_newer_write(s, writer):
    site = s.network.sites[writer]
    await s.put(site)
    with pytest.raises(ChangedError):
        await s.a.writes.undelete("x", DELETED_AT)
    assert (site.store.content("x"), kept_aside(s.a)) == (NEW, [OLD])


async def test_a_lost_index_is_rebuilt_from_the_trash_alone(s):
    s.a.store.write("y", NEW)
    await s.a.store.set_aside("y", await s.a.store.stat("y"), "a write that lost")
    s.a.records.trash.clear()
    trash = Trash(s.a.holdings)
    await trash.rebuild_index()
    assert (await trash.newest("x"))[0].size == len(OLD)
    s.network.now += KEEP_SECONDS
    await trash.clear_due()
    assert kept_aside(s.a) == [NEW]


async def test_a_crash_at_any_step_leaves_the_bytes_in_place_or_in_the_trash():
    for steps in itertools.count():
        s = await Scene.with_copies()
        command = deleting(s)
        crashed = await s.crash(s.a, s.a.executor.handle(command), steps)
        assert await s.do(s.a, command) == "dropped"
        assert await s.a.writes.undelete("x", DELETED_AT) is not None
        assert s.a.store.content("x") == OLD
        if not crashed:
            break
    assert steps > 5


async def test_undelete_works_from_a_rebuilt_index_after_the_tombstone_is_gone():
    s = await Scene.with_copies("b")
    await s.do(s.a, "drop", deleted=True, deleted_at=900.123456789, trash_seconds=KEEP_SECONDS)
    await s.do(s.b, "drop", deleted=True, deleted_at=900.123456789)
    s.a.records.records.clear()
    s.a.records.trash.clear()
    await Trash(s.a.holdings).rebuild_index()
    await s.a.writes.undelete("x", 0.0)
    assert s.a.store.content("x") == OLD
