import asyncio
import itertools

import pytest

from controller.agent.reading.here import look_here
from controller.agent.spreading import keeper
from controller.agent.stores.base import StoreError
from controller.wire import Witness
from tests.agent.fakes import sha
from tests.agent.scene import NEW, OLD, Scene


@pytest.fixture
async def s():
    return await Scene.with_copies("b")


async def is_served(site):
    return (await look_here(site.holdings, site.directory, "x"))[0] is not None


@pytest.mark.parametrize("content", [OLD, NEW])
async def test_only_its_own_create_touches_a_write(s, content):
    copy = await s.put(s.b, content)
    assert await s.do(s.b, "drop", deleted=True) == "dropped"
    assert await s.do(s.a, "drop", witnesses="b") == "no_witness"
    for command in [
        s.command("transfer"),
        s.command("create"),
        s.command("create", checksum=None),
        s.written(content),
        s.written(content, tag="another"),
    ]:
        s.network.now += 31
        assert await s.do(s.b, command) == "changed"
    assert await s.do(s.b, s.written(content, tag=copy.tag)) == "held"
    assert (s.b.store.content("x"), s.b.store.aside) == (content, {})
    assert await s.do(s.a, "drop", witnesses=[Witness("b", "v2", sha(content))]) == "dropped"


async def test_a_write_that_rots_before_its_create_is_not_adopted(s):
    copy = await s.put(s.b)
    s.b.store.rot("x", OLD)
    assert await s.do(s.b, s.written(tag=copy.tag)) == "changed"


async def test_an_overdue_write_is_announced_again(s):
    await s.put(s.b)
    events = await s.events(s.b)
    await s.do(s.b, "transfer")
    assert await s.events(s.b) == []
    s.network.now += 61
    await s.do(s.b, "transfer")
    assert await s.events(s.b) == events


async def test_changes_are_in_order_and_later_than_all_that_the_site_knows(s):
    assert await s.do(s.c, "drop", deleted=True, written_at=5000.0) == "dropped"
    await s.put(s.c, OLD)
    await s.c.writes.delete("x")
    s.network.now -= 100
    await s.put(s.c)
    events = await s.events(s.c)
    assert [(event.op, event.site) for event in events] == [("write", "c"), ("delete", "c"), ("write", "c")]
    assert 5000 < events[0].time < events[1].time < events[2].time
    assert len({event.version for event in events}) == 3
    assert await is_served(s.c)


async def test_a_write_beside_a_drop_survives_in_either_order():
    for steps in range(30):
        s = await Scene.with_copies("b")
        put = asyncio.create_task(s.put(s.b, OLD))
        drop = asyncio.create_task(s.do(s.b, "drop", witnesses="a")) if steps > 15 else None
        for _ in range(steps % 16):
            await asyncio.sleep(0)
        assert await (drop or s.do(s.b, "drop", witnesses="a")) == "dropped"
        await put
        assert s.b.store.content("x") == OLD


async def test_after_a_crash_at_any_step_bytes_and_event_go_together():
    seen = set()
    for steps in itertools.count():
        s = await Scene.with_copies()
        crashed = await s.crash(s.a, s.put(s.a), steps)
        events = await s.events(s.a)
        seen.add((s.a.store.content("x"), len(events)))
        if events:
            assert await s.do(s.a, s.written(tag=events[0].version)) == "held"
        else:
            assert await s.do(s.b, "transfer") == "held"
        if not crashed:
            break
    assert seen == {(OLD, 0), (NEW, 1)}


async def test_events_stay_until_they_are_published_and_are_bounded(s, monkeypatch):
    class Away:
        async def publish(self, events):
            raise ConnectionError

    monkeypatch.setattr(keeper, "MAX_OUTBOX_EVENTS", 1)
    await s.put(s.a)
    with pytest.raises(ConnectionError):
        await s.a.writes.flush(Away())
    for refused in (s.put(s.a, OLD), s.a.writes.delete("x")):
        with pytest.raises(StoreError, match="waiting for Kafka"):
            await refused
    assert (s.a.store.content("x"), len(await s.events(s.a)), await s.events(s.a)) == (NEW, 1, [])


async def test_a_delete_hides_the_bytes_but_not_a_later_write(s):
    await s.b.writes.delete("x")
    assert await s.do(s.b, "create") == "held"
    assert (await is_served(s.b), s.b.store.content("x")) == (False, OLD)
    s.a.store.write("x", NEW)
    assert await s.do(s.a, s.written(written_at=2000.0)) == "held"
    assert await s.do(s.b, "drop", witnesses=[Witness("a", "v2", sha(NEW))]) == "dropped"
    assert await s.do(s.b, "transfer", NEW, version="v2", written_at=2000.0) == "held"
    assert await is_served(s.b)


async def test_deleting_unknown_bytes_tells_the_controller_of_them(s):
    s.c.store.write("x", OLD)
    await s.c.writes.delete("x")
    found, delete = await s.events(s.c)
    assert (found.op, found.size, delete.op, found.time < delete.time) == ("import", len(OLD), "delete", True)
    assert not await is_served(s.c)
    assert await s.do(s.c, "create", checksum=None, written_at=found.time) == "held"
    assert not await is_served(s.c)
    s.network.now += 1
    s.c.store.write("x", NEW)
    assert await is_served(s.c)


async def test_a_copy_known_to_be_rotten_is_not_served(s):
    s.b.store.rot("x", NEW)
    assert await s.do(s.b, "create") == "changed"
    assert not await is_served(s.b)
