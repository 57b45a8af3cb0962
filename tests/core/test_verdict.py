"""What `dynrep recover` decides for one object."""

import itertools

import pytest
from msgspec.structs import replace

from controller.admin.recover.candidates import Evidence, FormerVersion
from controller.admin.recover.verdict import decide
from controller.agent.protocol import Bytes, Inventoried
from controller.agent.records import Copy
from policies.events import Event
from policies.lifecycle import TRACKED, UNTRACKED

DAY = 86400.0


def holds(version, written_at, checksum=None, **line):
    """A site with an untouched copy on record, which a command confirmed at once."""
    checksum = checksum or version
    copy = Copy(version=version, checksum=checksum, size=8, written_at=written_at, came_by="write", stamp="s")
    known = {"found": Bytes(8, checksum, written_at), "latest_at": written_at, "seq": int(written_at * 1e6)}
    return Inventoried(copy=copy, **known | line)


def has_file(checksum, modified_at, **line):
    return Inventoried(found=Bytes(8, checksum, modified_at), **line)


def event(op, site, time, version=None, via=None):
    return Event(time, "x", site, 8, op, version, via=via)


def finding(*changes, **sites):
    numbers = itertools.count()
    return decide(Evidence("x", sites, list(changes), is_tracked=True), lambda: f"new{next(numbers)}")


def fates(found):
    return {
        site: "kept" if holding.old is None else "set aside" if holding.old.lost else "dropped"
        for site, holding in found.recovered.holdings.items()
    }


def test_files_that_nobody_imported_are_left_alone():
    assert decide(Evidence("x", {"a": has_file("v1", 10)}), str).recovered is None


def test_the_latest_version_on_record_wins():
    found = finding(a=holds("v1", 10), b=holds("v2", 20), c=holds("v2", 20))
    assert fates(found) == {"a": "dropped", "b": "kept", "c": "kept"}
    assert found.doubt is None


@pytest.mark.parametrize(("deleted_at", "fate"), [(5, "kept"), (15, "dropped")])
def test_a_delete_on_any_sites_record_counts_by_its_time(deleted_at, fate):
    assert fates(finding(a=holds("v1", 10), b=Inventoried(deleted_at=deleted_at))) == {"a": fate}


@pytest.mark.parametrize(("file_time", "loser"), [(5, "b"), (15, "a")])
def test_where_only_a_files_time_decides_the_loser_is_set_aside(file_time, loser):
    found = finding(a=holds("v1", 10), b=has_file("other", file_time))
    assert fates(found) == {"a": "kept", "b": "kept", loser: "set aside"}
    assert f"those at {loser} will be set aside" in found.doubt


def test_a_write_event_makes_a_files_place_sure():
    found = finding(event("write", "b", 15), a=holds("v1", 10), b=has_file("other", 15.2))
    assert fates(found) == {"a": "dropped", "b": "kept"}


@pytest.mark.parametrize("other", [holds("v2", 20), Inventoried(deleted_at=20)], ids=["write", "delete"])
def test_a_files_time_undoes_nothing_at_a_site_that_lost_its_records(other):
    assert fates(finding(a=other, b=has_file("v1", 30, records_lost=True)))["b"] == "set aside"


def test_a_copy_whose_record_is_lost_is_known_by_its_checksum():
    found = finding(a=holds("v1", 10), b=has_file("v1", 30, records_lost=True))
    assert fates(found) == {"a": "kept", "b": "kept"}


def test_a_damaged_copy_never_wins_over_a_whole_one():
    found = finding(a=holds("v1", 10), b=holds("v2", 20, found=Bytes(8, "rot", 20)))
    assert found.recovered.version.id == "v1"
    assert fates(found)["b"] == "set aside"
    assert "b is damaged" in found.doubt


@pytest.mark.parametrize(
    ("imported", "fate"),
    [
        (event("import", "a", 30, UNTRACKED), "kept"),
        (event("import", "a", 30, TRACKED), "dropped"),
        (event("import", "a", 15, UNTRACKED), "dropped"),
        (event("import", "a", 30), "dropped"),
    ],
    ids=["put back", "waiting for its drop", "before the delete", "from the former catalog"],
)
def test_bytes_that_were_put_back_and_imported_after_a_delete_live(imported, fate):
    assert fates(finding(event("delete", "a", 20), imported, a=holds("v1", 10))) == {"a": fate}


