"""When the audit can no longer follow the controller, it says so and starts again."""

import shutil

import pytest

from controller.audit.database import open_store
from controller.audit.history import read_history
from controller.audit.partition_audit import PartitionAudit
from controller.audit.report import read_report
from controller.audit.table import history_text, report_text
from controller.errors import UsageError
from tests.audit.world import START, World, event, workload


async def begin(world):
    world.send(workload(1, 60))
    world.run(idle_to=1000)
    await world.audit()
    return read_history(world.config, 1000)


async def check_new_baseline(world, reason, past, inherited=True):
    """The audit goes on from the catalog as it is now, and keeps the `past` windows."""
    report, spent = await world.audit(), world.ledger_total() if inherited else 0
    assert {p["baseline"]["reason"] for p in report["partitions"]} == {reason}
    assert report["baselines"][reason] == len(world.topic)
    objects = sum(progress.objects for progress in world.progress().values())
    assert sum(p["baseline"]["inherited_objects"] for p in report["partitions"]) == objects * inherited
    assert "New baseline on partition 0, 1" in report_text(report)

    world.send(workload(3, 60, start=3000))
    world.run(idle_to=5000)
    report = await world.audit()
    whole = report["windows"]["all"]
    assert whole["cost"] == pytest.approx(world.ledger_total() - spent)
    assert whole["shadows"]["home"]["controller_cost"] == pytest.approx(whole["cost"])
    assert 1 <= whole["ratio"] <= 3
    assert (report["miscounted_events"], report["exceeded_windows"]) == (0, 0)
    assert report["baselines"][reason] == len(world.topic)
    history = [window | {"undone": False} for window in read_history(world.config, 1000)]
    assert all(window in history for window in past)


async def lose_offsets(world):
    world.send(workload(2, 60, start=1001))
    world.run(idle_to=2000)
    world.first_offsets = {number: len(messages) for number, messages in world.topic.items()}


async def test_lost_offsets(tmp_path, url, caplog):
    world = World(tmp_path, url=url, catalog={"cache_objects": 8})
    past = await begin(world)
    await lose_offsets(world)
    await check_new_baseline(world, "offsets_lost", past)
    assert [r.reason for r in caplog.records if "new baseline" in r.message] == ["offsets_lost"] * 2


async def test_a_pruned_journal(world):
    past = await begin(world)
    world.send(workload(2, 60, start=1001))
    world.run(idle_to=2000, step_size=20)
    with world.catalog() as catalog:
        for number in world.topic:
            catalog.prune_journal(number, before=world.wall * 2)
    await check_new_baseline(world, "journal_lost", past)


async def test_pruning_what_was_audited_loses_nothing(world):
    await begin(world)
    world.send([event(1001, "x", "a")], partition=0)
    world.run(idle_to=1002)
    with world.catalog() as catalog:
        catalog.prune_journal(0, before=world.wall * 2)
        assert len(catalog.journal(0, 0, 100)) == 1
    report = await world.audit()
    assert report["windows"]["all"]["events"] == 61
    assert not any(report["baselines"].values())


@pytest.mark.parametrize("overtaken", [False, True])
async def test_a_restored_catalog(world, overtaken):
    await begin(world)
    shutil.copy(world.config.catalog.path, world.folder / "backup")
    world.send(workload(2, 60, start=1001))
    world.run(idle_to=2000)
    await world.audit()
    past = read_history(world.config, 1000)
    shutil.move(world.folder / "backup", world.config.catalog.path)
    if overtaken:  # the journal is longer again than the audit remembers
        world.run(idle_to=2500, step_size=10)
    await check_new_baseline(world, "catalog_restored", past)
    assert ("undone by a restore" in history_text(read_history(world.config, 1000))) is not overtaken


async def test_a_replaced_catalog_is_followed_from_its_start(world):
    past = await begin(world)
    world.config.catalog.path.unlink()
    world.configure(policy="simple")
    world.run(idle_to=1000)
    await check_new_baseline(world, "catalog_replaced", past, inherited=False)


