"""Sites, stores and brokers fail, and operators change their minds."""

import pytest

from offline_audit.journal import Baseline
from policies.prices import Prices


def test_other_sites_carry_on_while_one_is_down(world):
    world.spread("a", "us")
    world.agents["eu"].stop()
    world.users.read("a", "eu")
    world.users.read("a", "ap")
    world.run(5)
    assert world.holders("a") == {"us", "ap"}
    world.agents["eu"].start()
    world.run(2)
    assert world.holders("a") == {"us", "eu", "ap"}


def test_a_full_site_gets_its_copy_once_it_has_room(world):
    world.spread("a", "us")
    world.agents["eu"].store.full = True
    world.users.read("a", "eu")
    world.run(5)
    assert world.holders("a") == {"us"}
    assert world.record("a").holdings["eu"].problem
    world.agents["eu"].store.full = False
    world.converge()
    assert world.holders("a") == {"us", "eu"}


def test_another_source_is_tried(world):
    world.spread("a", "us", "eu")
    world.sites.unreachable.add("us")
    world.users.read("a", "ap")
    world.run(1)
    assert [command.source for command in world.sent("transfer", "ap")] == ["us", "eu"]
    assert "ap" in world.holders("a")


def test_the_source_of_a_transfer_is_kept(world):
    world.spread("a", "eu")
    world.hold_commands("ap")
    world.users.read("a", "ap")
    world.users.read("a", "us")
    world.run(50)
    assert (world.holders("a"), list(world.record("a").copies.until)) == ({"eu", "us"}, ["us"])
    world.let_through()
    world.converge()
    assert world.holders("a") == {"us"}


@pytest.mark.parametrize(("cap", "at_once"), [({"max_site_commands": 3}, 3), ({"max_site_bytes": 20}, 2)])
def test_work_in_flight_is_capped_per_site(stage, cap, at_once):
    world = stage(**cap)
    for name in "abcde":
        world.spread(name, "us")
    world.hold_commands("eu")
    for name in "abcde":
        world.users.read(name, "eu")
        world.users.read(name, "ap")
    world.run(5)
    assert (len(world.sent("transfer", "eu")), len(world.agents["ap"].store.objects)) == (at_once, 5)
    world.let_through()
    world.converge()
    assert len(world.agents["eu"].store.objects) == 5


def test_an_object_over_the_byte_cap_travels_alone(stage):
    world = stage(max_site_bytes=4)
    world.spread("a", "us", "eu", size=100)
    assert [command.size for command in world.sent("transfer")] == [100]


@pytest.mark.parametrize("damage", ["vanish", "rot"])
def test_a_damaged_source_is_noticed_and_made_again(world, damage):
    content = world.spread("a", "us", "eu")
    getattr(world.users, damage)("a", "us")
    world.users.read("a", "ap")
    world.converge()
    assert world.contents("a") == {"us": content, "eu": content, "ap": content}


@pytest.mark.parametrize("damage", ["vanish", "rot"])
def test_a_damaged_witness_stops_the_drop_and_is_made_again(world, damage):
    content = world.spread("a", "us", "eu")
    getattr(world.users, damage)("a", "us")
    world.run(40)
    world.converge()
    assert world.time.counts["ack_no_witness"] == 1
    assert world.contents("a") == {"us": content}


def test_nothing_is_dropped_while_kafka_is_silent(world):
    world.spread("a", "us", "eu")
    world.spread("b", "us", "eu")
    world.topic.away = True
    for _ in range(10):
        world.users.read("a", "eu")
        world.run(10)
    assert not world.sent("drop")
    world.topic.away = False
    world.converge()
    assert ("eu" in world.holders("a"), world.holders("b")) == (True, {"us"})
    assert not [drop for drop in world.sent("drop", "eu") if drop.object == "a"]


def test_a_backlog_causes_no_obsolete_command(stage):
    world = stage(step_size=1)
    world.spread("a", "us", "eu")
    world.controllers[0].stop()
    for site in ["ap", "us", "us", "ap", "us", "us"]:
        world.users.read("a", site)
        world.run(40)
    world.users.read("a", "eu")
    commands = len(world.safety.issued)
    world.controllers[0].start()
    world.converge()
    assert world.holders("a") == {"us", "eu"}
    assert world.safety.issued[commands:] == []


def test_a_pause_holds_even_a_drop_that_was_sent_before(world):
    world.spread("a", "us", "eu")
    world.hold_commands("eu")
    world.run(36)
    world.order(paused="drops")
    world.run(1)
    world.let_through()
    world.users.read("a", "us")
    world.run(30)
    assert (len(world.sent("drop")), world.holders("a")) == (1, {"us", "eu"})
    world.order(paused=None)
    world.converge()
    assert world.holders("a") == {"us"}


def test_drops_over_the_cap_wait_their_turn_across_a_restart(stage):
    world = stage(max_drops_per_minute=2)
    for name in "abc":
        world.spread(name, "us")
        world.agents["us"].change(name, None)
    world.run(20)
    world.restart()
    world.run(20)
    assert len(world.agents["us"].store.objects) == 1
    world.converge()
    assert not world.agents["us"].store.objects


@pytest.mark.parametrize(
    "terms",
    [
        {"policy": "simple"},
        {"prices": Prices({"us": 9, "eu": 1, "ap": 1}, 10)},
        {"prices": Prices({"us": 1, "eu": 2, "ap": 2.5, "edge": 1}, 60)},
    ],
    ids=["policy", "prices", "site"],
)
def test_new_terms_keep_past_costs_and_start_a_baseline(world, terms):
    world.spread("a", "us", "eu")
    world.run(10)
    before = world.catalog.partitions()[0].progress.ledger.total
    world.configure(**terms)
    world.restart()
    world.converge()
    entries = [entry for _, batch in world.catalog.journal(0, 0, 1000) for entry in batch]
    _, baseline = [entry for entry in entries if isinstance(entry, Baseline)]
    assert baseline.storage + baseline.transfer == pytest.approx(before)
    assert before > 0


def test_a_site_with_copies_can_be_removed_only_once_it_is_drained(world):
    content, (controller,) = world.spread("a", "ap"), world.controllers
    with_ap, without = world.settings.terms.prices, Prices({"us": 1, "eu": 2}, 60)
    world.configure(prices=without)
    world.restart()
    world.run(2)
    assert "dynrep drain ap" in str(controller.refusal)

    world.configure(prices=with_ap)
    controller.start()
    world.order(drained=["ap"])
    world.converge()
    world.configure(prices=without)
    world.restart()
    world.converge()
    assert (controller.refusal, world.contents("a")) == (None, {"us": content})
