"""The promise against `home`, and the money saved."""

import random
import shutil
from dataclasses import replace

import pytest

from controller.audit.history import read_history
from controller.audit.table import report_text
from controller.catalog.catalog import PARTITIONS
from controller.core.ports import PartitionRow
from controller.core.state import decode_progress, decode_record
from offline_audit.comparison import Comparison
from policies.events import Event
from policies.frugal import Frugal
from policies.placer import Placer
from tests.audit.released.make_states import log_line
from tests.audit.test_report import registry_of
from tests.audit.world import START, World, event, inflate, messy_run, workload

HUB = {
    "a": {"storage": 2, "transfer_out": 60, "get_fee": 5, "put_fee": 40},
    "b": {"storage": 2, "transfer_out": 90, "put_fee": 40},
    "c": {"storage": 5, "get_fee": 1},
    "hub": {"storage": 1, "transfer_out": 0, "put_fee": 9},
}
LOGS = {"format": "s3", "default_site": "a", "agent_users": [], "networks": {"c": ["10.0.0.3/32"]}}


def with_ranges(events, seed=0):
    rng = random.Random(seed)
    extras = [{}, {}, {"sent": 3}, {"served_by": "a"}]
    return [sent | rng.choice(extras) if sent["op"] == "read" else sent for sent in events]


def logged_reads(times):
    """Whole reads of 1,000 bytes at site c."""
    lines = [log_line(event(at, f"o{at % 3}", "c")) for at in times]
    return [line.replace(b" 206 - 1 ", b" 200 - 1000 ") for line in lines]


def replayed(world, events, policies):
    replay = Comparison(world.config.terms(), policies)
    replay.feed((Event(**sent), sent["time"]) for sent in events)
    return replay.result(events[-1]["time"])


def slack(report):
    """By partition, what the promise allows and the controller has not spent."""
    return [
        (1 + p["max_overspend"]) * bills["home_cost"] + bills["credit"] - bills["cost"]
        for p in report["partitions"]
        for bills in [p["against_home"]]
    ]


def controllers_slack(world):
    """The same, as the running policy's own books have it."""
    amounts = []
    with world.catalog() as catalog:
        for found in sorted(catalog.database.get(PARTITIONS, list(world.topic))):
            row = PartitionRow(*found)
            progress = decode_progress(row.progress)
            policy = Placer(world.config.terms(), progress.ledger).policy
            policy.restore(row.learned)
            objects = catalog.objects(catalog.names(row.partition, "", 1000))
            all_copies = [decode_record(body).copies for _, _, body in objects if body]
            prepaid = sum(policy.prepaid(copies, progress.clock) for copies in all_copies if copies)
            amounts.append(policy.headroom(progress.clock) + prepaid)
    return amounts


@pytest.mark.parametrize("shadows", [[], ["frugal", "fixed_7d", "home"]])
async def test_the_saving_and_the_shadows_equal_a_replay(tmp_path, shadows):
    world = World(tmp_path, partitions=1, sites=HUB, audit={"shadow": shadows}, catalog={"cache_objects": 8})
    events = with_ranges(workload(1, 300, sites=HUB))
    for start in range(0, 300, 100):
        world.send(events[start : start + 100])
        world.run(stop=start == 200)
        report = await world.audit(restart=True)

    result = replayed(world, events, ["zuo", "home", "frugal", "fixed_7d"])
    saved = result.spent("home") - result.spent("zuo")
    whole = report["windows"]["all"]
    assert whole["optimum"] == pytest.approx(result.optimum)
    assert report["saved_against_home"] == pytest.approx(saved)
    assert {name: shadow["cost"] for name, shadow in whole["shadows"].items()} == pytest.approx(
        {name: result.spent(name) for name in shadows}
    )
    assert registry_of(world.config).get_sample_value("dynrep_audit_saved_against_home") == pytest.approx(
        saved
    )
    assert f"{'Saved' if saved > 0 else 'Lost'} {abs(saved):,.0f}" in report_text(report)


async def test_the_saving_adds_up_across_baselines_with_the_moves_between_them(tmp_path):
    world = World(tmp_path, partitions=1, policy="home")
    world.send([event(0, "x", "a", op="write"), event(5, "x", "c")])
    world.run(idle_to=20)
    assert (await world.audit())["saved_against_home"] == pytest.approx(0)

    world.configure(policy="everywhere", prices={"transfer": 30})
    world.run(idle_to=40)
    report = await world.audit()
    moves, storage = 2 * 10 * 30, (2 + 5) * 10 * 20
    assert report["saved_against_home"] == pytest.approx(-moves - storage)
    assert report["against_home"]["since"] == START
    assert report["against_home"]["cost"] == pytest.approx(world.ledger_total())
    assert f"Lost {moves + storage:,}.00 against home" in report_text(report)


async def test_home_pays_to_leave_a_removed_site_too(tmp_path):
    world = World(tmp_path, partitions=1, policy="home")
    world.send([event(0, "x", "c", op="write")])
    world.run(idle_to=20)
    world.configure(sites={"a": 1, "b": 2})
    world.run(idle_to=40)
    bills = (await world.audit())["against_home"]
    assert [bills["home_cost"], bills["cost"]] == pytest.approx([5 * 10 * 20 + 10 * 20 + 10 * 20] * 2)