async def test_records_that_the_controller_lost_are_passed_over(world):
    await begin(world)
    world.send(workload(2, 20, start=1001))
    world.first_offsets = {number: len(messages) for number, messages in world.topic.items()}
    world.send(workload(3, 30, start=2000))
    world.run()
    report = await world.audit()
    assert (report["windows"]["all"]["events"], report["miscounted_events"]) == (90, 0)
    assert not any(report["baselines"].values())


@pytest.mark.parametrize("policy", ["zuo", "simple", "adaptive"])
@pytest.mark.parametrize("at", [3, 5, 30])
async def test_a_snapshot_in_mid_life_raises_no_alarm(tmp_path, policy, at):
    """The policy may be about to move a copy that the optimum has just been given for nothing."""
    world = World(tmp_path, partitions=1, policy=policy, audit={"window_seconds": 1})
    world.send([event(0, "x", "c", op="write")])
    world.run(idle_to=at)
    world.first_offsets[0] = 1
    await world.audit()
    world.send([event(at + 1.5, "x", "b"), event(at + 1.6, "x", "c")])
    world.run(idle_to=at + 9)
    report = await world.audit()
    assert (report["baselines"]["offsets_lost"], report["exceeded_windows"]) == (1, 0)
    assert report["windows"]["all"]["ratio"] >= 1


async def test_a_snapshot_of_a_controller_that_has_expiries_left(tmp_path):
    world = World(tmp_path, partitions=1)
    world.send(event(1, f"o{number}", "c") for number in range(30))
    world.run(stop=False)
    world.run(idle_to=15, steps=1, step_size=5)
    assert world.progress()[0].ledger.as_of < START + 15 == world.progress()[0].clock
    world.first_offsets[0] = 30
    await world.audit()
    world.run(idle_to=20)
    assert (await world.audit())["windows"]["all"]["cost"] == pytest.approx(30 * 10 * 2 * 5)


async def test_a_snapshot_waits_for_the_end_of_a_change_of_terms(tmp_path):
    world = World(tmp_path, partitions=1)
    world.send(event(1, f"o{number}", "c") for number in range(30))
    world.run()
    world.first_offsets[0] = 30
    world.configure(prices={"transfer": 9})
    world.run(steps=3, step_size=5)
    assert (await world.audit())["checked_at"] is None
    world.run()
    report = await world.audit()
    assert report["checked_at"] is not None
    assert report["partitions"][0]["baseline"]["inherited_objects"] == 30


async def test_an_interrupted_snapshot_begins_again(tmp_path, monkeypatch):
    world = World(tmp_path, catalog={"cache_objects": 3})
    past = await begin(world)
    await lose_offsets(world)
    commit = PartitionAudit._commit

    def die_in_snapshot(self, unsaved=None, *args, **options):
        commit(self, unsaved, *args, **options)
        if unsaved and unsaved.objects:
            raise SystemError

    with monkeypatch.context() as patch:
        patch.setattr(PartitionAudit, "_commit", die_in_snapshot)
        with pytest.raises(SystemError):
            await world.audit()
    assert read_report(world.config)["baselines"]["offsets_lost"] == 1
    await check_new_baseline(world, "offsets_lost", past)


async def test_a_pinned_copy_whose_site_is_removed_raises_no_alarm(tmp_path):
    world = World(
        tmp_path, partitions=1, keep_origin=True, origin="a", sites={"a": 1, "b": 10, "c": 50, "d": 2}
    )
    world.send([event(0, "x", "d", op="write"), event(1, "x", "b")])
    world.run()
    world.configure(sites={"a": 1, "b": 10, "c": 50})
    world.run(idle_to=5000)
    report = await world.audit()
    assert report["windows"]["all"]["ratio"] == pytest.approx(1)


async def test_it_refuses_another_topic_and_a_newer_format(world):
    await begin(world)
    world.configure(kafka={"topic": "other"})
    with pytest.raises(UsageError, match="belongs to the topic 'dynrep-events'"):
        await world.audit()
    world.configure(kafka={"topic": "dynrep-events"})
    with open_store(world.config) as store:
        store.database.query("UPDATE dynrep_audit_meta SET value = '99' WHERE name = 'format'")
    with pytest.raises(UsageError, match="audit format 99"):
        await world.audit()
