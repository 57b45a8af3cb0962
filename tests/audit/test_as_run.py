import pytest

from controller.audit.as_run import find_runs, recompute
from controller.errors import DynrepError
from offline_audit.journal import Clock, Forwarded, Skip
from tests.audit.world import START, World, event, messy_run, workload


@pytest.mark.parametrize(("seed", "policy"), [(0, "zuo"), (1, "wang"), (2, "adaptive")])
async def test_the_policy_run_again_gives_the_ledger(tmp_path, seed, policy):
    world = World(tmp_path, partitions=3, policy=policy)
    for number in messy_run(world, seed):
        if number == 1:
            world.configure(prices={"transfer": 7}, keep_origin=["o 2"])
        if number == 3:
            world.configure(sites={"a": 3, "b": 2, "d": 1})

    progress = world.progress()
    with world.catalog() as catalog:
        kinds = {type(e) for n in progress for _, row in catalog.journal(n, 0, 10_000) for e in row}
        assert {Clock, Skip, Forwarded} <= kinds
        runs = find_runs(catalog, world.read)
        assert [len(run.terms) for run in runs] == [3, 3, 3]
        for run in runs:
            ledger, events = await recompute(run)
            real = progress[run.partition]
            assert events == run.final.events == real.events
            assert ledger.decisions == real.ledger.decisions
            assert (ledger.storage, ledger.transfer) == pytest.approx((run.final.storage, run.final.transfer))
            assert ledger.total == pytest.approx(real.ledger.total, rel=1e-12)


async def test_records_are_read_by_the_source_section_of_their_time(tmp_path):
    world = World(tmp_path, partitions=1)
    for at, site in (1, None), (2, "a"), (3, "c"):
        if site is not None:
            world.configure(source={"format": "ibm", "default_site": site, "networks": {"b": ["10.0.0.0/8"]}})
        world.send([f"{(START + at) * 1000} REST.{op}.OBJECT 8d4f 10".encode() for op in ("GET", "HEAD")], 0)
        world.run()
    _, steps = (await world.steps())[0]
    assert [seen.site for step in steps if isinstance(step, list) for seen, _ in step] == ["a", "c"]


async def test_it_ends_at_the_last_checkpoint(tmp_path):
    world = World(tmp_path, partitions=1)
    world.send([event(1, "x", "a"), event(21, "x", "c")])
    world.run(stop=False)
    with world.catalog() as catalog:
        (run,) = find_runs(catalog, world.read)
        ledger, events = await recompute(run)
    assert (events, ledger.total) == (1, pytest.approx(run.final.storage + run.final.transfer))


async def test_it_refuses_a_run_whose_start_is_gone(world):
    world.send(workload(1, 100))
    world.run(step_size=20)
    world.first_offsets[0] = 5
    with pytest.raises(DynrepError, match="partition 0 cannot be read as it was run: offset 0 is gone"):
        await world.steps()
    with world.catalog() as catalog:
        catalog.prune_journal(1, before=world.wall * 2)
    with pytest.raises(DynrepError, match=r"partition 1 .* catalog\.journal_days"):
        await world.steps()
