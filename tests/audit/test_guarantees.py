"""A bound and its alarm appear only where the proof holds."""

import pytest

from controller.audit.table import report_text
from policies.zuo import Zuo
from tests.audit.test_report import registry_of
from tests.audit.world import World, event, inflate, workload

# Nothing is cheaper to read from than b.
UNEVEN = {"a": {"storage": 1, "transfer_out": 50}, "b": 2, "c": {"storage": 5, "transfer_out": 70}}


async def test_ranges_void_the_bound_on_the_ratio_but_not_the_alarm(tmp_path):
    world = World(tmp_path, partitions=1, sites={"a": 0.1, "b": 0.1, "c": 0.1}, keep_origin=True)
    world.send([event(number, f"x{number}", "c", 1000) | {"sent": 1} for number in range(3)])
    world.run()
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] > 100
    assert (report["bound"], report["exceeded_windows"]) == (None, 0)
    assert registry_of(world.config).get_sample_value("dynrep_audit_bound") is None
    assert "the ratio itself has no bound" in report_text(report)

    inflate(world.config, 0, 3 * 1000 * 20 + 1000)
    world.run(idle_to=3)
    assert (await world.audit())["bound_exceeded"]


async def test_a_policy_that_decides_by_ranges_has_no_alarm_after_one(tmp_path, monkeypatch):
    monkeypatch.setattr(Zuo, "on_range_read", lambda *_: None, raising=False)
    world = World(tmp_path, partitions=1)
    world.send([event(0, "x", "c", 1000) | {"sent": 1}])
    world.run()
    assert "no alarm" in report_text(await world.audit())


async def test_no_policy_has_a_bound_with_fees(tmp_path, monkeypatch):
    monkeypatch.setattr(Zuo, "bound_for", lambda *_: 2.0)  # as a plug-in from before real bills would say
    world = World(tmp_path, partitions=1, prices={"put_fee": 10**6})
    world.send([event(0, "x", "c")])
    world.run(idle_to=30)
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] > 100
    assert (report["bound"], report["exceeded_windows"]) == (None, 0)


@pytest.mark.parametrize("more_sites", [0, 5])
async def test_the_bound_at_uneven_prices_ends_with_a_birth_elsewhere(tmp_path, more_sites):
    sites = UNEVEN | {f"s{number}": {"storage": 3, "transfer_out": 30} for number in range(more_sites)}
    world = World(tmp_path, partitions=1, sites=sites, keep_origin=True)
    world.send(sent for sent in workload(1, 200, sites=sites) if sent["op"] == "read")
    world.run(idle_to=2000)
    report = await world.audit()
    assert (report["bound"], report["exceeded_windows"]) == (2, 0)

    world.send([event(2001, "x", "c", op="write")])
    world.run()
    report = await world.audit()
    assert report["bound"] is None
    assert "no alarm" in report_text(report)
