"""One suite for SQLite and PostgreSQL."""

from concurrent.futures import ThreadPoolExecutor
from math import inf

import pytest

from controller.catalog.catalog import META, FencedError
from controller.catalog.connect import NoCatalogError, connect, open_existing
from controller.catalog.database import UnavailableError
from controller.config.model import CatalogSection
from controller.core.ports import Changes, PartitionRow
from controller.core.state import Doubt, decode_inbox_message
from controller.errors import UsageError
from offline_audit.journal import Skip, encode_entries

NAMES = [
    "007",
    "7",
    "A",
    "a",
    "a ",
    "x'); DROP TABLE dynrep_objects; --",
    "%s ?",
    "{NULL}",
    'q"\\',
    "é",
    "😀" * 256,
]


def test_a_commit_is_there_for_the_next_owner(catalog, open_catalog):
    epochs, rows = catalog.claim([0, 1], "first")
    assert [row.progress for row in rows] == [None, None]
    row = PartitionRow(1, 5.0, 4.5, b"progress", b"")
    objects = [(name, 1, name.encode()) for name in NAMES]
    catalog.commit(
        epochs, Changes(partitions=[row], objects=objects, journal=[(1, 1, 9, encode_entries([Skip(3)]))])
    )

    other = open_catalog()
    assert other.claim([1], "second")[1] == [row]
    assert sorted(other.objects([*NAMES, "unknown"])) == sorted(objects)
    assert other.names(1, "", 100) == sorted(NAMES)
    assert other.names(1, "A", 2) == ["a", "a "]
    assert other.journal(1, 0, 10) == [(1, [Skip(3)])]
    assert other.view()[3:] == (2, 0.0, 4.5, 0)


def test_a_former_owner_commits_nothing(catalog, open_catalog):
    stale, _ = catalog.claim([0, 1], "first")
    open_catalog().claim([1], "second")
    with pytest.raises(FencedError):
        catalog.commit(stale, Changes(objects=[("x", 0, b"")]))
    assert catalog.objects(["x"]) == []


def test_a_commit_that_fails_midway_leaves_nothing(catalog):
    epochs, _ = catalog.claim([0], "first")
    with pytest.raises(Exception, match=r"bindings|zip"):
        catalog.commit(epochs, Changes(objects=[("x", 0, b"")], journal=[(0, 1)]))
    assert catalog.objects(["x"]) == []


def test_timers_come_in_order_by_queue(catalog):
    epochs, _ = catalog.claim([0, 1], "first")
    timers = [
        ("x", "q", 0, 3.5),
        ("y", "q", 0, 2),
        ("z", "q", 0, 1.0),
        ("x", "other", 0, 0.0),
        ("w", "q", 1, 0.0),
    ]
    catalog.commit(epochs, Changes(timers=timers))
    catalog.commit(epochs, Changes(timers=[("z", "q", 0, 9.0)], cleared_timers=[("x", "q")]))
    assert catalog.timers(0, "q", -inf, 10) == [("y", 2), ("z", 9)]
    assert catalog.timers(0, "q", 2.5, 1) == [("z", 9)]


def test_an_object_keeps_its_first_owner(catalog):
    catalog.reserve({"x": 1})
    catalog.reserve({"x": 2, "y": 2})
    assert sorted(catalog.objects(["x", "y"])) == [("x", 1, None), ("y", 2, None)]


def test_mail_keeps_its_order_until_it_is_read(catalog):
    epochs, _ = catalog.claim([0], "first")
    catalog.add_to_inbox([(index % 2, Doubt(f"o{index}", "a")) for index in range(6)])
    letters = catalog.inbox([0], 2)
    assert [decode_inbox_message(body).object for _, _, body in letters] == ["o0", "o2"]
    catalog.commit(epochs, Changes(read_inbox=[(number,) for number, _, _ in letters]))
    assert (len(catalog.inbox([0], 10)), catalog.view().inbox_size) == (1, 4)


def test_the_journal_is_pruned_from_the_front_and_keeps_its_latest(catalog):
    epochs, _ = catalog.claim([0], "first")
    rows = [(0, seq, at, encode_entries([])) for seq, at in enumerate([10, 30, 15, 40], 1)]
    catalog.commit(epochs, Changes(journal=rows))
    for before, kept in (20, [2, 3, 4]), (100, [4]):
        catalog.prune_journal(0, before)
        assert [seq for seq, _ in catalog.journal(0, 0, 10)] == kept


@pytest.mark.parametrize(
    ("topic", "dry_run", "cause"), [("other", False, "belongs to"), ("events", True, "is live")]
)
def test_a_catalog_serves_one_purpose(catalog, topic, dry_run, cause):
    with pytest.raises(UsageError, match=cause):
        catalog.prepare(topic, dry_run)


def test_a_promotion_fences_the_dry_run(open_catalog):
    dry = open_catalog()
    dry.prepare("events", dry_run=True)
    epochs, _ = dry.claim([0], "dry")
    assert not open_catalog().prepare("events", dry_run=False, promote=True).dry_run
    with pytest.raises(FencedError):
        dry.commit(epochs, Changes())


def test_a_newer_format_is_refused(catalog):
    catalog.database.put(META, [("stamp", '{"format": 99}')])
    with pytest.raises(UsageError, match="format 99"):
        catalog.prepare("events", dry_run=False)


def test_only_a_controller_makes_a_catalog(section):
    with pytest.raises(NoCatalogError):
        open_existing(section)
    assert not section.path.exists()


def test_controllers_that_start_together_share_one_catalog(open_catalog):
    catalogs = [open_catalog() for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda catalog: catalog.prepare("events", False).id, catalogs))) == 1


@pytest.mark.parametrize("section", ["postgres"], indirect=True)
def test_an_owner_stalled_inside_its_commit_is_ended(catalog, open_catalog):
    epochs, _ = catalog.claim([0], "first")
    catalog.database.query("BEGIN")
    catalog.check_fence(epochs)
    with pytest.raises(UnavailableError):
        open_catalog().claim([0], "second")
    assert open_catalog().claim([0], "second")[0] == {0: 2}
    with pytest.raises(UnavailableError):
        catalog.database.query("COMMIT")


@pytest.mark.parametrize(
    "url", ["postgresql://u:hunter2@127.0.0.1:{port}/none", "postgres://u:hunter2@[", "hunter2"]
)
def test_a_bad_url_keeps_its_password(postgres, url):
    with pytest.raises((UsageError, UnavailableError)) as caught:
        connect(CatalogSection(url=url.format(port=postgres.port)))
    assert "hunter2" not in str(caught.value)


def test_a_file_that_is_no_database_is_left_alone(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("precious " * 100)
    with pytest.raises(UsageError, match=r"notes\.txt"):
        connect(CatalogSection(path=path))
    assert path.read_text() == "precious " * 100
