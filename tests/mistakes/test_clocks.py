"""A wrong clock never undoes an acknowledged change, or moves a partition's time."""

import time

from tests.mistakes.installation import assert_becomes, assert_stays
from tests.system.deployment import event


def assert_check_blames_the_clock(live):
    checked = live.command("check")
    assert checked.returncode == 1
    assert "clock" in checked.stdout


def test_case_9_a_slow_clock_undoes_no_acknowledged_change(install):
    live = install()
    live.set_clock("c", -20)
    live.start()
    for name in "overwritten", "deleted":
        live.write("a", name, b"old")
    live.wait_for_copies(a=2)
    live.write("c", "overwritten", b"new")
    live.delete("c", "deleted")
    latest = {"overwritten": b"new", "deleted": None}
    live.assert_holds(latest)
    assert_check_blames_the_clock(live)

    # With no controller to follow, it still has its peers to ask.
    live.stop_controller()
    live.stop_agent("c")
    live.start_agent("c")
    live.write("a", "alone", b"old")
    live.write("c", "alone", b"new")
    live.start().assert_holds(latest | {"alone": b"new"})


def test_case_9_a_fast_clock_blocks_no_key(install):
    live = install()
    live.set_clock("c", 600)
    live.start()
    for name in "at c", "at a", "deleted":
        live.write("c", name, b"while fast")
    live.wait_for_outbox("c")
    checked = live.command("check")

    live.stop_agent("c")
    live.set_clock("c", 0)
    live.start()
    live.write("c", "at c", b"once right")
    live.write("a", "at a", b"once right")
    live.delete("b", "deleted")
    live.assert_holds({"at c": b"once right", "at a": b"once right", "deleted": None})
    assert live.metric("rejected_events_total", "future") == 0
    assert checked.returncode == 1
    assert "clock" in checked.stdout
    live.succeed("check")


def test_case_13_a_producers_fast_clock_does_not_move_its_partitions_clock(install):
    # A copy at c lives for 100 s. The long lateness leaves the test's own events time to arrive.
    live = install(partitions=1, prices={"transfer": 400}, run={"lateness_seconds": 30}).start()
    for name in "fresh", "other":
        live.put("a", name, b"bytes")
    live.send(event("fresh", "c", 5), event("other", "a", 5))
    live.wait_for_copies(a=2, c=1)

    live.send(event("other", "a", 5, at=time.time() + 280))
    assert_stays(lambda: live.metric("copies", "c"), 1, seconds=1.5)
    live.send(event("fresh", "c", 5))
    assert_becomes(lambda: live.metric("hits_total", "c"), 1)
    assert live.metric("late_events_total") == 0
    assert live.status()["partitions"][0]["clock"] <= time.time()
