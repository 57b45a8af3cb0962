"""The live ledger equals a plain replay, however the work is cut up."""

import random
import zlib
from dataclasses import replace

import pytest

from controller.admin.explain import cost_of
from controller.catalog.catalog import Catalog
from controller.catalog.sqlite import Sqlite
from controller.core.router import Router
from controller.errors import UsageError
from offline_audit.comparison import Comparison
from offline_audit.journal import Baseline, Checkpoint
from policies.events import Event
from policies.prices import Prices
from policies.registry import policy_names
from tests.catalog.conftest import open_catalog, section  # noqa: F401
from tests.core.driver import TERMS, Driver


def workload(seed, count=300, start=0.0):
    draw, time, events = random.Random(seed), start, []
    for _ in range(count):
        time += draw.choice([0.125, 1, 1, 3, 40])
        op = draw.choices(["read", "write", "delete"], [20, 2, 1])[0]
        events.append(
            {
                "time": time,
                "object": f"o{draw.randrange(8)}",
                "site": draw.choice("abc"),
                "size": draw.randint(1, 9),
                "op": op,
            }
        )
    return events


def keyed(events, partitions):
    return [
        [e for e in events if zlib.crc32(e["object"].encode()) % partitions == n] for n in range(partitions)
    ]


def replayed(events, terms):
    comparison = Comparison(terms, [terms.policy])
    comparison.feed((Event(**event), event["time"]) for event in events)
    return comparison.result(events[-1]["time"]).ledgers[terms.policy].total


def total(partitions):
    return sum(progress.ledger.total for progress in partitions)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("policy", policy_names())
def test_batches_restarts_and_evictions_change_no_cost(policy, seed):
    draw, events, terms = random.Random(seed), workload(seed), replace(TERMS, policy=policy)
    topic = keyed(events, 1 if policy in ("adaptive", "frugal") else 3)  # they learn by partition
    sizes = {"step_size": draw.choice([1, 5, 500]), "cache_objects": draw.choice([1, 100])}
    driver = Driver(Catalog(Sqlite(None)), topic, terms=terms, **sizes)
    for _ in range(40):
        driver.step(draw.randrange(1, 30))
        if draw.random() < 0.2:
            driver.restart()
    assert total(driver.finish()) == pytest.approx(replayed(events, terms), rel=1e-9)


