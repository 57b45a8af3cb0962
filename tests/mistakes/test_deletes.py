"""Taking back a delete: by putting the bytes back, or from the trash."""

import asyncio

import pytest

from controller.admin.trash import empty_trash
from tests.mistakes.installation import assert_becomes, assert_stays
from tests.system.deployment import SITES, content, event


def test_case_4_bytes_that_were_put_back_and_imported_outlive_the_paused_drop(install):
    live = install().start()
    for name in "by-endpoint", "by-event", "edited", "meant":
        live.write("a", name, name.encode())
        live.copy_to("b", name)
    live.wait_for_copies(a=4, b=4)
    live.succeed("pause", "--drops", "--reason", "a wrong delete")
    for name in "by-endpoint", "edited", "meant":
        live.delete("a", name)
    (live.folder / "a" / "by-event").unlink()
    live.send(event("by-event", "a", 0, "delete"))
    assert_becomes(lambda: live.metric("objects"), 0)

    # `meant` is still in the store, waiting for its drop, but nobody puts it back.
    put_back = {"by-endpoint": b"by-endpoint", "by-event": b"by-event", "edited": b"from an older backup"}
    for name, data in put_back.items():
        (live.folder / "a" / name).unlink(missing_ok=True)
        live.put("a", name, data)
    live.succeed("import", "--site", "a")
    live.succeed("resume")
    assert_becomes(live.stored, {name: {data} for name, data in put_back.items()})
    assert_stays(live.stored, {name: {data} for name, data in put_back.items()})
    live.assert_holds(put_back | {"meant": None})
    live.assert_verifies()


def test_case_4_a_fresh_catalog_on_the_old_topic_does_not_erase_what_was_put_back(install):
    live = install().start()
    live.write("a", "x", b"precious")
    live.wait_for_copies(a=1)
    live.delete("a", "x")
    live.wait_for_files({})
    live.put("a", "x", b"precious")
    live.succeed("import", "--site", "a")
    live.stop_controller()
    live.lose_catalog()

    advised = live.restart_and_follow_advice()
    assert_stays(live.stored, {"x": {b"precious"}}, seconds=1.5)
    live.assert_holds({"x": b"precious"})
    assert advised


def test_an_old_delete_is_no_reason_for_a_404_while_the_site_with_a_later_write_is_down(install):
    live = install().start()
    live.delete("c", "x")
    live.write("a", "x", b"written since")
    live.succeed("drain", "a")
    live.wait_for_files({("b", "x"): b"written since"})
    live.delete("c", "gone")
    live.stop_agent("b")
    assert live.read("c", "x") == "status 503"
    assert live.read("c", "gone") is None


def test_a_site_never_goes_back_before_its_own_write_while_the_new_copy_is_unreachable(install):
    live = install().start()
    live.write("c", "x", b"old")
    live.wait_for_copies(c=1)
    live.stop_agent("c")
    live.write("b", "x", b"new")
    live.succeed("drain", "b")
    live.wait_for_files({("a", "x"): b"new", ("c", "x"): b"old"})
    live.stop_controller()
    live.stop_agent("a")
    live.start_agent("c")
    assert live.read("b", "x") == "status 503"


def test_the_trash_keeps_one_copy_of_a_deleted_object_and_undelete_brings_it_back(install):
    live = install(top={"trash_seconds": 3600}).start()
    objects = {"photos/ünï cat.png": content("cat", 5000), "notes": content("notes", 300)}
    for name, data in objects.items():
        live.write("b", name, b"an earlier version")
        live.write("b", name, data)
        live.copy_to("c", name)
    live.wait_for_copies(b=2, c=2)
    for name in objects:
        live.delete("a", name)
    live.assert_holds(dict.fromkeys(objects))
    live.wait_for_copies()

    trash = live.json("trash")
    assert sorted(item["object"] for item in trash["objects"]) == sorted(objects)
    assert trash["size_bytes"] == 5300
    assert trash["cost_per_month"] == pytest.approx(
        sum(item["size"] * SITES[item["site"]] * 730 * 3600 for item in trash["objects"])
    )
    assert_becomes(lambda: "The trash holds 2 objects" in live.succeed("status"), True)

    live.stop()
    live.start()
    refused = live.command("undelete", "never-written")
    assert refused.returncode != 0
    assert "never-written" in refused.stdout + refused.stderr
    live.succeed("undelete", "photos/ünï cat.png")
    live.assert_holds(objects | {"notes": None})
    assert "cat.png" not in live.succeed("trash")

    # What was written since the delete must not be replaced by what the trash holds.
    live.write("a", "notes", b"written since")
    assert live.command("undelete", "notes").returncode != 0
    live.assert_holds(objects | {"notes": b"written since"})
    live.assert_verifies()


def test_undelete_waits_for_every_site_and_finds_what_a_pause_kept_out_of_the_trash(install):
    live = install(top={"trash_seconds": 3600}).start()
    for site, data in ("a", b"first"), ("c", b"second"):
        live.write(site, "dir/twice", data)
        live.wait_for_copies(**{site: 1})
        live.delete(site, "dir/twice")
        live.wait_for_copies()
    live.stop_agent("c")
    refused = live.command("undelete", "dir/twice")
    assert live.stored() == {}, "the trash at a has only an earlier version"
    assert refused.returncode == 1
    assert "c may have its latest version" in refused.stdout

    live.start()
    for name in "dir/paused", "other":
        live.write("b", name, b"bytes")
    live.wait_for_copies(b=2)
    live.succeed("pause", "--drops", "--reason", "a wrong delete")
    for name in "dir/paused", "other":
        live.delete("a", name)
    assert_becomes(lambda: live.metric("objects"), 0)
    assert live.json("undelete", "--prefix", "dir/")["restored"] == {"dir/paused": "b", "dir/twice": "c"}
    live.succeed("resume")
    live.assert_holds({"dir/twice": b"second", "dir/paused": b"bytes", "other": None})

    assert live.command("trash", "--empty", input="n\n").returncode == 1
    assert live.json("trash", "--empty", "--yes", "--prefix", "dir/")["size_bytes"] == len(b"first")
    shown = live.json("trash")
    assert [item["object"] for item in shown["objects"]] == ["other"]

    # What reaches the trash while the question is open was never shown, so it stays.
    live.delete("a", "dir/paused")
    assert_becomes(lambda: len(live.json("trash")["objects"]), 2)
    asyncio.run(empty_trash(live.config(), shown))
    assert [item["object"] for item in live.json("trash")["objects"]] == ["dir/paused"]


def test_the_trash_frees_its_bytes_after_trash_seconds(install):
    live = install(top={"trash_seconds": 3}).start()
    data = content("x", 1000)

    def is_on_disk():
        files = (path for site in live.sites for path in (live.folder / site).rglob("*"))
        return any(_read_if_file(path) == data for path in files)

    live.write("a", "x", data)
    live.wait_for_copies(a=1)
    live.delete("a", "x")
    live.wait_for_files({})
    assert is_on_disk()
    assert_becomes(is_on_disk, False)
    assert live.command("undelete", "x").returncode != 0
    live.assert_holds({"x": None})


def _read_if_file(path):
    try:
        return path.read_bytes()
    except (FileNotFoundError, IsADirectoryError):
        return None
