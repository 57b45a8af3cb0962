"""Wrong stores, a second deployment, echoes in the stores' logs, wrong clocks, and deletes to be undone."""

from dataclasses import replace

import pytest
from msgspec.structs import replace as with_fields

from controller.agent.clock import SiteClock
from policies.lifecycle import UNTRACKED
from tests.simulator import mistakes


@pytest.mark.parametrize("mount", [mistakes.mount_empty_store, mistakes.mount_foreign_store])
def test_a_site_on_the_wrong_store_gets_nothing(world, mount):
    content = world.spread("a", "us")
    world.run(6)
    mount(world, "eu")
    world.users.read("a", "eu")
    world.run(20)
    assert "dynrep bind eu" in world.agents["eu"].ownership.refusal
    assert world.agents["eu"].site.store.content("a") != content

    mistakes.mount_own_store(world, "eu")
    world.run(2)
    assert world.holders("a") == {"us", "eu"}


def test_a_replaced_disk_gets_its_copies_again_once_it_is_bound(world):
    content = world.spread("a", "eu", "us")
    mistakes.replace_disk(world, "us")
    world.run(10)
    assert world.contents("a") == {"us": content, "eu": content}


def test_a_second_deployment_on_the_broker_erases_nothing_and_holds_nothing_up(world):
    content = world.spread("a", "us")
    staging = mistakes.start_staging(world)
    world.run(12)
    staging.agents["us"].change("a", None)
    world.users.read("a", "eu")
    world.run(1)
    assert world.holders("a") == {"us", "eu"}
    world.run(10)
    assert staging.contents("a") == {}
    assert world.contents("a") == {"us": content, "eu": content}
    assert world.agents["us"].ownership.hears_foreigner


@pytest.mark.parametrize("delay_seconds", [0.1, 200])
def test_the_echoes_of_a_move_change_nothing(world, delay_seconds):
    world.store_log.is_fed = True
    world.store_log.longest_delay_seconds = delay_seconds
    content = world.spread("a", "eu", "us")
    world.run(300)
    world.converge()
    assert world.contents("a") == {"us": content}
    assert world.total("echo") == 2


def test_a_transfers_echo_does_not_replace_a_clients_write_that_followed_it(world):
    world.store_log.is_fed = True
    world.store_log.skew_seconds = 10
    world.spread("a", "us")
    world.topic.produce_later = lambda seconds, echo: echoes.append(echo)
    echoes = []
    world.users.read("a", "eu")
    world.run(1)
    world.hold_commands("eu")
    world.agents["eu"].change("a", b"of another size")
    world.run(1)
    world.topic.produce(*echoes)
    world.run(1)
    world.let_through()
    world.converge()
    assert world.contents("a") == {"eu": b"of another size"}


def test_a_users_logged_write_over_a_fresh_copy_wins(world):
    world.spread("a", "us", "eu")
    world.topic.produce(with_fields(world.users.change_store("a", "eu", b"the user's"), via="log"))
    world.converge()
    assert world.contents("a") == {"eu": b"the user's"}


@pytest.mark.parametrize("meanwhile", ["deleted", "lost"])
def test_a_users_logged_write_counts_when_there_is_no_version_to_ask_its_site_about(world, meanwhile):
    world.spread("a", "us", "eu")
    world.run(40)
    world.hold_commands("us")
    world.users.write("a", "us")
    world.run(0.2)
    delete = world.users.change_store("a", "us", None)
    world.run(0.2)
    world.topic.produce(with_fields(world.users.change_store("a", "eu", b"the user's"), via="log"))
    world.run(1)
    if meanwhile == "deleted":
        world.topic.produce(delete)
    world.let_through()
    world.converge()
    assert world.contents("a") == {"eu": b"the user's"}


@pytest.mark.parametrize("skew_seconds", [-20, 600])
@pytest.mark.parametrize("knows_time", [True, False])
def test_a_wrong_clock_undoes_no_acknowledged_change(world, skew_seconds, knows_time):
    world.spread("a", "us")
    eu = world.agents["eu"]
    eu.skew_seconds = skew_seconds
    if not knows_time:
        world.broker.cut.add("eu")
        eu.crash(0)
    world.run(2)
    eu.change("a", b"second")
    world.run(1)
    assert world.users.truth("a") == b"second"
    world.agents["ap"].change("a", b"third")
    world.broker.cut.clear()
    world.converge()
    assert world.contents("a") == {"ap": b"third"}


@pytest.fixture
def with_trash(stage):
    world = stage(started=False)
    world.settings = replace(world.settings, trash_seconds=100.0)
    world.restart()
    world.run(2)
    return world


def trash_of(world):
    return [kept[1] for agent in world.agents.values() for kept in agent.store.aside.values()]


def test_one_copy_of_a_deleted_object_is_kept_for_trash_seconds(with_trash):
    world = with_trash
    content = world.spread("a", "us", "eu", "ap")
    world.agents["eu"].change("a", None)
    world.run(95)
    assert world.contents("a") == {}
    assert trash_of(world) == [content]
    world.run(20)
    assert trash_of(world) == []


def test_a_slow_clock_that_is_put_right_does_not_empty_the_trash(with_trash, monkeypatch):
    world = with_trash
    content = world.spread("a", "us")
    us = world.agents["us"]
    monkeypatch.setattr(SiteClock, "hear", lambda self, controller_time, sent_tick: None)
    us.skew_seconds = -600
    us.crash(0)
    world.run(5)
    world.agents["eu"].change("a", None)
    world.run(20)
    monkeypatch.undo()
    world.run(70)
    assert trash_of(world) == [content]


