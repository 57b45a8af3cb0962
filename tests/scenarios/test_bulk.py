"""An import or a drain of many objects shows how far it has come, outlasts restarts, and lets misses pass."""

import pytest

from controller.catalog.summary import summarise_job
from controller.core import dispatcher
from controller.wire import Command

NAMES = [f"o{number:02}" for number in range(40)]


def import_all(world, site):
    for name in NAMES:
        world.users.place(name, site)
        world.topic.produce(world.users.import_event(name, site))


def job(world, kind, site):
    records = [getattr(state.progress, kind) for state in world.catalog.partitions()]
    return summarise_job([jobs[site] for jobs in records if site in jobs], world.time.now())


def hold_bulk(world, site, *except_for):
    """The site gets no command, but for these objects."""
    held = []

    def intercept(at, message):
        if taken := at == site and isinstance(message, Command) and message.object not in except_for:
            held.append(message)
        return taken

    world.broker.intercept = intercept
    return held


def release_one_a_second(world, site, held, names):
    for name in names:
        holding_back = world.broker.intercept
        world.let_through()
        world.deliver_late(site, next(command for command in held if command.object == name))
        world.broker.intercept = holding_back
        world.run(1)


def test_an_import_shows_its_progress_and_an_estimate_across_a_restart(stage):
    world = stage(partitions=2)
    held = hold_bulk(world, "us")
    import_all(world, "us")
    world.run(1)
    first = job(world, "imports", "us")
    assert (first.done, first.total, first.growing, first.seconds_left) == (0, 40, True, None)

    release_one_a_second(world, "us", held, NAMES[:10])
    world.restart()
    world.run(1)
    release_one_a_second(world, "us", held, NAMES[10:20])
    later = job(world, "imports", "us")
    assert (later.done, later.total, later.growing, later.started_at) == (20, 40, False, first.started_at)
    assert later.seconds_left == pytest.approx(20, rel=0.25)

    world.run(90)
    assert job(world, "imports", "us").seconds_left is None
    world.let_through()
    world.converge()
    assert job(world, "imports", "us") is None


def test_an_import_counts_each_copy_once_whatever_becomes_of_it(world):
    hold_bulk(world, "us")
    import_all(world, "us")
    import_all(world, "us")
    world.run(1)
    world.users.delete(NAMES[0], "us")
    world.users.write(NAMES[1], "eu")
    world.run(1)
    assert (job(world, "imports", "us").done, job(world, "imports", "us").total) == (2, 40)
    world.let_through()
    world.converge()
    assert job(world, "imports", "us") is None


def test_a_drain_shows_its_progress_and_an_estimate_across_a_restart(stage):
    world = stage(partitions=2)
    import_all(world, "eu")
    world.run(1)
    held = hold_bulk(world, "eu")
    world.order(drained=["eu"])
    world.run(6)
    assert (job(world, "drains", "eu").done, job(world, "drains", "eu").total) == (0, 40)

    release_one_a_second(world, "eu", held, NAMES[:10])
    world.restart()
    world.run(1)
    release_one_a_second(world, "eu", held, NAMES[10:20])
    later = job(world, "drains", "eu")
    assert (later.done, later.total) == (20, 40)
    assert later.seconds_left == pytest.approx(20, rel=0.25)

    world.let_through()
    world.converge()
    assert job(world, "drains", "eu") is None
    assert all(world.holders(name) == {"us"} for name in NAMES)


def test_a_miss_has_its_source_confirmed_ahead_of_an_import(stage):
    world = stage(max_site_commands=8)
    hold_bulk(world, "us", "o39")
    import_all(world, "us")
    world.run(1)
    world.users.read("o39", "eu")
    world.run(1)
    assert world.holders("o39") == {"us", "eu"}
    assert job(world, "imports", "us").done == 1
    assert {command.object for command in world.sent("create", "us") if command.urgent} == {"o39"}


@pytest.mark.parametrize("cap", [{"max_site_commands": 8}, {"max_site_bytes": 64}])
@pytest.mark.parametrize("wanted", ["other", "o39"])  # the second waits in the drain's queue already
def test_a_miss_passes_a_drain_that_fills_its_site(stage, cap, wanted):
    world = stage(**cap)
    world.spread("other", "ap")
    import_all(world, "eu")
    world.run(2)
    hold_bulk(world, "us", wanted)
    world.order(drained=["eu"])
    world.run(2)
    assert len(world.sent("transfer", "us")) == 7
    world.users.read(wanted, "us")
    world.run(1)
    assert "us" in world.holders(wanted)


def test_a_miss_whose_source_returns_does_not_wait_for_that_sites_backlog(stage):
    world = stage(max_site_commands=8)
    world.spread("other", "us")
    hold_bulk(world, "us")
    import_all(world, "us")
    world.run(1)
    world.agents["us"].stop()
    world.run(1)
    world.users.read("other", "eu")
    world.run(1)
    world.agents["us"].start()
    world.run(2)
    assert world.holders("other") == {"us", "eu"}


def test_a_rescan_takes_short_steps(stage, monkeypatch):
    monkeypatch.setattr(dispatcher, "MAX_WOKEN", 4)
    world = stage(partitions=2)
    import_all(world, "eu")
    world.run(2)
    saved = []
    world.controllers[0].at_moment = lambda _, changes: changes and saved.append(len(changes.objects))
    hold_bulk(world, "us")
    world.order(drained=["eu"])
    world.run(2)
    assert len(world.sent("transfer", "us")) == 40
    assert max(saved) == 4
