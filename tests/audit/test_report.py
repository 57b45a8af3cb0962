"""Spans, the alarm, shadows, history and metrics."""

import json
import subprocess
import time

import pytest
from prometheus_client import CollectorRegistry, generate_latest

from controller.audit.history import read_history
from controller.audit.metrics import AuditCollector
from controller.audit.report import read_report
from controller.audit.table import report_text
from offline_audit.windows import grid_before
from tests.audit.world import START, World, event, inflate, workload
from tests.servers.process import find_program, free_port

DAY = 86400
MIDNIGHT = -START % DAY


def registry_of(config):
    registry = CollectorRegistry()
    registry.register(AuditCollector(config))
    return registry


async def test_spans_add_up_partitions_and_wait_for_the_slower(tmp_path):
    world = World(tmp_path, partitions=3, audit={"window_seconds": DAY / 2})
    for partition, size in (0, 1), (1, 10):  # the third has no event
        times = [MIDNIGHT + 1 + half * DAY / 2 for half in range(20 + partition)]
        world.send([event(at, f"x{partition}", "a", size, "write") for at in times], partition)
    world.run(stop=False)
    spans = (await world.audit())["windows"]
    for name, days in ("last", 0.5), ("day", 1), ("week", 7):
        span = spans[name]
        assert (span["end"] - START - MIDNIGHT, span["end"] - span["start"]) == (9.5 * DAY, days * DAY)
        assert (span["cost"], span["optimum"]) == pytest.approx([11 * days * DAY] * 2)
        assert span["events"] == 4 * days
    assert spans["all"]["cost"] == pytest.approx(9.5 * DAY - 1 + 10 * (10 * DAY - 1))


async def test_a_partition_that_stands_still_does_not_freeze_the_spans(world):
    world.send([event(1, "x", "a"), event(25, "x", "a")], 0)
    world.send([event(at, "y", "a") for at in range(1, 200, 10)], 1)
    world.run(stop=False)
    last = (await world.audit())["windows"]["last"]
    assert (last["start"] - START, last["end"] - START, last["events"]) == (160, 180, 2)


async def test_a_stop_does_not_divide_a_window(tmp_path):
    world = World(tmp_path, partitions=1)
    for at in 1, 25, 25, 30, 45:
        world.send([event(at, "x", "a")])
        world.run()
        report = await world.audit()
    history = read_history(world.config, 10)
    assert [(w["start"] - START, w["end"] - START, w["events"]) for w in history] == [
        (1, 20, 1),
        (20, 40, 3),
        (40, 45, 1),
    ]
    assert sum(w["cost"] for w in history) == pytest.approx(report["windows"]["all"]["cost"])
    assert history[-1]["cost"] == pytest.approx(report["windows"]["last"]["cost"])
    assert read_history(world.config, 2) == history[1:]


def test_the_grid_is_the_controllers_despite_rounding():
    for step in range(17_000_000_000, 17_000_000_200):
        assert grid_before(step * 0.1, 0.1) == (step - 1) * 0.1


async def test_no_ratio_and_no_alarm_while_the_optimum_is_zero(world):
    world.configure(prices={"per_size": "GB", "per_time": "month"})
    world.run(idle_to=0.1)
    world.send(event(7.3, f"x{size}", "c", 10**14 + size * 77_777, "write") for size in range(40))
    world.run()
    report = await world.audit()
    assert (report["windows"]["all"]["ratio"], report["bound_exceeded"]) == (None, False)
    assert registry_of(world.config).get_sample_value("dynrep_audit_ratio", {"window": "all"}) is None


async def test_a_breach_does_not_hide_behind_other_partitions(world, caplog):
    world.send([event(1, "small", "a", 1, "write")], 0)
    world.send([event(1, "large", "a", 10**6, "write")], 1)
    world.run(idle_to=50)
    assert not (await world.audit())["bound_exceeded"]
    inflate(world.config, 0, 3 * 99 - 99 + 0.01)
    world.run(idle_to=100)
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] < 1.001
    assert [p["bound_exceeded"] for p in report["partitions"]] == [True, False]
    assert "BOUND EXCEEDED: partition 0" in report_text(report)
    assert registry_of(world.config).get_sample_value("dynrep_audit_bound_exceeded") == 1
    assert "the cost exceeds the bound" in caplog.text

    world.run(idle_to=200)
    report = await world.audit()
    assert not report["bound_exceeded"]
    assert "exceeded earlier" in report_text(report)
    assert any(window["bound_exceeded"] for window in read_history(world.config, 10))


async def test_the_allowance_covers_a_policys_additive_term(tmp_path):
    world = World(tmp_path, partitions=1, policy="simple")
    world.send([event(0, "x", "c", op="write")])
    world.run(idle_to=0.5)
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] > report["bound"] == 3
    assert (report["windows"]["all"]["allowance"], report["bound_exceeded"]) == (400, False)