def test_events_on_any_partition_give_one_bill(open_catalog):  # noqa: F811
    draw, events, topic = random.Random(0), workload(0), [[], [], []]
    for event in events:
        draw.choice(topic).append(event)
    partitions = Driver(open_catalog(), topic, shared=True, step_size=20).finish()
    assert sum(progress.events for progress in partitions) == len(events)
    assert total(partitions) == pytest.approx(replayed(events, TERMS), rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_short_cut_for_plain_reads_changes_nothing(seed, monkeypatch):
    draw, topic = random.Random(seed), [[], [], []]
    for event in workload(seed, 600):
        home = zlib.crc32(event["object"].encode()) % 3
        event["size"] = 5 if draw.random() < 0.9 else 6
        event["time"] = max(0, event["time"] - draw.choices([0, 9], [15, 1])[0])
        event["site"] = draw.choices([event["site"], "unknown"], [30, 1])[0]
        topic[draw.choices([home, 0], [60, 1])[0]].append(event)

    def outcome():
        catalog = Catalog(Sqlite(None))
        partitions = Driver(catalog, topic, step_size=30).finish()
        journals = [[e for _, batch in catalog.journal(n, 0, 10**6) for e in batch] for n in range(3)]
        counts = [(p.events, p.offset, p.clock, p.flood, p.counts, p.ledger.decisions) for p in partitions]
        return counts, [[(type(e), e.offset) for e in j] for j in journals], total(partitions)

    *short, cost = outcome()
    monkeypatch.setattr(Router, "_are_independent", lambda *_: False)
    assert outcome() == (*short, pytest.approx(cost, rel=1e-12))


@pytest.mark.parametrize("seed", range(5))
def test_each_checkpoint_has_every_earlier_expiry_however_far_a_sweep_looks_ahead(seed, monkeypatch):
    events = [event | {"size": 5} for event in workload(seed, 600)]

    def storage_costs(lookahead_windows):
        monkeypatch.setattr("controller.core.partition.LOOKAHEAD_WINDOWS", lookahead_windows)
        catalog = Catalog(Sqlite(None))
        Driver(catalog, [events]).finish()
        entries = [entry for _, batch in catalog.journal(0, 0, 10**6) for entry in batch]
        return {entry.time: entry.storage for entry in entries if isinstance(entry, Checkpoint)}

    searched_each_time = storage_costs(0)
    assert len(searched_each_time) > 100
    for lookahead_windows in 2, 16, 10**6:
        assert storage_costs(lookahead_windows) == pytest.approx(searched_each_time, rel=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        {"policy": "simple"},
        {"keep_origin": ("",)},
        {"prices": Prices({"a": 9, "b": 2, "c": 1, "d": 0.5}, 3)},
        {"prices": Prices({"b": 2, "c": 4}, 12), "origin": "b"},
    ],
)
def test_other_terms_keep_past_costs_and_start_a_baseline(open_catalog, change):  # noqa: F811
    catalog, events = open_catalog(), workload(1)
    driver = Driver(catalog, [events], step_size=3)
    terms = replace(TERMS, tombstone_seconds=1e9, **change)
    (before,) = driver.finish(terms=replace(TERMS, tombstone_seconds=1e9))
    events += [
        event for event in workload(2, start=events[-1]["time"]) if event["site"] in terms.prices.sites
    ]
    driver.restart(terms=terms)
    for _ in range(3):  # a crash in the middle of the change
        driver.step()
    (after,) = driver.finish()

    entries = [entry for _, batch in catalog.journal(0, 0, 10**6) for entry in batch]
    index, baseline = [(i, entry) for i, entry in enumerate(entries) if isinstance(entry, Baseline)][-1]
    closing = [entry for entry in entries[:index] if isinstance(entry, Checkpoint)][-1]
    assert (closing.storage, closing.transfer) == (before.ledger.storage, before.ledger.transfer)
    assert (baseline.time, baseline.storage) == (before.clock, before.ledger.storage)
    assert after.events == len(events)
    records = [record for _, _, record in catalog.records()]
    assert {site for r in records if r.copies for site in r.copies.until} <= set(terms.prices.sites)
    assert sum(cost_of(record, after) for record in records) == pytest.approx(after.ledger.total, rel=1e-9)


def test_a_config_with_none_of_the_catalogs_sites_is_refused():
    driver = Driver(Catalog(Sqlite(None)), [workload(1)])
    driver.finish()
    with pytest.raises(UsageError, match="shares no site"):
        driver.restart(terms=replace(TERMS, prices=Prices({"z": 1}, 1), origin="z"))


@pytest.mark.parametrize("partitions", [1, 5])
@pytest.mark.parametrize("window_seconds", [3600, 50])
def test_many_expiries_at_one_instant_take_bounded_steps(partitions, window_seconds):
    def read(name, time):
        return {"time": time, "object": name, "site": "b", "size": 1}

    def total(figure):
        return sum(figure(partition.progress) for partition in driver.core.partitions.values())

    topic = [[read(f"o{n}", 1) for n in range(first, 200, partitions)] for first in range(partitions)]
    driver = Driver(Catalog(Sqlite(None)), topic, step_size=20, window_seconds=window_seconds)
    while driver.step().busy:
        pass
    closes_a_window = window_seconds < 100  # which takes one more turn of expiries, and holds later events
    for count in range(1, 4):
        for number, messages in enumerate(topic):
            messages.append(read(f"new{number}", 100))
        assert len(driver.step().objects) <= 20 * (1 + closes_a_window) + partitions
        assert total(lambda progress: progress.events) == 200 + (0 if closes_a_window else count * partitions)
    assert 0 < total(lambda progress: progress.ledger.decisions["drop expired"]) < 200
    assert sum(progress.ledger.decisions["drop expired"] for progress in driver.finish()) == 200


def test_a_tombstone_is_forgotten_after_its_time():
    topic = [[{"time": 1, "object": "x", "site": "a", "op": "delete"}]]
    driver = Driver(Catalog(Sqlite(None)), topic)
    driver.finish()
    assert driver.catalog.names(0, "", 9) == ["x"]
    topic[0].append({"time": 22, "object": "y", "site": "a", "size": 1})
    driver.finish()
    assert driver.catalog.names(0, "", 9) == ["y"]
