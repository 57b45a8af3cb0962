"""Placement rules when sites fail, told as stories."""

import asyncio
from dataclasses import replace

import pytest

from controller.agent.namespace import Details
from controller.agent.ports import PeerError
from controller.config.rules import RuleSection, resolve_rules
from policies.prices import Prices
from tests.agent.fakes import stream
from tests.simulator import mistakes
from tests.simulator.world import HOMES, SITES


@pytest.fixture
def ruled(stage):
    """Copies are cheapest at us, then at eu, ap and edge. Under `home`, only the rules move any."""

    def make(*sections, min_copies=2, counted=SITES, policy="home", directories=False, **run):
        world = stage(started=False, heal_after_seconds=20, **run)
        prices = Prices({"us": 1.0, "eu": 2.0, "ap": 2.5, "edge": 3.0}, 60.0)
        world.sites.rules = resolve_rules(sections, min_copies, SITES, counted)
        world.sites.prices = prices
        world.sites.configured = SITES if directories else ()
        world.configure(prices=prices, rules=world.sites.rules, policy=policy)
        world.restart()
        world.run(5)
        return world

    return make


def put(world, name, site):
    content = world.users.fresh_content()
    world.agents[site].change(name, content)
    world.run(1)
    return content


def test_objects_that_are_read_only_at_an_edge_outlast_its_disk(ruled):
    world = ruled(min_copies=1, counted=HOMES, policy="zuo")
    content = put(world, "a", "us")
    for _ in range(20):
        world.users.read("a", "edge")
        world.run(10)
    assert world.holders("a") == {"us", "edge"}
    world.agents["edge"].destroy()
    assert world.contents("a") == {"us": content}


def test_an_idle_object_has_exactly_min_copies(ruled):
    world = ruled(policy="zuo")
    put(world, "a", "ap")
    for site in SITES:
        world.users.read("a", site)
    world.run(5)
    assert world.holders("a") == set(SITES)
    world.run(300)
    assert len(world.holders("a")) == 2


def test_a_writes_second_copy_is_the_one_that_the_policy_wants_so_its_bytes_cross_once(ruled):
    world = ruled()
    put(world, "a", "ap")
    world.converge()
    assert world.holders("a") == {"ap", "us"}
    assert (world.sites.moved_bytes, world.sent("drop")) == (0, [])


def test_a_copy_stands_in_for_an_unreachable_site_until_that_is_back(ruled):
    world = ruled()
    put(world, "a", "eu")
    world.converge()
    world.agents["eu"].stop()
    world.run(15)
    assert world.holders("a") == {"eu", "us"}
    world.run(15)
    assert world.holders("a") == {"eu", "us", "ap"}
    world.restart()
    world.run(30)
    assert world.sent("drop") == []
    world.agents["eu"].start()
    world.converge()
    assert world.holders("a") == {"eu", "us"}


def test_a_copy_stands_in_for_a_site_that_is_full(ruled):
    world = ruled()
    world.agents["us"].store.full = True
    world.users.write("a", "eu")
    world.run(60)
    assert world.holders("a") == {"eu", "ap"}
    world.agents["us"].store.full = False
    world.converge()
    assert world.holders("a") == {"eu", "us"}


def test_the_objects_with_the_fewest_copies_are_healed_first(ruled):
    world = ruled(
        RuleSection(prefix="a", min_copies=3),
        RuleSection(prefix="z", sites=["us", "ap", "edge"]),
        partitions=3,
        max_site_commands=1,
        step_size=4,
    )
    names = [f"{prefix}{number}" for prefix in "az" for number in range(4)]
    for name in names:
        put(world, name, "ap")
    world.converge()
    before = len(world.sent("transfer"))
    world.agents["ap"].destroy()
    world.order(drained=["ap"], lost=["ap"])
    world.converge()
    healed = [command.object for command in world.sent("transfer", "edge")[-8:]]
    assert len(world.sent("transfer")) == before + 8
    assert [name[0] for name in healed] == list("zzzzaaaa")


def test_a_miss_goes_before_a_drain(stage):
    world = stage(max_site_commands=1, partitions=2)
    for number in range(10):
        world.users.write(f"bulk{number}", "eu")
    world.users.write("wanted", "ap")
    world.run(3)
    held = world.hold_commands("us")
    world.order(drained=["eu"])
    world.run(1)
    world.users.read("wanted", "us")
    world.run(1)
    world.let_through()
    world.run(5)
    assert [command.object for command in world.sent("transfer", "us")][:2] == [held[0].object, "wanted"]


def test_nothing_is_dropped_for_a_new_rule_until_its_pin_has_a_copy(ruled):
    world = ruled(min_copies=1)
    world.users.write("a", "ap")
    world.converge()
    rules = resolve_rules([RuleSection(prefix="a", sites=["us", "eu"], pin=["us", "eu"])], 1, SITES, SITES)
    world.configure(rules=rules)
    world.hold_commands("eu")
    world.restart()
    world.run(15)
    assert world.holders("a") == {"ap", "us"}
    world.let_through()
    world.converge()
    assert world.holders("a") == {"us", "eu"}


def test_no_trash_is_kept_at_a_site_that_is_not_allowed(ruled):
    world = ruled(min_copies=1)
    world.spread("a", "us")
    world.order(paused="drops")
    world.settings = replace(world.settings, trash_seconds=1000)
    world.configure(rules=resolve_rules([RuleSection(prefix="", sites=["ap"])], 1, SITES, SITES))
    world.restart()
    world.run(10)
    world.users.delete("a", "eu")
    world.run(1)
    world.order(paused=None)
    world.converge()
    assert [site for site, agent in world.agents.items() if agent.store.aside] == ["ap"]


