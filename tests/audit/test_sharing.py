"""Several audits on one database, and audits that die."""

import asyncio
import time

import pytest

from controller.audit import partition_audit
from controller.audit.database import AuditDatabase
from controller.audit.report import read_report
from controller.audit.rounds import catch_up, new_worker, run_round
from tests.audit.world import World, optimum_from_scratch, workload


@pytest.fixture
def busy(tmp_path, url):
    world = World(tmp_path, url=url, catalog={"cache_objects": 10})
    world.send(workload(1, 200))
    world.run()
    return world


async def check_totals(world):
    runs = (await world.steps()).values()
    optimum = sum([*optimum_from_scratch(*run).values()][-1] for run in runs)
    report = read_report(world.config)
    assert report["windows"]["all"]["optimum"] == pytest.approx(optimum)
    assert report["windows"]["all"]["cost"] == pytest.approx(world.ledger_total())
    assert report["miscounted_events"] == 0


async def test_audits_that_run_together_read_each_record_once(busy):
    seen = []

    async def read(partition, offsets):
        async for records in busy.read(partition, offsets):
            seen.extend(records)
            yield records

    await asyncio.gather(*(catch_up(new_worker(busy.config, read)) for _ in range(3)))
    assert len(seen) == 200
    await check_totals(busy)


async def test_a_stalled_audit_is_overtaken_and_then_commits_nothing(busy, monkeypatch):
    stalled, go_on = asyncio.Event(), asyncio.Event()

    async def read(partition, offsets):
        async for records in busy.read(partition, offsets):
            yield records
            stalled.set()
            await go_on.wait()

    monkeypatch.setattr(partition_audit, "LEASE_SECONDS", 3600)
    slow = asyncio.create_task(run_round(new_worker(busy.config, read)))
    await stalled.wait()
    assert await run_round(busy.worker) == [0]
    assert read_report(busy.config)["checked_at"] is None
    later = time.time() + 3601
    monkeypatch.setattr(time, "time", lambda: later)
    assert await run_round(busy.worker) == []
    go_on.set()
    assert await slow == [0, 1]
    await check_totals(busy)


async def test_audits_that_take_turns_do_not_trust_their_caches(world):
    workers, events = [new_worker(world.config, world.read) for _ in range(2)], workload(2, 200)
    for number in range(5):
        world.send(events[number * 40 : number * 40 + 40])
        world.run(stop=number == 4)
        await catch_up(workers[number % 2])
    await check_totals(world)


async def test_a_failure_of_every_third_commit_loses_nothing(tmp_path, monkeypatch):
    world, events = World(tmp_path, partitions=1, catalog={"cache_objects": 3}), workload(3, 100)
    world.send(events[:50])
    world.run(stop=False)
    world.configure(prices={"transfer": 9})
    world.send(events[50:])
    world.run()
    expected = await world.audit()
    (tmp_path / "dynrep-audit.db").unlink()

    put_windows, calls, report = AuditDatabase.put_windows, [], None

    def fail_sometimes(*args):
        put_windows(*args)
        calls.append(None)
        if len(calls) % 3 == 0:
            raise SystemError

    monkeypatch.setattr(AuditDatabase, "put_windows", fail_sometimes)
    while report is None and len(calls) < 1000:
        try:
            report = await world.audit()
        except SystemError:
            continue
    whole, reference = report["windows"]["all"], expected["windows"]["all"]
    for policy, shadow in reference.pop("shadows").items():
        assert whole["shadows"][policy] == pytest.approx(shadow)
    assert {key: whole[key] for key in reference} == pytest.approx(reference)
    assert len(calls) > 20
