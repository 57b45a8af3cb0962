"""Listings and queues, against a plain model."""

import contextlib
import random
import sqlite3

import pytest

from controller.agent.directory.changes import NameChange
from controller.agent.directory.table import SCHEMA, DirectoryTable


@pytest.fixture
def db():
    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.executescript(SCHEMA)
        yield db


@pytest.fixture
def table(db):
    return DirectoryTable(db, "a", lambda: 0.0)


def change(name, time=1, deleted=False, bucket=False):
    checksum = "" if deleted else "sum"
    return NameChange(name=name, site="a", written_at=time, deleted=deleted, bucket=bucket, checksum=checksum)


def expected_listing(names, prefix, delimiter):
    found = set()
    for name in names:
        if name.startswith(prefix):
            head, cut, _ = name[len(prefix) :].partition(delimiter or "\0")
            found.add(prefix + head + cut)
    return sorted(found, key=str.encode)


def test_pages_add_up_to_the_whole_listing(table):
    dice = random.Random(1)

    def word(most):
        return "".join(dice.choices("ab//%_é\uffff\U0010ffff", k=dice.randint(0, most)))

    names = {word(5) for _ in range(600)} - {""}
    deleted = set(dice.sample(sorted(names), 150))
    table.add(change(name) for name in names)
    table.add(change(name, 2, deleted=True) for name in deleted)
    table.add([change("a", 3, bucket=True)])
    for _ in range(500):
        prefix, delimiter, limit = word(2), dice.choice(["", "/", "/", "//", "é"]), dice.choice([1, 3, 1000])
        listed, after, truncated = [], "", True
        while truncated:
            objects, prefixes, truncated = table.page(prefix, delimiter, after, limit)
            entries = sorted([*(version.name for version in objects), *prefixes], key=str.encode)
            assert len(entries) == limit or not truncated
            assert entries or not listed
            listed += entries
            after = entries[-1] if entries else ""
        assert listed == expected_listing(names - deleted, prefix, delimiter), (prefix, delimiter)


def test_a_page_after_a_name_under_a_common_prefix_does_not_repeat_it(table):
    table.add(map(change, ["d/1", "d/2", "e"]))
    objects, prefixes, _ = table.page("", "/", "d/1", 10)
    assert ([version.name for version in objects], prefixes) == (["e"], [])
    assert table.page("\udcff", "", "", 10) == ([], [], False)


@pytest.mark.parametrize("delimiter", ["", "/"])
def test_a_page_costs_the_same_however_much_it_skips(db, table, delimiter):
    def steps():
        counted = []
        db.set_progress_handler(lambda: counted.append(1), 1)
        page = table.page("", delimiter, "", 10)
        db.set_progress_handler(None, 0)
        assert len(page.objects) + len(page.prefixes) == 10
        return len(counted)

    table.add(change(f"m{folder:02}/0") for folder in range(20))
    few = steps()
    table.add(change(f"a{number}", deleted=True) for number in range(2000))
    table.add(change(f"m{folder:02}/{number}") for folder in range(20) for number in range(100))
    assert steps() < 2 * few


def test_a_queue_holds_each_name_once_and_only_news(table):
    table.add([change("x"), change("y")])
    read_to = table.position()
    assert not table.add([change("x"), change("y", 0.5, deleted=True)])
    table.add([change("x", 2, deleted=True), change("z"), change("x", 3)])
    first = table.since(read_to, 1)
    assert (first.changes, first.more) == ([change("z")], True)
    assert table.since(first.position, 1) == ([change("x", 3)], table.position(), False)
