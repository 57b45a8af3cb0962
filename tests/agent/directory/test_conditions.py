"""Conditional changes: one winner, also across crashes and partitions."""

import asyncio
import itertools

import pytest

from controller.agent.directory.claims import deciding_site
from controller.agent.directory.messages import Release
from controller.agent.namespace import Condition, ConditionFailedError, NoSuchObjectError
from controller.agent.ports import PeerError
from tests.agent.directory.mesh import in_mesh, put, seen
from tests.agent.fakes import MemoryRecords, sha

ABSENT = Condition(absent=True)


def names_decided_by(site):
    return (name for number in itertools.count() if deciding_site(name := f"n{number}", list("abc")) == site)


NAME = next(names_decided_by("c"))


@in_mesh
async def test_exactly_one_of_the_racing_writers_wins(mesh):
    condition = ABSENT
    for round_ in range(3):
        contents = {
            f"{site.name}{round_}{n}".encode(): site for site in mesh.sites.values() for n in range(4)
        }
        writes = [put(site, NAME, content, condition) for content, site in contents.items()]
        results = dict(zip(contents, await asyncio.gather(*writes, return_exceptions=True), strict=True))
        (winner,) = [content for content, result in results.items() if not isinstance(result, Exception)]
        assert sum(isinstance(result, ConditionFailedError) for result in results.values()) == 11
        assert {await seen(site, NAME) for site in mesh.sites.values()} == {sha(winner)}
        condition = Condition(etag=results[winner].etag)
    assert sum(len(site.records.events) for site in mesh.sites.values()) == 3


@pytest.mark.parametrize("late_seconds", [0.0, 0.5])
@in_mesh
async def test_the_first_writer_waits_while_new_sites_meet(mesh, late_seconds):
    mesh.stop(mesh.a, mesh.b, mesh.c)
    for site in mesh.sites.values():
        site.records = MemoryRecords(site.name, mesh)
    await mesh.start(mesh.c)
    writing = asyncio.create_task(put(mesh.c, NAME, b"first", ABSENT))
    await asyncio.sleep(late_seconds)
    await mesh.start(mesh.a, mesh.b)
    await writing
    assert await seen(mesh.a, NAME) == sha(b"first")


@in_mesh
async def test_what_each_condition_asks(mesh):
    for condition in (Condition(etag="*"), Condition(etag="e")):
        with pytest.raises(NoSuchObjectError):
            await put(mesh.a, NAME, b"", condition)
    await put(mesh.a, NAME, b"one", ABSENT)
    await put(mesh.b, NAME, b"two", Condition(etag=sha(b"one")))
    with pytest.raises(ConditionFailedError):
        await mesh.a.namespace.delete(NAME, Condition(etag=sha(b"one")))
    await mesh.a.namespace.delete(NAME, Condition(etag="*"))
    await put(mesh.c, NAME, b"three", ABSENT)

    mesh.a.store.write("never imported", b"precious")
    with pytest.raises(ConditionFailedError):
        await put(mesh.a, "never imported", b"", ABSENT)
    assert mesh.a.store.content("never imported") == b"precious"


@in_mesh
async def test_only_names_whose_deciding_site_is_away_are_refused(mesh):
    mesh.cut_off(mesh.c)
    with pytest.raises(PeerError, match="needs site c"):
        await put(mesh.a, NAME, b"at a", ABSENT)
    await put(mesh.a, next(names_decided_by("b")), b"", ABSENT)
    await put(mesh.c, NAME, b"at c", ABSENT)
    mesh.silent.clear()
    await asyncio.sleep(5)
    with pytest.raises(ConditionFailedError):
        await put(mesh.a, NAME, b"at a", ABSENT)


@in_mesh
async def test_a_winner_that_is_cut_off_before_it_can_tell_anyone_keeps_its_claim(mesh):
    ask = mesh.ask_directory

    async def cut_at_release(site, question):
        if isinstance(question.request, Release):
            mesh.cut_off(mesh.a)
        return await ask(site, question)

    mesh.ask_directory = cut_at_release
    mesh.silent = {("b", "a"), ("c", "a")}
    await put(mesh.a, NAME, b"won", ABSENT)
    del mesh.ask_directory
    mesh.stop(mesh.c)
    await mesh.start(mesh.c)
    await asyncio.sleep(1000)
    assert await seen(mesh.c, NAME) is None
    with pytest.raises(PeerError):
        await put(mesh.b, NAME, b"lost", ABSENT)
    mesh.silent.clear()
    await asyncio.sleep(15)
    with pytest.raises(ConditionFailedError):
        await put(mesh.b, NAME, b"lost", ABSENT)


@pytest.mark.parametrize("victim", "ac")
@in_mesh
async def test_a_crash_at_any_step_leaves_one_winner_and_no_name_blocked(mesh, victim):
    victim = mesh.sites[victim]
    winners = set()
    for steps, name in zip(range(40), names_decided_by("c"), strict=False):
        counter = itertools.count()

        async def pause(step, counter=counter, steps=steps):
            if next(counter) == steps:
                mesh.stop(victim)
            await asyncio.sleep(0)

        mesh.pause = pause
        await asyncio.wait([first := mesh.run_at(mesh.a, put(mesh.a, name, b"first", ABSENT))])
        del mesh.pause
        if not victim.up:
            await mesh.start(victim)
        second = (await asyncio.gather(put(mesh.b, name, b"second", ABSENT), return_exceptions=True))[0]
        is_stored = mesh.a.store.content(name) is not None
        assert is_stored or first.cancelled() or isinstance(first.exception(), PeerError)
        assert isinstance(second, ConditionFailedError) if is_stored else second.size == 6
        assert await seen(mesh.b, name) == sha(b"first" if is_stored else b"second")
        winners.add(is_stored)
    assert winners == {True, False}


@in_mesh
async def test_sites_whose_configs_differ_decide_nothing(mesh):
    mesh.stop(mesh.a)
    mesh.configured = ["a", "c"]
    await mesh.start(mesh.a)
    await seen(mesh.a, NAME)
    for site, decider in itertools.product(mesh.sites.values(), "abc"):
        with pytest.raises(PeerError):
            await put(site, next(names_decided_by(decider)), b"", ABSENT)
