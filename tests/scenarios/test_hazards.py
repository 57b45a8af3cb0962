"""The known ways to break an invariant."""

from tests.simulator.convergence import outstanding


def test_a_late_write_does_not_supersede_a_newer_one(world):
    late = world.users.change_store("a", "eu", b"earlier")
    world.run(0.5)
    newer = world.users.write("a", "us")
    world.run(1)
    world.topic.produce(late)
    world.converge()
    assert world.contents("a") == {"us": newer}
    assert [kept[1] for kept in world.agents["eu"].store.aside.values()] == [b"earlier"]


def test_a_repeated_delete_does_not_remove_a_newer_write(world):
    world.spread("a", "us")
    delete = world.users.change_store("a", "us", None)
    world.topic.produce(delete)
    world.run(1)
    newer = world.spread("a", "eu")
    world.topic.produce(delete)
    world.run(20)
    world.converge()
    assert world.contents("a") == {"eu": newer}


def test_old_copies_stay_until_the_new_version_is_confirmed(world):
    old = world.spread("a", "us", "eu")
    world.agents["ap"].stop()
    new = world.users.write("a", "ap")
    world.run(100)
    assert world.contents("a") == {"us": old, "eu": old, "ap": new}
    world.agents["ap"].start()
    world.converge()
    assert world.contents("a") == {"ap": new}


def test_a_delayed_ack_does_not_confirm_a_dropped_copy(world):
    world.spread("a", "us")
    acks = world.hold_acks("eu")
    world.users.read("a", "eu")
    world.run(1)
    world.let_through()
    world.run(40)
    assert world.holders("a") == {"us"}

    world.hold_commands("eu")
    world.users.read("a", "eu")
    world.run(1)
    world.deliver_late("eu", acks[0])
    world.run(1)
    assert acks[0].outcome == "held"
    assert world.record("a").holdings["eu"].state == "absent"


def test_a_delayed_drop_does_not_remove_a_copy_that_was_made_again(world):
    world.spread("a", "us", "eu")
    world.run(40)
    (drop,) = world.sent("drop", "eu")
    world.users.read("a", "eu")
    world.run(1)
    world.agents["eu"].crash(0)
    world.run(1)
    world.deliver_late("eu", drop)
    world.run(1)
    assert world.holders("a") == {"us", "eu"}
    assert world.time.counts["ack_stale"] == 1


def test_a_write_with_no_version_survives_a_drop_that_was_on_its_way(world):
    world.spread("a", "us", "eu")
    drops = world.hold_commands("eu")
    world.run(36)
    event = world.users.change_store("a", "eu", b"same len")
    world.let_through()
    world.deliver_late("eu", drops[0])
    world.run(1)
    assert (drops[0].command, world.time.counts["ack_changed"]) == ("drop", 1)
    world.topic.produce(event)
    world.converge()
    assert world.contents("a") == {"eu": b"same len"}


def test_a_drop_waits_for_the_event_of_a_write_that_was_adopted_by_mistake(world):
    world.hold_commands("eu")
    world.users.write("a", "eu")
    world.run(1)
    world.users.write("a", "us")
    world.run(0.9)
    event = world.users.change_store("a", "eu", b"same len")
    world.let_through()
    world.deliver_late("eu", *world.sent("create", "eu"))
    world.run(2.5)
    assert world.record("a").holdings["eu"].state == "held"
    world.topic.produce(event)
    world.converge()
    assert world.contents("a") == {"eu": b"same len"}


def test_two_sites_on_one_store_do_not_vouch_for_each_other(stage):
    world = stage(started=False)
    us, eu = world.agents["us"].store, world.agents["eu"].store
    eu.objects, eu.id = us.objects, us.id
    world.agents["eu"].store_ids.add(us.id)
    content = world.users.place("a", "us", "eu")
    world.users.read("a", "eu")
    world.run(100)
    assert world.time.counts["ack_no_witness"]
    assert us.content("a") == content


def test_a_read_after_a_delete_does_not_bring_the_object_back(world):
    world.spread("a", "us", "eu")
    world.agents["eu"].change("a", None)
    world.run(1)
    world.users.read("a", "ap")
    world.converge()
    assert world.contents("a") == {}
    assert world.total("verdict read_after_delete") == 1


def test_sequence_numbers_rise_after_an_object_was_forgotten(world):
    world.configure(tombstone_seconds=10.0)
    world.restart()
    world.spread("a", "us")
    world.users.delete("a", "us")
    world.run(30)
    assert world.record("a") is None
    world.spread("a", "us", "eu")
    world.converge()
    assert not world.time.counts["ack_stale"]


def test_a_forwarded_event_counts_once_wherever_its_controllers_crash(stage):
    world = stage(controllers=2, partitions=2)
    world.topic.produce(world.users.change_store("a", "us", b"content"), partition=0)
    world.run(1)
    crashes = []

    def crash_once(controller):
        def at_moment(moment, changes):
            if changes and (changes.inbox or changes.read_inbox) and (controller, moment) not in crashes:
                crashes.append((controller, moment))
                controller.crash(0)

        return at_moment

    for controller in world.controllers:
        controller.at_moment = crash_once(controller)
    world.users.read("a", "eu", partition=1)
    world.converge()
    assert len(crashes) >= 2
    assert [state.progress.events for state in world.catalog.partitions()] == [2, 0]
    assert world.holders("a") == {"us", "eu"}


def test_an_object_keeps_its_owner_when_partitions_are_added(stage):
    world = stage(controllers=2)
    world.spread("a", "us")
    world.add_partition()
    world.users.read("a", "eu", partition=1)
    world.converge()
    assert [partition for _, partition, _ in world.catalog.records()] == [0]
    assert (world.total("forwarded"), world.holders("a")) == (1, {"us", "eu"})


def test_a_stalled_owner_cannot_commit_after_a_rebalance(stage):
    world = stage(controllers=2)
    world.spread("a", "us")
    owner = next(controller for controller in world.controllers if controller.assigned)

    def stall_once(moment, changes):
        if moment == "before a commit" and changes.commands:
            owner.at_moment = lambda moment, changes: None
            owner.stall(10)

    owner.at_moment, fenced = stall_once, world.time.counts["fenced"]
    world.users.read("a", "eu")
    world.run(8)
    assert (outstanding(world), world.holders("a")) == (None, {"us", "eu"})
    world.run(5)
    world.converge()
    assert world.time.counts["fenced"] > fenced
    assert len(world.sent("transfer")) == 1
