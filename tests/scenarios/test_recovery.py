"""The catalog or an agent's records are lost, and `dynrep recover` puts that right."""

import pytest

from controller.admin.recover.text import found_text
from controller.core.standing import Trouble
from tests.simulator import mistakes


@pytest.mark.parametrize("topic_has_past", [True, False])
def test_changes_made_while_the_catalog_was_lost_win(world, topic_has_past):
    world.spread("kept", "us", "eu")
    world.spread("overwritten", "us", "eu")
    world.spread("deleted", "us", "eu")
    mistakes.lose_catalog(world)
    world.agents["ap"].change("overwritten", b"newer")
    world.agents["ap"].change("deleted", None)
    world.run(10)
    assert world.holders("deleted") == {"us", "eu"}

    world.operator.recover(topic_has_past)
    world.converge()
    assert world.contents("overwritten") == {"ap": b"newer"}
    assert world.contents("deleted") == {}
    assert world.operator.found.undecided == {}


def test_a_restored_catalog_commands_nothing_until_it_is_recovered(world):
    content = world.spread("a", "us")
    backup = mistakes.back_up(world)
    world.run(1)
    world.users.read("a", "eu")
    world.run(5)
    commands = len(world.safety.issued)

    mistakes.restore(world, backup)
    world.run(100)
    assert len(world.safety.issued) == commands
    world.operator.recover()
    world.converge()
    assert world.contents("a") == {"us": content}


def restore_from_before_a_logged_drop(world):
    """Only eu has had a command since the backup, so only eu can show that it is out of date."""
    content = world.spread("a", "us", "eu")
    backup = mistakes.back_up(world)
    world.store_log.is_fed = True
    world.run(40)
    assert world.holders("a") == {"us"}
    world.agents["eu"].stop()
    mistakes.restore(world, backup)
    return content


def test_a_restored_catalog_erases_nothing_for_the_echo_of_a_drop_that_it_has_forgotten(world):
    content = restore_from_before_a_logged_drop(world)
    world.run(100)
    assert world.record("a").life.deleted
    assert world.contents("a") == {"us": content}


def test_a_recovery_does_not_believe_the_tombstone_that_such_an_echo_left(world):
    content = restore_from_before_a_logged_drop(world)
    world.run(10)
    world.agents["eu"].start()
    world.operator.recover()
    world.converge()
    assert world.contents("a") == {"us": content}


def test_a_recovery_waits_for_a_transfer_that_is_under_way(world):
    world.spread("a", "us")
    world.stall_once("eu store stage", seconds=10)
    world.users.read("a", "eu")
    world.run(1)
    mistakes.lose_catalog(world)
    world.operator.recover()
    world.run(20)
    world.agents["us"].change("a", None)
    world.converge()
    assert world.contents("a") == {}


def test_an_old_copy_whose_record_is_lost_does_not_win_by_its_files_time(world):
    old = world.spread("a", "us", "eu")
    world.halt_controllers()
    world.agents["ap"].change("a", b"acknowledged")
    world.run(100)
    world.agents["us"].store.write("a", old)  # as when files are restored to a new volume
    world.agents["eu"].store.write("a", old)
    mistakes.lose_records(world, "us")
    mistakes.lose_records(world, "eu")
    world.operator.recover(topic_has_past=False)
    world.converge()
    assert world.contents("a") == {"ap": b"acknowledged"}
    assert "set aside" in world.operator.found.undecided["a"]


def test_an_old_copy_with_the_new_versions_bytes_is_cleared_even_if_it_rots(world):
    content = world.spread("a", "us")
    world.halt_controllers()
    world.topic.produce(world.users.change_store("a", "eu", content))
    world.users.rot("a", "us")
    world.operator.recover()
    world.converge()
    assert world.contents("a") == {"eu": content}


def test_a_delete_that_no_agent_has_heard_of_reaches_the_directory(world):
    world.spread("a", "us")
    world.halt_controllers()
    world.topic.produce(world.users.change_store("a", "us", None))
    world.operator.recover()
    world.converge()
    assert world.operator.found.old_copies == 0
    assert world.agents["us"].site.directory.known("a").deleted


def test_an_object_that_no_site_has_stays_in_the_catalog_as_unconfirmed(world):
    world.spread("a", "eu")
    world.agents["eu"].store.objects.clear()
    world.users.history.clear()  # the checks would rightly call it lost
    mistakes.lose_catalog(world)
    world.operator.recover()
    world.run(10)
    assert world.operator.found.lost == ["a"]
    assert world.record("a").unconfirmed


def test_a_recovery_dates_bytes_by_their_write_and_not_by_the_create_that_took_them(world):
    first = world.users.change_store("a", "eu", b"first")
    world.run(0.1)
    between = world.users.change_store("a", "us", b"between")
    world.run(0.1)
    last = world.users.change_store("a", "eu", b"last!")
    for event in (first, between):
        world.topic.produce(event)
        world.run(1)
    mistakes.lose_catalog(world)
    world.topic.produce(last)
    world.operator.recover()
    world.converge()
    assert world.contents("a") == {"eu": b"last!"}


def test_a_repeated_write_after_a_recovery_spares_a_copy_that_the_policy_has_moved(world):
    world.configure(policy="simple")  # it takes every object to us
    world.restart()
    world.halt_controllers()
    write = world.users.change_store("a", "eu", b"the only one")
    world.topic.produce(write)
    world.hold_commands("eu")
    world.operator.recover()
    world.run(60)
    world.topic.produce(write)
    world.run(1)
    world.let_through()
    world.converge()
    assert world.contents("a") == {"us": b"the only one"}


