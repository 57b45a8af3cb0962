"""The agents' records and stores are enough to build a catalog again."""

from pathlib import Path

import pytest

from controller.admin.recover.run import recover
from controller.errors import UsageError
from tests.mistakes.installation import assert_becomes, assert_stays

LATEST = {"untouched": b"old", "overwritten": b"new", "deleted": None, "created": b"new"}


def write_old_versions(live):
    for name in "untouched", "overwritten", "deleted":
        live.write("a", name, b"old")
        live.copy_to("b", name)
    live.wait_for_copies(a=3, b=3)


def change_at_c(live):
    live.write("c", "overwritten", b"new")
    live.write("c", "created", b"new")
    live.delete("c", "deleted")
    live.wait_for_outbox("c")


def assert_recovered(live):
    """Every site gives the latest changes, and the new catalog carries out further ones."""
    live.assert_holds(LATEST)
    live.assert_verifies()
    live.write("b", "overwritten", b"newest")
    live.delete("a", "created")
    live.write("a", "deleted", b"again")
    live.assert_holds(LATEST | {"overwritten": b"newest", "created": None, "deleted": b"again"})


def test_case_6_changes_made_while_the_catalog_was_lost_win_on_a_new_topic(install):
    live = install().start()
    write_old_versions(live)
    live.stop_controller()
    live.lose_catalog()
    change_at_c(live)

    # The steps of the first release's manual.
    live.stop()
    live.use_new_topic(partitions=3)
    live.agents = live.start_agents()
    live.controller = live.start_controller(ready=False)
    for site in live.sites:
        live.command("import", "--site", site)

    advised = live.restart_and_follow_advice()
    assert_recovered(live)
    assert advised


def test_case_6_recover_changes_nothing_unless_it_is_told_to_and_hears_every_site(install):
    live = install().start()
    write_old_versions(live)
    assert live.command("recover", "--yes").returncode != 0, "a controller is running"
    live.stop_controller()
    change_at_c(live)
    files = live.files()
    events = live.status()["events"]

    for answer in "n\n", "":
        assert live.command("recover", input=answer).returncode != 0
    live.stop_agent("c")
    refused = live.command("recover", "--yes")
    assert refused.returncode != 0
    assert "--without" in refused.stderr
    assert live.status()["events"] == events
    assert live.files() == files

    live.start_agent("c")
    live.succeed("recover", input="y\n")
    assert "once a controller has started" in live.succeed("status")
    early = live.command("verify")
    assert early.returncode == 1
    assert "Start one" in early.stderr
    assert_recovered(live.start())


def test_case_8_a_fresh_catalog_on_the_old_topic_warns_and_confirms_everything(install):
    live = install().start()
    live.put("a", "imported", b"as found")
    live.succeed("import", "--site", "a")
    live.wait_for_copies(a=1)
    live.write("b", "imported", b"rewritten")
    live.wait_for_copies(b=1)
    live.succeed("drain", "b")
    live.wait_for_files({("a", "imported"): b"rewritten"})
    live.stop_controller()
    live.lose_catalog()

    advised = live.restart_and_follow_advice()
    assert_becomes(lambda: live.metric("objects"), 1)
    assert_stays(lambda: live.metric("unconfirmed_objects"), 0, seconds=1.5)
    live.assert_holds({"imported": b"rewritten"})
    live.assert_verifies()
    assert advised


def test_a_damaged_catalog_is_recovered_without_a_site_that_is_gone_and_the_audit_goes_on(install):
    live = install(audit={"enabled": True, "window_seconds": 1}).start()
    write_old_versions(live)
    change_at_c(live)
    live.wait_for_copies(a=1, b=1, c=2)
    live.stop_controller()
    live.stop_agent("b")
    with (live.folder / "dynrep.db").open("r+b") as catalog:
        catalog.write(bytes(8192))
    assert "dynrep recover" in live.command("run").stderr

    found = live.json("recover", "--yes", "--without", "b")
    assert (found["objects"], found["deleted"], found["former_damaged"]) == (3, 1, True)
    assert Path(found["replaced"]).exists()
    live.controller = live.start_controller()
    live.wait_for_copies(a=1, c=2)
    for site in "ac":
        found = {name: live.read(site, name) for name in LATEST}
        assert found in (LATEST, LATEST | {"deleted": "status 503"}), "b is silent, so a 404 may be withheld"
    live.assert_verifies()

    live.stop_controller()
    ran = live.json("run", "--stop-at-end")
    audit = live.json("audit", "--once")
    assert audit["miscounted_events"] == 0
    assert audit["windows"]["all"]["cost"] >= ran["cost"]["total"] * (1 - 1e-6)
    replayed = live.json("replay", "--as-run")
    assert replayed["policies"]["zuo"]["total"] == pytest.approx(ran["cost"]["total"], rel=1e-6)


async def test_recover_stops_when_a_controller_of_another_catalog_is_still_at_work(install):
    live = install(sites={"a": 1, "b": 2}).start()
    live.configure(catalog={"path": "elsewhere.db"})

    def write_while_it_asks(_):
        live.write("a", "x", b"bytes")
        live.wait_for_copies(a=1)

    with pytest.raises(UsageError, match="one has just commanded a"):
        await recover(live.config(), [], write_while_it_asks)
    assert not (live.folder / "elsewhere.db").exists()


def test_a_sqlite_catalog_moves_to_postgresql_and_the_old_file_commands_nothing(install, postgres):
    live = install().start()
    write_old_versions(live)
    live.succeed("pause", "--drops", "--reason", "moving")
    live.configure(catalog={"url": postgres.create_database()})
    assert "stop the controller" in live.command("recover", "--yes").stderr
    live.stop_controller()
    change_at_c(live)
    assert live.json("recover", "--yes")["paused"] == "drops"
    status = live.start().status()
    assert status["pause_reason"] == "moving"
    assert status["cost_before_recovery"] > 0
    assert "stop the controllers" in live.command("recover", "--yes").stderr
    live.succeed("resume")
    assert_recovered(live)

    live.stop_controller()
    files = live.files()
    del live.sections["catalog"]
    live.configure()
    live.controller = live.start_controller(ready=False)
    assert_becomes(lambda: live.probe(live.controller, "readyz"), 503)
    assert_stays(live.files, files)
    assert live.probe(live.controller, "readyz") == 503
    assert live.command("check").returncode == 1
