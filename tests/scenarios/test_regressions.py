"""Faults that the simulator or a review found."""

import asyncio

import pytest
from msgspec.structs import replace

from controller.core.state import Forward
from policies.prices import Prices


@pytest.mark.parametrize("checked", [False, True])
def test_a_rotten_copy_is_cleared_when_it_expires(world, checked):
    content = world.spread("a", "us", "eu")
    world.users.rot("a", "eu")
    if checked:
        world.run(28)
        world.verify("a", "eu")
    world.run(40)
    world.converge()
    assert world.contents("a") == {"us": content}


@pytest.mark.parametrize("checked", [False, True])
def test_a_rotten_copy_does_not_bar_its_site_to_the_next_version(world, checked):
    world.spread("a", "us", "eu")
    world.users.rot("a", "eu")
    if checked:
        world.verify("a", "eu")
        world.run(1)
    content = world.users.write("a", "us")
    world.users.read("a", "eu")
    world.converge()
    assert world.contents("a") == {"us": content, "eu": content}


def test_a_rotten_last_copy_stays(world):
    world.spread("a", "eu")
    world.agents["eu"].store.rot("a", b"mostly a")
    world.verify("a", "eu")
    world.users.read("a", "us")
    world.run(200)
    assert world.contents("a") == {"eu": b"mostly a"}
    assert world.record("a").unconfirmed


def test_a_transfer_is_not_forgotten_when_an_old_write_is_announced_again(world):
    old = world.users.change_store("a", "eu", b"old")
    world.topic.produce(old)
    world.run(1)
    content = world.users.write("a", "us")
    world.run(10)
    world.hold_acks("eu")
    world.users.read("a", "eu")
    world.run(1)
    world.topic.produce(old)
    world.run(35)
    world.let_through()
    world.converge()
    assert world.contents("a") == {"us": content}


def test_a_transfer_is_not_forgotten_when_it_lands_between_a_change_and_its_event(world):
    world.spread("a", "us")
    write = world.users.change_store("a", "eu", b"short-lived")
    world.run(0.1)
    delete = world.users.change_store("a", "eu", None)
    world.users.read("a", "eu")
    world.run(1)
    assert "eu" in world.holders("a")
    world.topic.produce(write)
    world.topic.produce(delete)
    world.converge()
    assert world.contents("a") == {}


@pytest.mark.parametrize("own_events", [False, True])
def test_no_copy_expires_while_its_reads_wait_in_the_inbox(stage, own_events):
    world = stage(controllers=2, partitions=2, step_size=2)
    world.topic.produce(world.users.change_store("a", "us", b"content"), partition=0)
    world.users.read("a", "eu", partition=0)
    world.run(10)
    owner = next(controller for controller in world.controllers if controller.assigned == (0,))
    owner.member = False  # so that the group does not notice the stall
    owner.stall(60)
    for _ in range(12):
        world.users.read("a", "eu", partition=1)
        world.users.read("a", "us", partition=1)
        world.run(4.9)
    if own_events:
        world.users.read("a", "us", partition=0)
    world.converge()
    assert world.total("forwarded") == 24
    assert not world.sent("drop")


def test_a_rebalance_does_not_renew_the_drop_cap(stage):
    world = stage(controllers=2, partitions=2, max_drops_per_minute=2)
    world.controllers[1].stop()
    world.run(5)
    for partition, names in enumerate(["ab", "cd"]):
        for name in names:
            world.topic.produce(world.users.change_store(name, "us", b"content"), partition)
            world.run(1)
            world.agents["us"].change(name, None)
    world.run(10)
    world.controllers[1].start()
    world.run(30)
    assert len(world.sent("drop")) == 2
    world.converge()
    assert len(world.sent("drop")) == 4


@pytest.mark.parametrize("transfer", ["outdated", "failed"])
def test_a_write_that_lost_is_set_aside_whatever_became_of_a_transfer_to_its_site(world, transfer):
    lost = world.users.change_store("a", "eu", b"lost")
    world.run(0.1)
    world.agents["eu"].store.swapped = transfer == "failed"
    if transfer == "outdated":
        world.hold_acks("eu")
    content = world.users.write("a", "us")
    world.users.read("a", "eu")
    world.run(1)
    if transfer == "outdated":
        content = world.users.write("a", "us")
        world.users.read("a", "eu")
    world.topic.produce(lost)
    world.run(1)
    world.agents["eu"].store.swapped = False
    world.let_through()
    world.converge()
    assert world.contents("a") == {"us": content, "eu": content}


def test_a_controller_does_not_spin_while_its_mail_waits_for_kafka(stage):
    world = stage(step_size=1)
    world.spread("a", "us")
    world.topic.away = True
    world.catalog.add_to_inbox([(0, Forward(world.users.event("read", "a", "eu"), 1, 0))])
    steps = world.time.counts["step"]
    world.restart()
    world.run(6)
    assert world.time.counts["step"] - steps < 20
    assert world.total("command transfer") == 0


def test_a_copy_that_rots_before_its_transfer_is_acknowledged_is_cleared(world):
    world.spread("a", "us")
    pause = world.sites.pause

    async def crash_once_installed(step):
        await pause(step)
        if step == "eu store installed":
            world.agents["eu"].stop()
            await asyncio.sleep(0)

    world.sites.pause = crash_once_installed
    world.users.read("a", "eu")
    world.run(1)
    world.users.rot("a", "eu")
    world.users.delete("a", "us")
    world.agents["eu"].start()
    world.converge()
    assert world.contents("a") == {}


def test_the_cheapest_source_stays_until_the_copy_that_replaces_it_is_made(world):
    world.spread("a", "ap", "eu")
    world.agents["us"].stop()
    prices = Prices({"us": 1.0, "eu": 2.0, "ap": 2.5}, 60.0, routes={"ap": {"us": 20.0}})
    world.configure(prices=prices)
    world.restart()
    for _ in range(4):
        world.users.read("a", "us")
        world.users.read("a", "eu")
        world.run(10)
    assert set(world.record("a").copies.until) == {"us", "eu"}
    assert world.holders("a") == {"ap", "eu"}

    world.agents["us"].start()
    world.run(5)
    assert [command.source for command in world.sent("transfer", "us")] == ["ap"]
    assert world.holders("a") == {"us", "eu"}


def test_a_read_that_follows_a_write_from_a_fast_clock_is_of_the_new_version(world):
    world.spread("a", "us")
    write = world.users.change_store("a", "us", world.users.fresh_content())
    world.users.read("a", "us")
    world.topic.produce(replace(write, time=write.time + 100, via="agent"))
    world.topic.produce(replace(world.users.event("read", "a", "eu"), time=write.time + 1))
    world.run(2)
    assert set(world.record("a").copies.until) == {"us", "eu"}
