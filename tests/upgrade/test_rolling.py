"""Upgrades a running installation of the first release, as docs/operations.md says: agents first."""

import pytest

from tests.mistakes.installation import assert_stays, comes_true
from tests.servers.process import ROOT, wait_until
from tests.system.deployment import event

AUDIT = {"enabled": True, "window_seconds": 1}


def write_move_and_delete(live, stage):
    """Returns what the objects of this stage must hold from then on."""
    shared, moved, rewritten, deleted = (
        f"{stage}/{name}" for name in ("shared", "moved", "rewritten", "gone")
    )
    for name in shared, rewritten, deleted:
        live.write("a", name, b"first")
        live.copy_to("b", name)
    live.write("c", moved, b"first")
    live.write("b", rewritten, b"second")
    live.delete("c", deleted)
    live.succeed("drain", "c")
    wait_until(lambda: all(site != "c" for site, _ in live.files()), "c's only copy to move")
    live.succeed("drain", "c", "--undo")
    return {shared: b"first", moved: b"first", rewritten: b"second", deleted: None}


def upgrade_agent(live, site):
    live.use_code(ROOT)
    live.stop_agent(site)
    live.start()


def assert_cannot_erase(foreign, live, objects):
    """A running foreign controller hears that the objects are at a, and then that they are deleted."""
    whole = live.stored()
    live_objects = {name: data for name, data in objects.items() if data is not None}
    foreign.send(*(event(name, "a", len(data), "import") for name, data in live_objects.items()))
    comes_true(lambda: foreign.metric("confirmed_copies", "a") > 1, seconds=3)
    foreign.send(*(event(name, "a", 0, "delete") for name in live_objects))
    assert_stays(live.stored, whole)


def test_an_upgrade_keeps_every_object_and_the_history_and_binds_by_itself(install, released, postgres):
    """On PostgreSQL, because the other tests here upgrade a SQLite catalog."""
    live = install(audit=AUDIT, catalog={"url": postgres.create_database()})
    live.use_code(released)
    objects = write_move_and_delete(live.start(), "released")
    live.assert_holds(objects)
    recording = live.folder / "recording.jsonl"
    live.succeed("record", recording)
    replayed = live.json("replay", recording, "--policy", "zuo")

    # The operator's commands stay the released ones for as long as the controller is.
    for stage, sites in ("one new agent", "b"), ("all new agents", "ac"):
        for site in sites:
            upgrade_agent(live, site)
        live.use_code(released)
        objects |= write_move_and_delete(live, stage)
    live.assert_holds(objects)
    live.assert_verifies()
    live.stop_controller()
    before = live.json("run", "--stop-at-end")
    history = live.json("audit", "--history", 1000)["history"]

    live.use_code(ROOT)
    live.start()
    assert "dynrep recover" not in live.controller.output()
    objects |= write_move_and_delete(live, "upgraded")
    live.write("c", "released/shared", b"second")
    live.delete("c", "released/moved")
    objects |= {"released/shared": b"second", "released/moved": None}
    live.assert_holds(objects)
    live.assert_verifies()
    live.succeed("check")

    live.stop_controller()
    after = live.json("run", "--stop-at-end")
    audit = live.json("audit", "--once", "--history", 1000)
    assert after["events"] == live.json("replay", "--topic", live.topic, "--policy", "zuo")["events"]
    assert after["cost"]["total"] > before["cost"]["total"]
    assert after["confirmed_cost"]["total"] > before["confirmed_cost"]["total"]
    closed = history[:-1]  # the last window went on after the upgrade
    assert len(closed) > 3
    for old, new in zip(closed, audit["history"], strict=False):
        assert [new[key] for key in ("start", "events", "cost", "optimum")] == pytest.approx(
            [old[key] for key in ("start", "events", "cost", "optimum")], rel=1e-12
        )
    assert (audit["exceeded_windows"], audit["miscounted_events"]) == (0, 0)
    assert not any(audit["baselines"].values())
    assert audit["windows"]["all"]["events"] == after["events"]
    assert audit["windows"]["all"]["cost"] == pytest.approx(after["cost"]["total"], rel=1e-6)
    again = live.json("replay", recording, "--policy", "zuo")
    assert again["policies"]["zuo"]["total"] == pytest.approx(replayed["policies"]["zuo"]["total"])

    # The stores are bound now, so even a controller that names no catalog is refused.
    foreign = install("foreign", mqtt=live.sections["mqtt"])
    foreign.use_code(released)
    foreign.controller = foreign.start_controller()
    assert_cannot_erase(foreign, live, objects)
    assert live.agent_metrics("a")["dynrep_agent_skipped_total", "foreign"] > 0


def test_a_foreign_controller_that_is_upgraded_first_does_not_take_the_agents_over(install, released):
    live = install()
    live.use_code(released)
    objects = {"report": b"the only copy", "notes": b"another"}
    live.start()
    for name, data in objects.items():
        live.write("a", name, data)
    live.wait_for_copies(a=2)

    # It once had stores of its own, with a copy of one of the objects. The sites b and c are empty.
    foreign = install("foreign")
    foreign.use_code(released)
    foreign.start().write("a", "report", objects["report"])
    foreign.wait_for_copies(a=1)
    foreign.stop()
    for site in live.sites:
        upgrade_agent(live, site)
    foreign.use_code(ROOT)
    foreign.configure(mqtt=live.sections["mqtt"])
    foreign.configure(**{f"sites.{site}": {"url": live.url(site)} for site in live.sites})
    foreign.controller = foreign.start_controller(ready=False)
    assert_cannot_erase(foreign, live, objects)

    # Every site, with data or without, still obeys the released controller, and then its upgrade.
    live.use_code(released)
    objects |= write_move_and_delete(live, "beside the foreign one")
    live.stop_controller()
    live.use_code(ROOT)
    objects |= write_move_and_delete(live.start(), "upgraded")
    live.assert_holds(objects)
    live.assert_verifies()
