"""Journal entries that change how the topic is read, and a catalog that was made again."""

import pytest

from controller.audit.as_run import find_runs, recompute
from controller.catalog.catalog import TABLES
from controller.core.ports import Changes
from controller.core.state import decode_progress, encode
from offline_audit.journal import Clock, Forwarded, Gap, Skip, encode_entries
from policies.events import Event
from tests.audit.test_home import LOGS, logged_reads
from tests.audit.world import START, World, event, workload


async def test_amended_terms_hold_from_their_instant_without_a_baseline(tmp_path):
    world = World(tmp_path, partitions=1, audit={"shadow": ["fixed", "home"]})
    world.send([event(0, "kept", "c"), event(1, "early", "a", op="delete")])
    world.run()
    world.configure(tombstone_seconds=100, fixed_lifetime_seconds=40)
    world.send([event(2, "late", "a", op="delete"), event(3, "kept", "a")])
    world.send([event(60, "early", "b"), event(60, "late", "b")])  # only the first has lost its tombstone
    world.run(idle_to=100)
    report = await world.audit()
    shadows = report["windows"]["all"]["shadows"]
    assert not any(report["baselines"].values())
    assert shadows["home"]["cost"] == pytest.approx(2 * 10 * (100 + 40) + 2 * 10 * 20)
    assert shadows["fixed"]["cost"] - shadows["home"]["cost"] == pytest.approx(5 * 10 * 15 + 1 * 10 * 40)


async def test_what_was_learnt_outlasts_an_amendment(tmp_path):
    world = World(tmp_path, partitions=1, policy="adaptive", audit={"shadow": ["adaptive"]})
    world.send(workload(1, 600, objects=5))
    world.run(idle_to=4000)
    world.configure(tombstone_seconds=3)
    world.send(workload(2, 200, start=4000, objects=5))
    world.run()
    report = await world.audit()
    assert not any(report["baselines"].values())
    assert report["windows"]["all"]["shadows"]["adaptive"]["cost"] == pytest.approx(world.ledger_total())
    with world.catalog() as catalog:
        (run,) = find_runs(catalog, world.read)
        ledger, _ = await recompute(run)
    assert ledger.total == pytest.approx(world.ledger_total())


async def test_another_source_format_is_followed_without_a_baseline(tmp_path):
    world = World(tmp_path, partitions=1, audit={"shadow": ["zuo"]})
    world.send([event(0, "x", "c")])
    world.run()
    world.configure(source=LOGS)
    world.send(logged_reads(range(1, 7)), 0)
    world.run()
    report = await world.audit()
    ledger = world.progress()[0].ledger
    assert not any(report["baselines"].values())
    assert (report["windows"]["all"]["events"], report["miscounted_events"]) == (7, 0)
    assert ledger.second_transfer > 0
    shadow = report["windows"]["all"]["shadows"]["zuo"]
    assert shadow["cost"] == pytest.approx(ledger.total + ledger.second_transfer)


def append_to_journal(world, entries, offset):
    with world.catalog() as catalog:
        epochs, (row,) = catalog.claim([0], "test")
        progress = decode_progress(row.progress)
        progress.journal_seq += 1
        progress.offset = offset
        progress.events += sum(isinstance(entry, Forwarded) for entry in entries)
        progress.closed = False
        journal = [(0, progress.journal_seq, world.wall, encode_entries(entries))]
        catalog.commit(epochs, Changes(partitions=[row._replace(progress=encode(progress))], journal=journal))


@pytest.mark.parametrize("entry_offset", [2, 3])
async def test_an_echo_is_skipped_and_an_early_event_is_applied_at_the_clock(tmp_path, entry_offset):
    world = World(tmp_path, partitions=1)
    world.send([event(0, "x", "b")])
    world.run()
    early = event(500, "x", "c")
    world.send([event(1, "x", "b", op="delete"), early])
    forwarded = Forwarded(entry_offset, Event(**early), at=START)
    append_to_journal(world, [Skip(1), Skip(2), Clock(entry_offset, START), forwarded], offset=3)
    world.run(idle_to=20)
    report = await world.audit()
    assert not any(report["baselines"].values())
    assert (report["windows"]["all"]["events"], report["miscounted_events"]) == (2, 0)
    assert report["against_home"]["home_cost"] == pytest.approx(2 * 10 * 20 + 10 * 20)


async def test_a_recovered_catalog_is_audited_afresh(tmp_path, url):
    world = World(tmp_path, partitions=1, url=url)
    world.send(workload(1, 60))
    world.run(idle_to=1000)
    await world.audit()
    with world.catalog() as catalog, catalog.database.transaction():
        for table in TABLES:
            catalog.database.query(f"DROP TABLE {table.name}")

    topic, world.topic[0] = world.topic[0], []
    world.run()
    found = [event(1000, "o 0", "c", op="write"), event(1000, "o 1", "a", op="delete")]
    append_to_journal(world, [Gap(0, 60), *(Forwarded(60, Event(**sent)) for sent in found)], offset=60)
    world.topic[0] = topic
    world.run(idle_to=1000)
    world.run(idle_to=1040)
    report = await world.audit()
    assert {reason: count for reason, count in report["baselines"].items() if count} == {
        "catalog_replaced": 1
    }
    assert (report["windows"]["all"]["events"], report["miscounted_events"]) == (2, 0)
    assert report["against_home"]["since"] == START + 1000
    assert report["against_home"]["home_cost"] == pytest.approx(5 * 10 * 40)
