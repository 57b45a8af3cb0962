"""A change of terms that leaves the running policy's bill alone costs neither a baseline nor a lesson."""

import json
from dataclasses import replace

import pytest

from controller.catalog.catalog import Catalog
from controller.catalog.sqlite import Sqlite
from controller.core.state import terms_from_json, terms_to_json
from offline_audit.journal import Amendment, Baseline, Checkpoint
from policies.prices import Prices
from tests.core.driver import TERMS, Driver
from tests.core.test_ledger import replayed, workload

AMENDMENTS = [
    {"tombstone_seconds": 21},
    {"fixed_lifetime_seconds": 5},
    {"served_remotely": True},
    {"max_overspend": 0.5},
]


def run_with_a_change(before, after, first_events, later_events):
    topic = [list(first_events)]
    driver = Driver(Catalog(Sqlite(None)), topic, terms=before)
    driver.finish()
    topic[0] += later_events
    (progress,) = driver.finish(terms=after)
    journal = [entry for _, batch in driver.catalog.journal(0, 0, 10**9) for entry in batch]
    return progress, journal


def count(journal, kind):
    return sum(isinstance(entry, kind) for entry in journal)


@pytest.mark.parametrize("change", AMENDMENTS, ids=str)
def test_adaptive_goes_on_as_if_nothing_had_changed(change):
    events = [event for event in workload(0) if event["op"] != "delete"]
    before = replace(TERMS, policy="adaptive")
    after = replace(before, **change)
    progress, journal = run_with_a_change(before, after, events[:150], events[150:])
    assert progress.ledger.total == pytest.approx(replayed(events, before), rel=1e-9)
    assert terms_from_json(progress.terms) == after
    assert count(journal, Baseline) == 1
    position = journal.index(Amendment(150, terms_to_json(after)))
    assert isinstance(journal[position - 1], Checkpoint)


def test_the_amended_value_holds_from_then_on():
    delete = {"time": 10, "object": "x", "site": "a", "size": 1, "op": "delete"}
    read = {"time": 15, "object": "x", "site": "a", "size": 1}
    progress, _ = run_with_a_change(
        TERMS, replace(TERMS, tombstone_seconds=1), workload(0, 1), [delete, read]
    )
    assert "verdict read_after_delete" not in progress.counts


@pytest.mark.parametrize(
    ("policy", "change"),
    [
        ("fixed", {"fixed_lifetime_seconds": 5}),
        ("frugal", {"max_overspend": 0.5}),
        ("zuo", {"origin": "b"}),
        ("zuo", {"prices": Prices({"b": 2, "a": 1, "c": 4}, 12)}),
    ],
)
def test_a_change_to_the_running_bill_starts_a_baseline(policy, change):
    before = replace(TERMS, policy=policy)
    _, journal = run_with_a_change(before, replace(before, **change), workload(0, 20), [])
    assert (count(journal, Baseline), count(journal, Amendment)) == (2, 0)


def test_terms_stored_without_a_later_key_start_no_baseline(monkeypatch):
    stored = json.loads(terms_to_json(TERMS))
    del stored["max_overspend"]
    monkeypatch.setattr("controller.core.partition.terms_to_json", lambda terms: json.dumps(stored))
    progress, journal = run_with_a_change(TERMS, TERMS, workload(0, 20), [])
    assert progress.terms == terms_to_json(TERMS)
    assert (count(journal, Baseline), count(journal, Amendment)) == (1, 1)
