"""An audit and a journal that 77e8ea3 left behind. `released/make_states.py` says how they were made."""

import base64
import json
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from controller.audit.as_run import find_runs, recompute
from controller.audit.database import FORMAT, open_store
from controller.audit.history import read_history
from controller.audit.report import read_report
from controller.audit.table import report_text
from offline_audit.optimum import Optimum
from offline_audit.tracking import Tracker
from policies.prices import Prices
from policies.terms import Terms
from tests.audit.world import World, event, workload

STATES = Path(__file__).parent / "released" / "states.zip"
SAME_PRICING = ["plain", "adaptive", "uneven", "many_sites"]


def open_released(tmp_path, name):
    """The world, and the released audit's reports."""
    with zipfile.ZipFile(STATES) as archive:
        archive.extractall(tmp_path, [path for path in archive.namelist() if path.startswith(f"{name}/")])
    facts = json.loads((tmp_path / name / "world.json").read_text())
    world = World(tmp_path / name, partitions=1, **facts["values"])
    world.send([message.encode() for message in facts["topic"]], 0)
    return world, facts


def assert_quiet(report):
    assert (report["miscounted_events"], report["exceeded_windows"]) == (0, 0)


@pytest.mark.parametrize("name", [*SAME_PRICING, "fees", "logs"])
def test_the_stored_results_open_whole(tmp_path, name):
    world, facts = open_released(tmp_path, name)
    report = read_report(world.config)
    assert report["windows"] == facts["first"]["windows"]
    assert facts["first"]["partitions"][0].items() <= report["partitions"][0].items()
    assert sum(window["events"] for window in read_history(world.config, 1000)) == 80
    assert "since baseline" in report_text(report)


@pytest.mark.parametrize("name", SAME_PRICING)
async def test_the_rest_of_the_journal_is_audited_as_it_was_run(tmp_path, name):
    world, facts = open_released(tmp_path, name)
    report = await world.audit()
    whole = report["windows"]["all"]
    expected = facts["both"]["windows"]["all"]
    assert_quiet(report)
    assert (report["bound"], whole["events"], whole["cost"]) == (
        facts["both"]["bound"],
        160,
        expected["cost"],
    )
    for policy, shadow in expected["shadows"].items():
        assert whole["shadows"][policy] == pytest.approx(shadow)
    if report["optimum_exact"]:
        assert whole["optimum"] == pytest.approx(expected["optimum"])
    else:  # versions born in the second half have the tighter lower bound
        assert expected["optimum"] < whole["optimum"] < whole["cost"]
    with open_store(world.config) as store:
        assert store.meta()["format"] == str(FORMAT)


async def test_a_released_ledger_can_still_be_recomputed(tmp_path):
    world, _ = open_released(tmp_path, "plain")
    with world.catalog() as catalog:
        (run,) = find_runs(catalog, world.read)
        ledger, events = await recompute(run)
    assert (ledger.total, events) == (pytest.approx(world.ledger_total()), 160)


async def test_the_savings_go_back_to_the_baseline_where_home_was_priced_right(tmp_path):
    world, facts = open_released(tmp_path, "plain")
    for report, released in (read_report(world.config), facts["first"]), (await world.audit(), facts["both"]):
        home = released["windows"]["all"]["shadows"]["home"]
        assert report["saved_against_home"] == pytest.approx(home["cost"] - home["controller_cost"])


@pytest.mark.parametrize("name", ["fees", "logs"])
async def test_a_saving_that_was_priced_wrong_is_not_carried_over(tmp_path, name):
    world, facts = open_released(tmp_path, name)
    report = await world.audit()
    assert_quiet(report)
    assert (report["windows"]["all"]["events"], report["saved_against_home"]) == (160, None)
    assert facts["both"]["bound"] == 3
    assert report["bound"] == (None if name == "fees" else 3)
    assert not any(report["baselines"].values())


@pytest.mark.parametrize("name", ["logs_with_other_events", "logs_with_other_names"])
async def test_logs_that_are_read_differently_now_start_a_baseline(tmp_path, name):
    world, facts = open_released(tmp_path, name)
    assert facts["both"]["windows"]["all"]["events"] == 161
    await world.audit()
    world.run(idle_to=1100)
    report = await world.audit()
    assert_quiet(report)
    assert report["baselines"]["upgraded"] == 1
    assert "before an upgrade" in report_text(report)


@pytest.mark.parametrize("name", [*SAME_PRICING, "fees"])
async def test_real_bills_begin_where_the_new_controller_does(tmp_path, name):
    world, _ = open_released(tmp_path, name)
    world.send(workload(3, 60, start=1000, objects=12), 0)
    world.run(idle_to=2000)
    before = await world.audit()
    world.send([event(2001, "new", "c", 1000) | {"served_by": "a", "sent": 1}], 0)
    world.run()
    report = await world.audit()
    assert_quiet(report)
    assert not any(report["baselines"].values())
    assert report["windows"]["all"]["cost"] == pytest.approx(world.ledger_total())
    assert report["saved_against_home"] < before["saved_against_home"] - 10_000  # it copied all 1,000 bytes
    assert report["bound"] is None


def test_objects_of_format_2_go_on_to_the_costs_that_their_release_found():
    """Release 406e53f saved one unread and one read version of each method, and then applied these reads."""
    lines = (Path(__file__).parent / "released" / "objects-format-2.jsonl").read_text().splitlines()
    assert len(lines) == 6
    for case in map(json.loads, lines):
        saved = SimpleNamespace(objects=lambda _, case=case: [("x", base64.b64decode(case["body"]))])
        frontier = Tracker(saved, {}).edit(["x"])["x"].frontier
        prices = Prices({f"s{n}": n + 1 for n in range(case["sites"])}, 20, routes=case["routes"])
        optimum = Optimum(Terms(prices, "s0"))
        optimum.read(frontier, "s1", 5.0)
        optimum.read(frontier, "s0", 9.0)
        assert optimum.cost(frontier, 50.0) == pytest.approx(case["cost"])
