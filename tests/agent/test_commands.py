"""Each hazard, on the real logic over fakes."""

import asyncio
import itertools

import pytest

from controller.agent.stores.base import StoreError
from controller.wire import Witness
from tests.agent.fakes import sha
from tests.agent.scene import NEW, OLD, Scene


@pytest.fixture
async def s():
    return await Scene.with_copies("b")


def aside(site):
    return [content for _, content, _ in site.store.aside.values()]


async def test_duplicates_get_one_answer_and_one_transfer(s):
    command = s.command("transfer")
    acks = await asyncio.gather(*(s.c.executor.handle(command) for _ in range(3)))
    await s.c.restart()
    assert acks == [await s.c.executor.handle(command)] * 3
    assert (acks[0].moved, s.network.moved_bytes) == (True, 2 * len(OLD))


async def test_late_commands_are_refused_also_after_a_drop_and_a_restart(s):
    late_drop, late_transfer = s.command("drop", deleted=True), s.command("transfer")
    assert await s.do(s.b, "create") == "held"
    assert await s.do(s.b, late_drop) == "stale"
    drop = s.command("drop", witnesses="a")
    assert await s.do(s.b, drop) == "dropped"
    await s.b.restart()
    ack = await s.b.executor.handle(late_transfer)
    assert (ack.outcome, ack.latest_seq, s.b.store.objects) == ("stale", drop.seq, {})
    assert await s.do(s.b, "transfer", seq=drop.seq) == "stale"  # the same number on another command


async def test_a_notice_leaves_no_trace(s):
    assert await s.c.executor.handle(s.command("transfer", create=False)) is None
    assert (s.c.store.objects, s.c.records.records) == ({}, {})


async def test_a_create_verifies_a_copy(s):
    assert await s.do(s.c, "create") == "missing"
    s.b.store.rot("x", NEW)
    assert await s.do(s.b, "create") == "changed"


async def test_bytes_that_change_while_they_are_hashed_are_not_adopted(s):
    s.c.store.write("x", OLD)
    s.at("c store stat", lambda: s.c.store.write("x", NEW), skip=1)
    assert await s.do(s.c, "create", checksum=None) == "changed"


async def test_a_written_create_needs_new_bytes_of_its_size(s):
    assert await s.do(s.b, s.written(OLD)) == "missing"
    s.b.store.write("x", b"another size")
    assert await s.do(s.b, s.written()) == "changed"
    s.b.store.write("x", OLD)  # equal bytes, but written anew
    assert await s.do(s.b, s.written(OLD)) == "held"
    assert await s.do(s.b, s.written(OLD, version="earlier", written_at=900.0)) == "changed"


async def test_a_transfer_adopts_equal_bytes_and_leaves_others(s):
    s.c.store.write("x", NEW)
    for _ in range(2):
        assert await s.do(s.c, "transfer") == "changed"
        s.network.now += 1e6
    assert s.c.store.content("x") == NEW
    s.c.store.write("x", OLD)
    ack = await s.c.executor.handle(s.command("transfer"))
    assert (ack.outcome, ack.moved) == ("held", False)


async def test_a_transfer_leaves_another_version(s):
    s.a.store.write("x", NEW)
    assert await s.do(s.a, s.written()) == "held"
    assert await s.do(s.b, "transfer", NEW, version="v2") == "changed"
    assert await s.do(s.c, "transfer") == "source_failed"
    assert (s.b.store.content("x"), s.c.store.objects) == (OLD, {})


async def test_a_write_during_a_transfer_wins(s):
    s.at("c store install", lambda: s.c.store.write("x", NEW))
    assert await s.do(s.c, "transfer") == "changed"
    assert (s.c.store.content("x"), s.c.store.staged) == (NEW, {})


async def test_a_bad_source_or_a_full_store_leaves_nothing(s):
    s.a.store.rot("x", NEW)
    assert await s.do(s.c, "transfer") == "source_failed"
    s.c.store.full = True
    assert await s.do(s.c, "transfer", source="b") == "failed"
    assert s.c.store.objects == s.c.store.staged == {}


async def repaired(s):
    s.b.store.write("x", NEW)
    assert await s.do(s.b, "transfer") == "changed"
    s.network.now += 31
    return s.command("transfer")


async def test_a_changed_copy_waits_anew_after_each_change_and_for_a_source(s):
    await repaired(s)
    s.b.store.write("x", NEW)
    assert await s.do(s.b, "transfer") == "changed"
    s.network.now += 31
    assert await s.do(s.b, "transfer", source="c") == "changed"
    assert s.b.store.content("x") == NEW
    assert await s.do(s.b, "transfer") == "held"
    assert (s.b.store.content("x"), aside(s.b)) == (OLD, [NEW])


@pytest.mark.parametrize("dropped_since", [False, True])
async def test_a_write_that_was_taken_for_corruption_is_restored(s, dropped_since):
    assert await s.do(s.b, await repaired(s)) == "held"
    if dropped_since:
        assert await s.do(s.b, "drop", witnesses="a") == "dropped"
    ack = await s.b.executor.handle(s.written())
    assert (ack.outcome, ack.checksum, s.b.store.content("x")) == ("held", sha(NEW), NEW)


@pytest.mark.parametrize("case", ["cleared away", "lost", "other size", "written again"])
async def test_a_restore_does_not_displace_a_copy_for_nothing(s, case):
    assert await s.do(s.b, await repaired(s)) == "held"
    if case == "cleared away":
        s.b.store.aside.clear()
    if case == "written again":
        s.b.store.write("x", OLD)
    fields = {"lost": {"written_at": 400.0}, "other size": {"size": 1}}.get(case, {})
    assert await s.do(s.b, s.written(**fields)) == ("held" if case == "written again" else "missing")
    assert s.b.store.content("x") == OLD