def test_a_write_is_finished_if_its_site_crashes_and_the_only_site_that_stored_it_is_lost(ruled):
    world = ruled()
    put(world, "a", "eu")
    world.converge()
    world.stall_once("eu store stage", 5)
    content = put(world, "a", "eu")
    assert world.contents("a")["us"] == content != world.contents("a")["eu"]
    world.agents["eu"].crash(3)
    world.agents["us"].destroy()
    world.order(drained=["us"], lost=["us"])
    world.converge()
    assert world.contents("a") == {"eu": content, "ap": content}


def test_a_write_that_was_cut_short_does_not_undo_a_later_one(ruled):
    world = ruled()
    world.stall_once("eu store stage", 5)
    put(world, "a", "eu")
    world.agents["eu"].stop()
    later = put(world, "a", "ap")
    world.run(5)
    world.agents["eu"].start()
    world.converge()
    assert world.contents("a") == {"ap": later, "us": later}


def test_a_write_with_too_few_sites_changes_nothing(ruled):
    world = ruled(min_copies=3)
    content = put(world, "a", "us")
    world.converge()
    world.sites.unreachable = {"ap", "edge"}
    site = world.agents["us"].site
    writing = world.time.loop.create_task(site.writes.write("a", stream(b"new"), Details))
    world.run(5)
    with pytest.raises(PeerError, match="too few sites can store the write for min_copies: ap: no route"):
        writing.result()
    assert (set(world.contents("a").values()), site.spool.contents) == ({content}, {})


def test_a_write_that_its_only_other_site_showed_before_it_was_lost_is_stored(ruled):
    world = ruled(RuleSection(prefix="a", sites=["us", "eu"]), directories=True)
    put(world, "a", "eu")
    keeper = world.agents["us"].site.spreader.keeper
    keep = keeper.keep

    async def never_answer(write, chunks):
        await keep(write, chunks)
        await asyncio.sleep(60)

    keeper.keep = never_answer
    content = put(world, "a", "eu")
    world.agents["us"].destroy()
    world.run(5)
    assert world.contents("a") == {"eu": content}


def test_a_write_that_its_own_site_cannot_store_is_sent_to_each_other_site_once(ruled):
    world = ruled(RuleSection(prefix="b", sites=["us", "eu"]))
    world.agents["eu"].store.full = True
    content = put(world, "a", "eu")
    assert world.contents("a") == {"us": content, "ap": content}
    assert world.time.counts["write_acknowledged"] == 1

    keeper = world.agents["us"].site.spreader.keeper
    keep = keeper.keep
    sends = []
    keeper.keep = lambda write, chunks: sends.append(write) or keep(write, chunks)
    put(world, "b", "eu")
    world.run(120)
    assert (len(sends), world.time.counts["write_acknowledged"]) == (1, 1)


def test_a_copy_that_its_site_cannot_show_stops_counting(ruled):
    world = ruled()
    put(world, "a", "eu")
    world.converge()
    world.agents["eu"].store.swapped = True
    world.verify("a", "eu")
    world.run(60)
    assert world.holders("a") == {"eu", "us", "ap"}


@pytest.mark.parametrize("late_site", [None, "us", "eu"])
def test_a_recovery_takes_the_copies_of_one_write_for_one_version(ruled, late_site):
    world = ruled()
    if late_site is None:
        mistakes.lose_catalog(world)
    else:
        world.agents[late_site]._flushing = True
    put(world, "a", "us")
    world.run(30)
    if late_site is not None:
        mistakes.lose_catalog(world)
    world.operator.recover()
    world.run(60)
    for agent in world.agents.values():
        agent._flushing = False
    world.converge()
    assert (world.holders("a"), world.sent("drop"), world.sites.moved_bytes) == ({"us", "eu"}, [], 0)
    assert world.operator.found.undecided == {}


def test_a_write_whose_event_comes_after_that_of_its_own_sites_delete_is_not_set_aside(ruled):
    world = ruled()
    world.agents["eu"]._flushing = world.agents["us"]._flushing = True
    put(world, "a", "eu")
    world.agents["eu"].change("a", None)
    for site in ("us", "eu"):
        world.run(30)
        world.agents[site]._flushing = False
    world.converge()
    assert [site for site, agent in world.agents.items() if agent.store.aside] == []


@pytest.mark.parametrize("source_is_lost", [False, True])
def test_an_old_copy_stays_until_the_new_version_has_arrived_in_its_place(ruled, source_is_lost):
    world = ruled()
    old = put(world, "a", "eu")
    world.converge()
    world.stall_once("eu peer fetch", 10)
    new = world.users.write("a", "eu")
    world.run(8)
    assert world.contents("a") == {"eu": new, "us": old}
    if source_is_lost:
        world.agents["eu"].destroy()
        world.run(60)
        assert world.contents("a") == {"us": old}
    else:
        world.converge()
        assert (world.contents("a"), world.sites.moved_bytes) == ({"eu": new, "us": new}, len(new))
        assert world.catalog.partitions()[0].progress.confirmed.transfer == 60 * len(new)


def test_an_old_copy_in_the_way_of_a_stand_in_does_not_wait_for_the_unreachable_sites_vouch(ruled):
    world = ruled(counted=HOMES)
    put(world, "a", "ap")
    world.converge()
    content = put(world, "a", "eu")
    world.order(paused="drops")
    world.run(10)
    world.agents["eu"].stop()
    world.order(paused=None)
    world.run(40)
    assert world.contents("a") == dict.fromkeys(HOMES, content)
