"""Opens what the first release stored. `make_stored.py` made it, and noted that release's own answers."""

import pytest

from tests.mistakes.installation import assert_becomes
from tests.upgrade import stored

OBJECTS = {
    "imported": b"found in the store",
    "shared": b"shared, first version",
    "dir/moved": b"dir/moved, first version",
    "rewritten": b"rewritten, second version",
    "deleted": None,
    "unannounced": b"acknowledged while Kafka was unreachable",
}


def assert_includes(new, old, place):
    """An answer may have gained keys, and must have kept every value."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{place} has lost {key}"
            assert_includes(new[key], value, f"{place}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for index, value in enumerate(old):
            assert_includes(new[index], value, f"{place}[{index}]")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-12), place
    else:
        assert new == old, place


def test_a_stored_recording_replays_to_the_same_bill(install):
    live = install(**stored.SECTIONS)
    replayed = live.json("replay", stored.STORED / "recording.jsonl", "--policy", "zuo", "--skip-bad-rows")
    then = stored.read_json("answers.json")["replay"]
    for key in "events", "objects", "rejected", "optimum", "policies":
        assert_includes(replayed[key], then[key], key)


def test_a_stored_installation_opens_whole_and_carries_on(install):
    live = install(**stored.SECTIONS)
    stored.restore(live)
    then = stored.read_json("answers.json")
    for site in then["status"]["sites"].values():
        site["online"] = False  # nothing has been heard from them since
    assert_includes(live.status(), then["status"], "status")
    assert_includes(live.json("audit", "--history")["history"], then["audit"]["history"], "history")
    for name, explained in then["explain"].items():
        assert_includes(live.json("explain", name), explained, name)

    # The stored timers are long overdue: the spare copy goes, and c's only copy moves to a cheaper site.
    live.start()
    assert_becomes(lambda: sum(name == "shared" for _, name in live.files()), 1)
    assert_becomes(lambda: [site for site, name in live.files() if name == "rewritten"], ["a"])
    live.assert_holds(OBJECTS)
    live.assert_verifies()
    assert all((live.folder / site / ".dynrep" / "owner.json").exists() for site in live.sites)

    live.stop_controller()
    ran = live.json("run", "--stop-at-end")
    audit = live.json("audit", "--once")
    assert ran["cost"]["total"] > then["status"]["cost"]["total"]
    assert (audit["exceeded_windows"], audit["miscounted_events"]) == (0, 0)
    assert not any(audit["baselines"].values())
    assert audit["windows"]["all"]["start"] == then["audit"]["windows"]["all"]["start"]
    assert audit["windows"]["all"]["events"] == ran["events"]
    assert audit["windows"]["all"]["cost"] == pytest.approx(ran["cost"]["total"], rel=1e-6)