async def test_time_that_a_restore_runs_again_is_saved_once(tmp_path):
    world = World(tmp_path, partitions=1, policy="home")
    world.send([event(0, "x", "a", op="write")])
    world.run(idle_to=20)
    shutil.copy(world.config.catalog.path, tmp_path / "backup")
    world.run(idle_to=100)
    await world.audit()
    shutil.move(tmp_path / "backup", world.config.catalog.path)
    for idle_to in 20, 60, 100, 140:
        world.run(idle_to=idle_to)
        report = await world.audit()
    assert report["baselines"]["catalog_restored"] == 1
    assert report["against_home"]["home_cost"] == pytest.approx(10 * 140)


async def test_second_transfers_count_against_the_saving(tmp_path):
    world = World(tmp_path, partitions=1, source=LOGS, audit={"shadow": ["zuo"]})
    world.send(logged_reads(range(3)), 0)
    world.run()
    report = await world.audit()
    ledger = world.progress()[0].ledger
    assert ledger.second_transfer == 3 * 1000 * 20
    assert report["against_home"]["cost"] == pytest.approx(ledger.total + ledger.second_transfer)
    assert report["windows"]["all"]["shadows"]["zuo"]["saving"] == pytest.approx(0)


async def test_the_smallest_overspend_raises_the_alarm(tmp_path, caplog):
    world = World(tmp_path, policy="frugal")
    world.send([event(0, "small", "a", 1, "write")], 0)
    world.send([event(0, "large", "a", 10**6, "write")], 1)
    world.run(idle_to=50)
    inflate(world.config, 0, 0.999)  # home will have cost 100
    world.run(idle_to=100)
    report = await world.audit()
    assert not report["bound_exceeded"]
    assert "Within the promise of frugal: cost <= 1.01 x home." in report_text(report)

    inflate(world.config, 0, 0.202)
    world.run(idle_to=120)
    report = await world.audit()
    assert (report["overspent"], report["bound_exceeded"]) == (True, True)
    assert [partition["overspent"] for partition in report["partitions"]] == [True, False]
    assert "BOUND EXCEEDED: partition 0 has cost 121.201, more than 1.01 x home 120." in report_text(report)
    assert "exceeds the promise" in caplog.text
    assert read_history(world.config, 1)[0]["overspent"]
    sample = registry_of(world.config).get_sample_value
    names = ["overspent", "bound_exceeded", "max_overspend"]
    assert [sample(f"dynrep_audit_{name}") for name in names] == [1, 1, 0.01]


async def test_a_policy_that_forgets_its_second_transfers_is_caught(tmp_path, monkeypatch):
    start = Frugal.__init__
    monkeypatch.setattr(
        Frugal, "__init__", lambda self, terms: start(self, replace(terms, served_remotely=False))
    )
    world = World(tmp_path, partitions=1, policy="frugal", source=LOGS)
    world.send(logged_reads(range(0, 90, 10)), 0)
    world.run()
    report = await world.audit()
    assert report["windows"]["all"]["cost"] <= 1.01 * report["against_home"]["home_cost"]
    assert report["overspent"]


async def test_frugal_keeps_its_promise_with_second_transfers(tmp_path):
    world = World(tmp_path, partitions=1, policy="frugal", source=LOGS, max_overspend=0.1)
    world.send(logged_reads(range(300)), 0)
    world.run()
    report = await world.audit()
    assert world.progress()[0].ledger.second_transfer > 0
    assert report["exceeded_windows"] == 0
    assert slack(report) == pytest.approx(controllers_slack(world))


@pytest.mark.parametrize(("seed", "max_overspend"), [(0, 0.01), (1, 0), (2, 0.2)])
async def test_no_false_alarm_across_restarts_changed_prices_and_snapshots(tmp_path, seed, max_overspend):
    """Each round is a new owner of every partition, as after a rebalance."""
    world = World(
        tmp_path, policy="zuo", max_overspend=max_overspend, sites=HUB, catalog={"cache_objects": 7}
    )
    world.configure(audit={"shadow": ["frugal"]})
    changes = {
        0: {"policy": "frugal"},
        2: {"prices": {"transfer": 35}},
        3: {"tombstone_seconds": 5},
        6: {"sites": {site: HUB[site] for site in ("a", "b", "hub")}},
    }
    for number in messy_run(world, seed, rounds=10):
        if number == 4:
            world.first_offsets = {partition: len(messages) for partition, messages in world.topic.items()}
        report = await world.audit(restart=number % 2 == 1)
        world.configure(**changes.get(number, {}))
        if number == 6:  # audit the removal before the versions that it moved are overwritten
            world.run(stop=False)
            await world.audit()
        if number in (5, 9):  # the partitions stand at a checkpoint
            assert slack(report) == pytest.approx(controllers_slack(world))
    assert (report["miscounted_events"], report["exceeded_windows"]) == (0, 0)
    assert (report["baselines"]["terms_changed"], report["baselines"]["offsets_lost"]) == (6, 2)


async def test_the_promise_is_not_checked_against_a_guessed_home(tmp_path):
    world = World(tmp_path, partitions=1, policy="frugal")
    world.send([event(0, "x", "c", op="write")])
    world.run()
    world.configure(sites={"a": 1, "b": 2})
    world.send([event(30, "x", "a", op="write")])
    world.run()
    report = await world.audit()
    assert (report["max_overspend"], report["exceeded_windows"]) == (None, 0)
