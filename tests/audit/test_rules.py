"""The live audit under placement rules."""

import random

import pytest

from controller.audit.as_run import find_runs, recompute
from controller.audit.database import open_store
from controller.audit.table import report_text
from policies.zuo import Zuo
from tests.audit.test_home import HUB, replayed, with_ranges
from tests.audit.world import World, event, inflate, workload

RULES = [
    {"min_copies": 2, "rules": []},
    {"min_copies": 1, "rules": [{"prefix": "o 1", "sites": ["a", "c"]}, {"prefix": "o 2", "pin": ["c"]}]},
    {"min_copies": 2, "rules": [{"prefix": "o 1", "sites": ["b", "c", "hub"], "pin": ["b"]}]},
    {"min_copies": 1, "rules": [{"prefix": "", "sites": ["c", "hub"]}]},
    {"min_copies": 1, "rules": []},
]
MANY = HUB | {f"s{number}": {"storage": 3} for number in range(4)}


@pytest.mark.parametrize("sites", [HUB, MANY], ids=["few", "many"])
@pytest.mark.parametrize("rules", RULES[1:3])
async def test_the_optimum_and_the_shadows_equal_a_replay_across_restarts(tmp_path, rules, sites):
    shadows = ["home", "forever", "fixed", "zuo"]
    world = World(tmp_path, sites=sites, audit={"shadow": shadows}, keep_origin=["o 11"], **rules)
    events = with_ranges(workload(1, 300, sites=sites))
    for start in range(0, 300, 100):
        world.send(events[start : start + 100])
        world.run(stop=start == 200)
        report = await world.audit(restart=True)
    result = replayed(world, events, shadows)
    total = report["windows"]["all"]
    assert total["optimum"] == pytest.approx(result.optimum)
    assert report["optimum_exact"] == result.exact == (sites is HUB)
    for name in shadows:
        assert total["shadows"][name]["cost"] == pytest.approx(result.spent(name))


@pytest.mark.parametrize("policy", ["frugal", "zuo", None])
@pytest.mark.parametrize("seed", range(3))
async def test_no_false_alarm_and_no_ratio_below_one_as_the_rules_change(tmp_path, seed, policy):
    rng = random.Random(seed)
    world = World(tmp_path, sites=HUB, max_overspend=0, keep_origin=[True, False, ["o 1"]][seed])
    for number in range(8):
        running = policy or rng.choice(["frugal", "zuo"])
        if number % 4 != 3:
            world.configure(policy=running, **rng.choice(RULES))
        world.send(with_ranges(workload(rng.random(), 60, number * 2000, HUB), seed))
        world.run()
        if number % 4 == 3:  # the audit has to start from a snapshot
            world.first_offsets = {partition: len(messages) for partition, messages in world.topic.items()}
            await world.audit()
            world.send(workload(rng.random(), 40, number * 2000 + 1000, HUB))
            world.run()
        report = await world.audit(restart=True)
        assert report["exceeded_windows"] == 0
        assert report["max_overspend"] == (0 if report["policy"] == "frugal" else None)
        assert all(part["cost"] >= part["optimum"] - 1e-6 > 0 for part in report["partitions"])
    assert report["baselines"]["offsets_lost"] == 4


async def test_an_overspend_under_a_rule_raises_the_alarm(tmp_path):
    world = World(tmp_path, partitions=1, policy="frugal", max_overspend=0, min_copies=2)
    world.send([event(0, "x", "a", op="write")])
    world.run(idle_to=50)
    assert not (await world.audit())["overspent"]
    inflate(world.config, 0, 1)
    world.run(idle_to=100)
    assert (await world.audit())["overspent"]


async def test_a_plug_in_has_no_bound_and_no_promise_under_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(Zuo, "bound_for", lambda *_: 1.0)
    monkeypatch.setattr(Zuo, "max_overspend", lambda *_: 0.0)
    world = World(tmp_path, min_copies=2)
    world.send(workload(1, 200))
    world.run()
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] > 1.01
    assert (report["bound"], report["max_overspend"], report["exceeded_windows"]) == (None, None, 0)
    assert "no alarm" in report_text(report)


async def test_home_pays_for_the_copies_of_a_new_rule_too(tmp_path):
    world = World(tmp_path, partitions=1, policy="home")
    world.send([event(0, "x", "a", op="write")])
    world.run(idle_to=50)
    world.configure(min_copies=3)
    world.run(idle_to=100)
    report = await world.audit()
    assert report["against_home"]["cost"] > 2 * 20 * 10
    assert report["saved_against_home"] == pytest.approx(0)


async def test_a_ledger_is_recomputed_when_a_site_leaves_as_the_rules_change(tmp_path):
    world = World(tmp_path, partitions=1, sites=HUB, min_copies=2)
    world.send(workload(1, 100, sites=HUB))
    world.run()
    left = {site: prices for site, prices in HUB.items() if site != "hub"}
    world.configure(sites=left, min_copies=1, rules=[{"prefix": "o 1", "sites": ["c"]}])
    world.send(workload(2, 100, 2000, left))
    world.run()
    with world.catalog() as catalog:
        (run,) = find_runs(catalog, world.read)
        ledger, _ = await recompute(run)
    assert ledger.total == pytest.approx(world.ledger_total())
    assert (await world.audit())["windows"]["all"]["ratio"] >= 1


async def test_a_home_that_is_guessed_at_a_new_site_leaves_the_ratio_at_one_or_more(tmp_path):
    world = World(tmp_path, partitions=1, policy="frugal", keep_origin=True, sites={"a": 1, "b": 2})
    world.send([event(0, "x", "a", op="write")])
    world.run(idle_to=20)
    world.configure(sites={"b": 2, "dear": 9})
    world.send([event(500, "x", "b", op="delete")])
    world.run()
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] == pytest.approx(1)
    assert report["max_overspend"] is None


async def test_a_first_site_that_later_rules_chose_is_not_taken_for_an_earlier_one(tmp_path):
    world = World(tmp_path, partitions=1, keep_origin=True, audit={"window_seconds": 100})
    world.send([event(0, "x", "a", op="write")])
    for until, sites in (50, ["a"]), (500, ["b", "c"]), (1000, ["c"]):
        world.configure(rules=[{"prefix": "", "sites": sites}])
        world.run(idle_to=until)
    await world.audit()
    with open_store(world.config) as store:
        totals = [window.after for _, _, window in store.windows(0) if window.basis.number == 1]
    assert totals[0].cost > 0
    assert [total.optimum for total in totals] == pytest.approx([total.cost for total in totals])


async def test_a_lower_bound_that_dips_is_not_counted_twice(tmp_path, monkeypatch):
    world = World(tmp_path, partitions=1, sites={f"s{n}": 1 for n in range(8)} | {"b": 1}, min_copies=4)
    world.configure(audit={"window_seconds": 5})
    monkeypatch.setattr("offline_audit.duty_search.MAX_STATE", 1)
    events = [event(0, "x", "b", op="write"), *(event(19 * n, "x", "b") for n in range(1, 30))]
    world.send(events)
    world.run()
    report = await world.audit()
    assert not report["optimum_exact"]
    assert report["windows"]["all"]["optimum"] <= replayed(world, events, []).optimum * 1.15
