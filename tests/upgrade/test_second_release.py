"""Upgrades a running installation of the second release, agents first, and then gives it a rule."""

import pytest

from tests.servers.process import ROOT, wait_until
from tests.upgrade.released import SECOND, unpack_release
from tests.upgrade.test_rolling import AUDIT, upgrade_agent, write_move_and_delete


def test_an_upgrade_keeps_every_object_and_the_audit_and_can_take_a_rule(install, tmp_path_factory):
    released = unpack_release(tmp_path_factory.mktemp("second"), SECOND)
    live = install(audit=AUDIT)
    live.use_code(released)
    objects = write_move_and_delete(live.start(), "released")
    for stage, sites in ("one new agent", "b"), ("all new agents", "ac"):
        for site in sites:
            upgrade_agent(live, site)
        live.use_code(released)
        objects |= write_move_and_delete(live, stage)
    live.stop_controller()
    before = live.json("run", "--stop-at-end")

    live.use_code(ROOT)
    live.start()
    live.write("c", "released/shared", b"second")
    objects["released/shared"] = b"second"
    live.assert_holds(objects)
    live.stop_controller()
    after = live.json("run", "--stop-at-end")
    audit = live.json("audit", "--once")
    assert after["cost"]["total"] > before["cost"]["total"]
    assert (audit["miscounted_events"], audit["windows"]["all"]["events"]) == (0, after["events"])
    assert audit["windows"]["all"]["cost"] == pytest.approx(after["cost"]["total"], rel=1e-6)

    live.stop()
    live.configure(top={"min_copies": 3})
    live.start()
    everywhere = {(site, name): data for site in "abc" for name, data in objects.items() if data is not None}
    wait_until(lambda: live.files() == everywhere, "three copies of each object")
    live.assert_verifies()