def test_an_import_replaces_no_write_since_the_delete():
    changes = [event("delete", "a", 20), event("import", "a", 30, UNTRACKED)]
    assert fates(finding(*changes, a=holds("v1", 10), b=holds("v2", 25))) == {"a": "set aside", "b": "kept"}


@pytest.mark.parametrize(
    ("via", "seconds_after_drop", "fate", "is_named"),
    [
        ("log", 1, "kept", False),
        ("log", DAY, "kept", True),
        ("log_of_client", 1, "kept", True),
        ("log_of_client", DAY, "set aside", True),
        ("log_of_no_op", 1, "dropped", False),
    ],
)
def test_a_logged_delete_where_the_object_was_dropped(via, seconds_after_drop, fate, is_named):
    delete = event("delete", "a", 100 + seconds_after_drop, via=via)
    found = finding(delete, a=Inventoried(seq=100 * 10**6), b=holds("v1", 10))
    assert fates(found) == {"b": fate}
    assert (found.doubt is not None) == is_named


@pytest.mark.parametrize(("leaving", "fate"), [(False, "dropped"), (True, "kept")])
def test_a_logged_delete_is_sure_if_it_took_a_copy_that_is_still_on_record(leaving, fate):
    taken = holds("v1", 10, found=None, leaving=leaving)
    assert fates(finding(event("delete", "a", 20, via="log"), a=taken, b=holds("v1", 10))) == {"b": fate}


def test_an_object_that_only_the_topic_knows_is_lost_but_kept_in_the_catalog():
    found = finding(event("write", "gone", 10, via="agent"))
    assert found.lost
    assert found.recovered.version.site == "gone"


def test_a_write_after_a_delete_whose_bytes_are_gone_is_lost():
    assert finding(event("delete", "a", 10), event("write", "a", 20)).lost
    assert not finding(event("write", "a", 10), event("delete", "a", 20)).lost


def test_rotten_bytes_with_no_record_do_not_pass_for_the_write_that_other_sites_confirmed():
    found = finding(event("write", "b", 10), a=holds("v1", 10), b=has_file("rot", 10, records_lost=True))
    assert fates(found) == {"a": "kept", "b": "set aside"}


def test_a_site_that_cannot_read_the_only_bytes_is_named():
    found = finding(event("import", "a", 10), a=Inventoried(problem="input/output error"))
    assert "a could not read it" in found.doubt


def by_transfer(line):
    return replace(line, copy=replace(line.copy, came_by="transfer"))


@pytest.mark.parametrize(
    "other",
    [by_transfer(holds("v1", 10)), has_file("v1", 20, records_lost=True)],
    ids=["a transfer's", "a later file"],
)
def test_an_original_whose_record_is_lost_stays_the_home(other):
    assert finding(a=other, b=has_file("v1", 10, records_lost=True)).recovered.event.site == "b"


def test_an_original_on_record_stays_the_home_beside_an_older_file():
    assert finding(a=has_file("v1", 5), b=holds("v1", 10)).recovered.event.site == "b"


@pytest.mark.parametrize(("former", "home"), [("v1", "b"), ("an earlier version", "a")])
def test_the_former_catalogs_home_counts_for_the_version_that_it_knew(former, home):
    sites = {"a": holds("v1", 10), "b": by_transfer(holds("v1", 10))}
    evidence = Evidence("x", sites, is_tracked=True, former_version=FormerVersion("b", former, 10))
    assert decide(evidence, str).recovered.event.site == home


@pytest.mark.parametrize(
    "known",
    [
        {"changes": [event("import", "a", 20, UNTRACKED)]},
        {"former_version": FormerVersion("a", "found", 20, is_assumed=True)},
    ],
    ids=["to the topic", "to the former catalog"],
)
def test_a_write_beats_bytes_that_are_known_to_have_been_only_found_later(known):
    sites = {"a": holds("found", 20), "b": holds("written", 10)}
    found = decide(Evidence("x", sites, is_tracked=True, **known), str)
    assert fates(found) == {"a": "set aside", "b": "kept"}
    assert found.doubt == "the bytes at b are kept, and those at a will be set aside"


def test_an_older_file_on_no_record_does_not_beat_an_import():
    found = finding(event("import", "a", 20, UNTRACKED), a=holds("found", 20), b=has_file("other", 10))
    assert fates(found) == {"a": "kept", "b": "set aside"}
