"""The audit's running sums against a calculation from scratch."""

from math import fsum

import pytest

from controller.audit.database import open_store
from offline_audit import auditor
from offline_audit.books import Growth
from offline_audit.bulk_trends import trends_in_bulk
from offline_audit.comparison import Comparison
from offline_audit.optimum import Optimum
from policies.events import Event
from tests.audit.world import START, World, event, messy_run, optimum_from_scratch, workload

ROUTES = {"a": {"storage": 1, "transfer_out": 5}, "b": {"storage": 2, "get_fee": 3}, "c": 0}
CASES = [
    {"catalog": {"cache_objects": 3}},
    {"policy": "simple", "catalog": {"cache_objects": 10}},
    {"policy": "adaptive", "keep_origin": ["o 1"]},
    {"sites": ROUTES, "catalog": {"cache_objects": 10}},
]


def stored_optima(world, partition):
    with open_store(world.config) as store:
        return {(w.basis.number, w.end): w.after.optimum for _, _, w in store.windows(partition, chunk=7)}


async def check_messy_run(world, seed):
    for number in messy_run(world, seed):
        if number == 2:
            world.configure(prices={"transfer": 35})
        if number != 3:
            report = await world.audit(restart=number == 1)
    for partition, (terms, steps) in (await world.steps()).items():
        expected = optimum_from_scratch(terms, steps)
        assert len(expected) > 10
        assert stored_optima(world, partition) == pytest.approx(expected, rel=1e-9, abs=1e-6)
    assert (report["miscounted_events"], report["exceeded_windows"]) == (0, 0)
    assert {reason: n for reason, n in report["baselines"].items() if n} == {"terms_changed": 2}


@pytest.mark.parametrize("seed", range(len(CASES)))
async def test_every_checkpoint_has_the_optimum_from_scratch(tmp_path, seed):
    await check_messy_run(World(tmp_path, **CASES[seed]), seed)


async def test_on_postgres(tmp_path, postgres):
    await check_messy_run(World(tmp_path, url=postgres.create_database(), catalog={"cache_objects": 10}), 9)
    assert not list(tmp_path.iterdir())


async def test_cost_optimum_and_shadows_equal_a_replay(tmp_path):
    shadows = ["home", "everywhere", "forever", "fixed", "wang", "simple", "zuo", "adaptive"]
    world = World(tmp_path, partitions=1, audit={"shadow": shadows}, catalog={"cache_objects": 8})
    events = workload(1, 500)
    for start in range(0, 500, 100):
        world.send(events[start : start + 100])
        world.run(stop=start == 400)
        report = await world.audit(restart=True)

    replay = Comparison(world.config.terms(), shadows)
    replay.feed((Event(**sent), sent["time"]) for sent in events)
    result, whole = replay.result(events[-1]["time"]), report["windows"]["all"]
    assert (whole["start"], whole["end"], whole["events"]) == (events[0]["time"], result.horizon, 500)
    assert whole["optimum"] == pytest.approx(result.optimum)
    assert whole["ratio"] == pytest.approx(result.ratio("zuo"))
    for policy in shadows:
        cost, saving = result.ledgers[policy].total, result.saving("zuo", policy)
        expected = {"cost": cost, "controller_cost": whole["cost"], "saving": saving}
        assert whole["shadows"][policy] == pytest.approx(expected, abs=1e-9)


async def test_closing_a_window_looks_only_at_what_changed(tmp_path, monkeypatch):
    world = World(tmp_path, partitions=1, audit={"shadow": ["home"]})  # which has no timers
    world.send(event(1, f"o{number}", "c", op="write") for number in range(300))
    world.run(idle_to=100)
    before = (await world.audit())["windows"]["all"]["optimum"]

    looks = []
    monkeypatch.setattr(auditor, "trends_in_bulk", lambda *a: looks.extend(a[2]) or trends_in_bulk(*a))
    world.send([event(110, "o7", "a")])
    world.run(idle_to=200)
    report = await world.audit(restart=True)
    assert len(looks) == 1
    assert report["windows"]["all"]["optimum"] - before == pytest.approx(300 * 10 * 100)


async def test_old_tombstones_leave_the_state(world):
    world.send([event(1, "x", "a", op="write"), event(2, "x", "a", op="delete"), event(3, "y", "c")])
    for idle_to, rows in (25, 2), (100, 1):
        world.run(idle_to=idle_to)
        await world.audit()
        with open_store(world.config) as store:
            assert len(store.database.query("SELECT 1 FROM dynrep_audit_objects")) == rows


@pytest.mark.parametrize("case", CASES)
def test_trends_in_bulk_are_the_plain_ones(tmp_path, case):
    terms = World(tmp_path, **case).config.terms()
    optimum, frontiers = Optimum(terms), {}
    for sent in workload(4, 300, objects=60):
        name, site, now = sent["object"], sent["site"], sent["time"]
        optimum.read(frontiers.setdefault(name, optimum.birth(site, sent["size"], now, name)), site, now)
        live = list(frontiers.values())
        assert trends_in_bulk(optimum, terms.prices, live, now) == [optimum.trend(f, now) for f in live]


def test_a_huge_object_leaves_no_trace_in_the_slope():
    growth, small = Growth(at=START), [0.1 * number * 1e-17 for number in range(1, 50)]
    for slope in small:
        growth.tilt([slope, 1e3 / 3])
        growth.tilt([-1e3 / 3])
    growth.advance(START + 10**8)
    assert growth.gained == fsum(small) * 10**8
    growth.tilt([-slope for slope in small])
    assert growth.slope == []