@pytest.mark.parametrize("after_seconds", [0.5, 20], ids=["before its drop", "from the trash"])
def test_an_undelete_brings_the_bytes_back(with_trash, after_seconds):
    world = with_trash
    content = world.spread("a", "us", "eu")
    world.agents["eu"].change("a", None)
    world.run(after_seconds)
    world.operator.undelete("a")
    world.converge()
    assert set(world.contents("a").values()) == {content}


def test_an_undelete_replaces_no_newer_write(with_trash):
    world = with_trash
    world.spread("a", "us")
    world.agents["us"].change("a", None)
    world.run(20)
    world.topic.away = True  # so that the catalog still has the tombstone
    world.agents["eu"].change("a", b"newer")
    world.run(1)
    world.operator.undelete("a")
    world.run(1)
    world.topic.away = False
    world.converge()
    assert world.contents("a") == {"eu": b"newer"}


def move_and_delete(world):
    world.spread("a", "us", "eu")
    world.agents["us"].change("a", None)
    world.run(20)
    assert world.contents("a") == {}


def test_a_transfers_echo_does_not_bring_a_deleted_object_back(world):
    world.store_log.is_fed = True
    world.store_log.skew_seconds = 10  # so that the transfer seems to follow the delete
    world.topic.produce_later = lambda seconds, echo: echoes.append(echo)
    echoes = []
    move_and_delete(world)
    for echo in echoes:
        world.topic.produce(echo)
    world.converge()
    assert world.record("a").version is None
    assert world.record("a").holdings == {}


@pytest.mark.parametrize("content", [b"w1......", b"other bytes"])
def test_a_users_logged_write_soon_after_a_transfer_and_a_delete_wins(world, content):
    move_and_delete(world)
    world.topic.produce(with_fields(world.users.change_store("a", "eu", content), via="log"))
    world.converge()
    assert world.contents("a") == {"eu": content}


def test_a_logged_write_during_a_failed_transfer_is_cleared_away_by_a_later_delete(world):
    world.spread("a", "us")
    world.agents["eu"].store.full = True
    world.users.read("a", "eu")
    world.run(1)
    world.hold_commands("eu")
    world.agents["eu"].store.full = False
    write = with_fields(world.users.change_store("a", "eu", b"the user's"), via="log")
    world.run(0.1)
    world.users.delete("a", "us")
    world.let_through()
    world.run(30)
    world.topic.produce(write)
    world.converge()
    assert world.contents("a") == {}


def test_a_logged_write_counts_although_its_bytes_were_confirmed_as_an_earlier_ones(world):
    world.spread("a", "us", "eu")  # so that a logged write at eu may be that transfer's echo
    first = with_fields(world.users.change_store("a", "eu", b"first"), via="log")
    world.run(0.1)
    between = world.users.change_store("a", "us", b"between")
    world.run(0.1)
    last = with_fields(world.users.change_store("a", "eu", b"last!"), via="log")
    for event in (first, between, last):
        world.topic.produce(event)
        world.run(1)
    world.converge()
    assert world.contents("a") == {"eu": b"last!"}


def test_the_echo_of_a_repair_at_a_logged_writes_own_site_changes_nothing(world):
    world.store_log.is_fed = True
    world.topic.produce(with_fields(world.users.change_store("a", "us", b"the user's"), via="log"))
    world.run(2)
    world.users.read("a", "eu")
    world.run(2)
    world.users.vanish("a", "us")
    world.verify("a", "us")
    world.converge()
    assert world.total("echo") == 2


def test_a_logged_upload_of_the_current_bytes_counts_where_the_copy_was_dropped(world):
    content = world.spread("a", "us", "eu")
    world.run(40)
    assert world.holders("a") == {"us"}
    between = world.users.change_store("a", "ap", b"between")
    world.run(0.1)
    world.topic.produce(with_fields(world.users.change_store("a", "eu", content), via="log"))
    world.run(1)
    world.topic.produce(between)
    world.converge()
    assert world.contents("a") == {"eu": content}


def test_a_logged_upload_of_the_current_bytes_counts_although_a_check_met_them_first(world):
    content = world.spread("a", "us", "eu")
    between = world.users.change_store("a", "ap", b"between")
    world.run(0.1)
    last = with_fields(world.users.change_store("a", "eu", content), via="log")
    world.verify("a", "eu")
    world.run(1.5)
    world.topic.produce(between)
    world.topic.produce(last)
    world.converge()
    assert world.contents("a") == {"eu": content}


def test_a_logged_upload_of_the_same_bytes_after_a_failed_transfer_outlives_a_delete(world):
    content = world.spread("a", "us")
    world.sites.unreachable.add("us")
    world.users.read("a", "eu")
    world.run(3)
    world.agents["ap"].change("a", None)
    world.run(0.01)
    world.topic.produce(with_fields(world.users.change_store("a", "eu", content), via="log"))
    world.run(1)
    world.sites.unreachable.clear()
    world.converge()
    assert world.contents("a") == {"eu": content}


def test_a_write_since_a_delete_counts_although_its_import_overtook_it(world):
    move_and_delete(world)
    world.topic.away = True
    world.agents["ap"].change("a", b"written")
    world.run(1)
    world.topic.produce(world.users.event("import", "a", "ap", UNTRACKED))
    world.topic.away = False
    world.converge()
    assert world.record("a").version.by_agent