async def test_a_real_price_list_has_no_bound_and_a_labelled_lower_bound(tmp_path):
    sites = {site: {"storage": 1, "transfer_out": 5 + n} for n, site in enumerate("abcdefghijklmnop")}
    world = World(tmp_path, partitions=1, sites=sites)
    world.send(workload(1, 30, sites=sites))
    world.run(stop=False)
    inflate(world.config, 0, 1e12)
    world.run()
    report = await world.audit()
    assert (report["bound"], report["optimum_exact"], report["bound_exceeded"]) == (None, False, False)
    assert "only a lower bound" in report_text(report)
    value = registry_of(world.config).get_sample_value
    assert (value("dynrep_audit_bound"), value("dynrep_audit_optimum_exact")) == (None, 0)


async def test_events_missing_from_the_topic_are_reported(world):
    world.send(workload(1, 40))
    world.run()
    world.topic[0][3], world.topic[1][-1] = b"changed", None
    report = await world.audit()
    assert report["miscounted_events"] == 2
    assert "differ by 2 events" in report_text(report)


async def test_a_new_shadow_is_compared_over_its_own_stretch(tmp_path):
    world = World(tmp_path, partitions=1, audit={"shadow": "home,fixed"}, catalog={"cache_objects": 4})
    world.send(event(1, f"o{number}", "b", op="write") for number in range(10))
    world.run(idle_to=100)
    await world.audit()
    for until, shadows in (200, ["everywhere", "home"]), (300, ["fixed", "everywhere", "home"]):
        world.configure(audit={"shadow": shadows})
        world.send([event(until - 50, "o1", "b")])
        world.run(idle_to=until)
        shadows = (await world.audit())["windows"]["all"]["shadows"]
    costs = {name: (shadow["cost"], shadow["controller_cost"]) for name, shadow in shadows.items()}
    assert costs == {
        "home": (200 * 299, 200 * 299),
        "everywhere": (800 * 200, 200 * 200),
        "fixed": (200 * 199, 200 * 199),
    }


async def test_a_shadow_that_returns_has_forgotten_deleted_objects(tmp_path):
    world = World(tmp_path, partitions=1, tombstone_seconds=1000)
    for at, op, shadows in (1, "write", "fixed"), (21, "delete", ""), (41, "write", "fixed"):
        world.configure(audit={"shadow": shadows})
        world.send([event(at, "x", "a", op=op)])
        world.run(idle_to=at + 19)
        report = await world.audit()
    assert report["windows"]["all"]["shadows"]["fixed"]["cost"] == 2 * 19 * 10


async def test_a_shadow_of_the_running_policy_follows_it_through_new_terms(tmp_path):
    world = World(tmp_path, audit={"shadow": ["zuo"]}, catalog={"cache_objects": 4})
    events = workload(5, 120)
    world.send(events[:60])
    world.run(stop=False)
    await world.audit()
    world.configure(sites={"b": 4, "c": 1, "d": 2}, audit={"shadow": ["forever", "zuo"]})
    world.send(events[60:])
    world.run()
    whole = (await world.audit())["windows"]["all"]
    assert whole["shadows"]["zuo"]["cost"] == pytest.approx(whole["cost"])
    assert whole["shadows"]["forever"]["cost"] > whole["cost"] > 0


async def test_old_windows_are_pruned_and_the_totals_stay(world, monkeypatch):
    world.send(workload(1, 40))
    world.run(idle_to=1000)
    await world.audit()
    later = time.time() + (world.config.audit.history_days + 1) * DAY
    monkeypatch.setattr(time, "time", lambda: later)
    world.run(idle_to=1020)
    report = await world.audit()
    assert [window["end"] - START for window in read_history(world.config, 100)] == [1020]
    assert report["windows"]["all"]["cost"] == pytest.approx(world.ledger_total())


async def test_metrics_match_the_report_and_pass_promtool(tmp_path, url):
    world = World(tmp_path, url=url)
    registry = registry_of(world.config)
    assert registry.get_sample_value("dynrep_audit_last_success_timestamp_seconds") == 0
    assert registry.get_sample_value("dynrep_audit_readable") == 1
    assert (read_report(world.config), read_history(world.config, 5), list(tmp_path.iterdir())) == (
        None,
        [],
        [],
    )

    world.send(workload(1, 40))
    world.run()
    report = await world.audit()
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    value = registry.get_sample_value
    assert value("dynrep_audit_last_success_timestamp_seconds") == report["checked_at"] > 0
    assert value("dynrep_audit_bound") == 3
    for window in "last", "day", "week", "all":
        span = report["windows"][window]
        assert value("dynrep_audit_ratio", {"window": window}) == span["cost"] / span["optimum"]
        labels = {"window": window, "policy": "home"}
        assert value("dynrep_audit_shadow_cost", labels) == span["shadows"]["home"]["cost"]
    command = [find_program("promtool"), "check", "metrics"]
    checked = subprocess.run(command, input=generate_latest(registry), capture_output=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, b"")


def test_metrics_without_a_usable_database(tmp_path):
    away = World(tmp_path, url=f"postgresql://127.0.0.1:{free_port()}/none")
    (tmp_path / "dynrep-audit.db").write_text("not a database" * 100)
    for world in away, World(tmp_path):
        assert registry_of(world.config).get_sample_value("dynrep_audit_readable") == 0