@pytest.mark.parametrize(
    "fault",
    ["none named", "itself", "lacks it", "away", "gone", "rotten", "version", "shared", "url", "swap"],
)
async def test_no_drop_without_a_true_witness(s, fault):
    witnesses = {"none named": "", "itself": "a", "lacks it": "c", "version": [Witness("b", "v2", sha(OLD))]}
    s.b.up, s.b.store.swapped = fault != "away", fault == "swap"
    if fault == "gone":
        s.b.store.objects.clear()
    if fault == "rotten":
        s.b.store.rot("x", NEW)
    if fault == "shared":
        s.b.store.id = s.a.store.id
    if fault == "url":
        s.network.sites["c"], witnesses[fault] = s.b, "c"
    assert await s.do(s.a, "drop", witnesses=witnesses.get(fault, "b")) == "no_witness"
    assert s.a.store.content("x") == OLD


async def test_any_witness_will_do_and_a_delete_needs_none(s):
    assert await s.do(s.a, "drop", witnesses="cb") == "dropped"
    assert await s.do(s.b, "drop", deleted=True, aside=True) == "dropped"
    assert (s.a.store.objects, aside(s.a), s.b.store.objects, aside(s.b)) == ({}, [], {}, [OLD])


async def test_two_sites_never_go_on_each_others_word():
    async def later(steps, work):
        for _ in range(steps):
            await asyncio.sleep(0)
        return await work

    seen = set()
    for head_start in range(40):
        s = await Scene.with_copies("b")
        drops = s.do(s.a, "drop", witnesses="b"), later(head_start, s.do(s.b, "drop", witnesses="a"))
        seen.add(tuple(await asyncio.gather(*drops)))
        assert OLD in (s.a.store.content("x"), s.b.store.content("x"))
    assert seen >= {("no_witness", "dropped"), ("dropped", "no_witness")}


async def test_a_removal_in_doubt_stops_vouching_until_the_copy_is_seen_again(s):
    def time_out():
        raise StoreError("no answer")

    s.at("b store remove", time_out)
    assert await s.do(s.b, "drop", witnesses="a") == "failed"
    await s.b.restart()
    assert await s.do(s.a, "drop", witnesses="b") == "no_witness"
    assert await s.do(s.b, "drop", witnesses="c") == "no_witness"
    assert await s.do(s.a, "drop", witnesses="b") == "dropped"


async def test_a_drop_takes_only_the_bytes_that_it_names(s):
    assert await s.do(s.b, "drop", deleted=True, version="v0") == "dropped"
    assert await s.do(s.b, "drop", NEW, deleted=True) == "changed"
    assert await s.do(s.b, "drop", deleted=True, checksum=None) == "failed"
    s.c.store.write("x", OLD)
    assert await s.do(s.c, "drop", deleted=True) == "changed"
    s.a.store.write("x", NEW)
    assert await s.do(s.a, "drop", deleted=True) == "changed"
    assert [site.store.content("x") for site in (s.a, s.b, s.c)] == [NEW, OLD, OLD]


async def test_a_drop_sets_rotten_bytes_aside(s):
    s.a.store.rot("x", NEW)
    assert await s.do(s.a, "drop", witnesses="c") == "no_witness"
    assert await s.do(s.a, "drop", witnesses="b") == "dropped"
    assert [kept[1] for kept in s.a.store.aside.values()] == [NEW]


async def test_rewritten_bytes_get_one_reprieve(s):
    s.b.store.write("x", OLD)
    assert await s.do(s.b, "drop", witnesses="a") == "rewritten"
    assert await s.do(s.b, "drop", witnesses="a") == "dropped"


@pytest.mark.parametrize("content", [OLD, NEW])
async def test_a_write_at_any_step_of_a_drop_survives(content):
    for steps in itertools.count():
        s = await Scene.with_copies("b")
        happened = s.at("", lambda s=s: s.b.store.write("x", content), steps)
        await s.do(s.b, "drop", witnesses="a")
        if not happened:
            break
        assert s.b.store.content("x") == content
    assert steps > 15


async def test_a_swapped_store_answers_nothing(s):
    s.b.store.swapped = True
    s.b.store.objects.clear()
    assert [await s.do(s.b, action) for action in ("create", "transfer", "drop")] == ["failed"] * 3


@pytest.mark.parametrize("kind", ["transfer", "drop", "repair", "restore"])
async def test_a_crash_at_any_step_only_delays(kind):
    for steps in itertools.count():
        s = await Scene.with_copies(*"" if kind == "transfer" else "b")
        command = s.command(kind, witnesses="a") if kind in ("transfer", "drop") else await repaired(s)
        if kind == "restore":
            await s.do(s.b, command)
            command = s.written()
        if not await s.crash(s.b, s.do(s.b, command), steps):
            break
        assert await s.do(s.b, command) == ("dropped" if kind == "drop" else "held")
        assert s.b.store.content("x") == {"drop": None, "restore": NEW}.get(kind, OLD)
        assert aside(s.b) == {"repair": [NEW], "restore": [OLD]}.get(kind, [])
        if kind == "transfer":
            assert await s.do(s.b, s.written(OLD)) == "missing"
        if kind == "repair":
            assert await s.do(s.b, s.written()) == "held"
    assert steps > 10


@pytest.mark.parametrize(("logged", "outcome"), [(True, "held"), (False, "changed")])
async def test_only_a_log_may_leave_out_the_size_of_a_write(logged, outcome):
    s = Scene()
    s.a.store.write("x", NEW)
    assert await s.do(s.a, s.written(size=0, logged=logged)) == outcome