def test_a_second_recovery_knows_what_the_first_found_before_any_controller_has_run(world):
    content = world.users.place("a", "us")
    world.users.read("a", "us")
    world.run(2)
    mistakes.lose_records(world, "us")
    resume = world.resume_controllers
    world.resume_controllers = lambda: None
    world.operator.recover()
    world.run(10)
    world.resume_controllers = resume
    world.operator.recover()
    world.converge()
    assert world.contents("a") == {"us": content}


def test_a_second_recovery_does_not_promote_the_bytes_that_the_first_was_to_set_aside(world):
    world.spread("a", "us", "eu")
    world.order(paused="drops")
    world.run(1)
    world.agents["us"].change("a", b"newer")
    world.run(100)
    mistakes.lose_records(world, "eu")
    world.agents["eu"].store.write("a", world.contents("a")["eu"])  # as when its files are restored
    for _ in range(2):
        world.operator.recover()
        world.run(10)
    world.order(paused=None)
    world.converge()
    assert world.contents("a") == {"us": b"newer"}
    assert len(world.agents["eu"].store.aside) == 1


def test_a_slow_clocks_write_beats_an_object_that_was_only_found_also_after_a_recovery(world):
    world.users.place("a", "us")
    world.users.read("a", "us")
    world.run(2)
    world.operator.recover()
    world.run(10)
    world.agents["eu"].skew_seconds = -600
    world.broker.cut.add("eu")
    world.agents["eu"].crash(0)
    world.run(5)
    world.sites.unreachable.add("us")
    world.agents["eu"].change("a", b"written")
    world.run(10)
    world.sites.unreachable.clear()
    world.broker.cut.clear()
    world.converge()
    assert world.contents("a") == {"eu": b"written"}


def test_the_echo_of_a_former_catalogs_transfer_does_not_undo_a_delete(world):
    world.store_log.is_fed = True
    world.store_log.skew_seconds = 10
    echoes = []
    world.topic.produce_later = lambda seconds, echo: echoes.append(echo)
    world.spread("a", "us", "eu")
    world.order(paused="drops")
    world.run(1)
    world.agents["us"].change("a", None)
    world.run(1)
    world.operator.recover()
    world.run(10)
    world.topic.produce(*echoes)
    world.order(paused=None)
    world.converge()
    assert world.contents("a") == {}


def test_the_former_catalog_vouches_for_a_last_copy_whose_record_is_lost(world):
    world.spread("a", "us")
    world.agents["us"].change("a", None)
    world.run(20)
    world.agents["eu"].change("a", b"written again")
    world.run(1)
    world.users.read("a", "us")
    world.run(100)
    assert world.holders("a") == {"us"}
    mistakes.lose_records(world, "us")
    world.operator.recover()
    world.converge()
    assert world.contents("a") == {"us": b"written again"}


def keep_origin_of_a(world, origin, other):
    world.configure(keep_origin=("a",))
    world.restart()
    world.run(5)
    return world.spread("a", origin, other)


@pytest.mark.parametrize("is_catalog_lost", [True, False])
def test_a_kept_origin_that_lost_its_records_keeps_its_copy(world, is_catalog_lost):
    content = keep_origin_of_a(world, "eu", "us")
    mistakes.lose_records(world, "eu")
    if is_catalog_lost:
        mistakes.lose_catalog(world)
    world.operator.recover()
    world.run(200)
    assert world.contents("a") == {"eu": content}
    assert "dropped unless it wants them again: 1." in found_text(world.operator.found)


def test_a_kept_origin_whose_copy_was_made_again_keeps_it(world):
    content = keep_origin_of_a(world, "us", "eu")
    world.users.vanish("a", "us")
    world.verify("a", "us")
    world.run(5)
    world.operator.recover()
    world.run(200)
    assert world.contents("a") == {"us": content}


def go_back_to_a_snapshot_of_eu(world):
    """Its store and its records come back together, with an object that has been deleted since."""
    world.spread("a", "us", "eu")
    eu = world.agents["eu"]
    objects = dict(eu.store.objects)
    records = dict(eu.records.records)
    mark = eu.records.saved_mark
    world.agents["us"].change("a", None)
    world.run(20)
    assert world.contents("a") == {}

    eu.stop()
    eu.store.objects = objects
    eu.records.records = records
    eu.records.saved_mark = mark
    world.safety.records_lost("eu")
    world.safety.look("eu", "a")
    eu.start()


def troubles_of(world):
    return world.controllers[0].core.bindings.troubles


@pytest.mark.parametrize("restarts", [None, "the controller", "the agent"])
def test_a_site_restored_from_a_snapshot_is_named_until_it_is_recovered(world, restarts):
    go_back_to_a_snapshot_of_eu(world)
    world.users.write("b", "eu")  # a new command must not hide that the site went back
    world.run(2)
    if restarts == "the controller":
        world.restart()
    elif restarts == "the agent":
        world.agents["eu"].crash(0)
    world.run(20)
    assert troubles_of(world) == {"eu": Trouble.SITE_BEHIND}

    world.operator.recover()
    world.converge()
    assert world.contents("a") == {}
    assert troubles_of(world) == {}
