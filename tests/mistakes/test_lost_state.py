"""A catalog or an agent that has forgotten the latest changes must not keep old bytes in service."""

import json
import shutil

from tests.mistakes.installation import assert_becomes, comes_true


def test_case_7_a_restored_backup_leaves_no_old_copy_in_service(install):
    live = install().start()
    for name in "overwritten", "deleted", "moved":
        live.write("a", name, b"old")
    live.wait_for_copies(a=3)
    live.stop_controller()
    backup = live.folder / "backup"
    backup.mkdir()
    for path in live.folder.glob("dynrep*.db*"):
        shutil.copy(path, backup)

    # The backup knows nothing of the copies at b, and b sleeps through the changes.
    live.start()
    for name in "overwritten", "deleted", "moved":
        live.copy_to("b", name)
    live.wait_for_copies(a=3, b=3)
    live.stop_agent("b")
    live.write("c", "overwritten", b"new")
    live.delete("c", "deleted")
    assert_becomes(lambda: {name for site, name in live.files() if site == "a"}, {"moved"})
    live.stop_controller()
    live.lose_catalog()
    shutil.copytree(backup, live.folder, dirs_exist_ok=True)
    live.start_agent("b")

    advised = live.restart_and_follow_advice()
    if not advised:  # the first release's manual
        live.command("verify", "--repair", "--max-percent", 100)
    live.assert_holds({"overwritten": b"new", "deleted": None, "moved": b"old"})
    live.assert_verifies()
    assert advised


def test_case_7_an_agent_that_lost_its_database_serves_no_old_copy_for_good(install):
    live = install().start()
    for name in "overwritten", "deleted", "untouched":
        live.write("a", name, b"old")
        live.copy_to("b", name)
    live.write("b", "only at b", b"old")
    live.wait_for_copies(a=3, b=4)
    live.stop_agent("b")
    for path in (live.folder / "b" / ".dynrep").glob("agent.db*"):
        path.unlink()
    live.write("a", "overwritten", b"new")
    live.delete("a", "deleted")
    live.start_agent("b")
    latest = {"overwritten": b"new", "deleted": None, "untouched": b"old", "only at b": b"old"}

    def has_old_copies():
        return live.stored() != {name: {data} for name, data in latest.items() if data}

    # Either the old copies go by themselves, or `verify` must say that something is wrong.
    if not comes_true(lambda: not has_old_copies(), seconds=3):
        live.command("verify", "--repair", "--max-percent", 100)
        assert live.command("verify").returncode == 1 or not has_old_copies()
        live.stop_controller()
        live.succeed("recover", "--yes")
        live.start()
    live.assert_holds(latest)
    live.command("verify", "--repair", "--max-percent", 100)
    live.assert_verifies()
    live.delete("c", "only at b")
    live.assert_holds(latest | {"only at b": None})


def test_verify_names_the_copy_of_a_deleted_object_that_a_written_off_site_brings_back(install):
    live = install(sites={"a": 1, "b": 2}, top={"tombstone_seconds": 0.5}).start()
    live.write("a", "deleted", b"old")
    live.copy_to("b", "deleted")
    live.wait_for_copies(a=1, b=1)
    live.stop_agent("b")
    live.succeed("drain", "b", "--lost")
    live.delete("a", "deleted")
    assert_becomes(lambda: live.command("explain", "deleted").returncode, 2)
    live.succeed("drain", "b", "--undo")
    verified = live.start().command("verify", "--json")
    assert verified.returncode == 1
    assert json.loads(verified.stdout)["sites"]["b"]["stray"]["objects"] == ["deleted"]


def test_case_20_verify_fails_and_names_every_object_for_as_long_as_they_are_lost(install):
    live = install().start()
    names = {f"o{index}" for index in range(25)}
    for name in names:
        live.write("a", name, b"the only copy")
    live.wait_for_copies(a=25)
    live.succeed("verify", "--repair")
    for name in names:
        (live.folder / "a" / name).unlink()

    first = live.command("verify", "--repair", "--max-percent", 100, "--json")
    assert_becomes(lambda: live.metric("unconfirmed_objects"), 25)
    later = live.command("verify", "--repair", "--max-percent", 100, "--json")
    assert (first.returncode, later.returncode) == (1, 1)
    assert set(json.loads(first.stdout)["sites"]["a"]["missing"]["objects"]) == names
    assert set(json.loads(later.stdout)["unconfirmed"]["objects"]) == names

    # Deleting them is how an operator accepts the loss.
    for name in names:
        live.delete("b", name)
    live.assert_verifies()
