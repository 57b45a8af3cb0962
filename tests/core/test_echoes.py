"""How a logged write or delete is told from the echo of a command."""

import pytest

from controller.core import echoes
from controller.core.echoes import Ruling
from controller.core.state import Forward, Holding, ObjectRecord, Version
from controller.wire import Ack, Command
from policies.events import Event
from policies.lifecycle import Life


def command(action, seq=1):
    return Command(command=action, object="x", version="v", seq=seq, size=8, reason="test")


def ack(outcome, **fields):
    return Ack(object="x", version="v", seq=1, outcome=outcome, **fields)


def logged(op, time, via="log", size=8):
    return Event(time, "x", "b", size, op, via=via)


def run(record, action, start, end, outcome):
    echoes.note_command(record, "b", command(action), False, start)
    echoes.note_answer(record, "b", ack(outcome), end)


@pytest.fixture
def record():
    return ObjectRecord(Life(8, 0.0, ["write"]), version=Version("v", "a", 8, 0.0, True, checksum="sum"))


@pytest.mark.parametrize(
    ("via", "time", "ruling"),
    [
        ("log", 699, Ruling.USERS),
        ("log", 701, Ruling.ECHO),
        ("log", 1309, Ruling.ECHO),
        ("log", 1311, Ruling.USERS),
        ("log_of_client", 1011, Ruling.ECHO),
        ("log_of_client", 1013, Ruling.USERS),
    ],
)
def test_a_delete_near_a_drop_is_its_echo(record, via, time, ruling):
    run(record, "drop", 1000, 1010, "dropped")
    assert echoes.rule_on(record, logged("delete", time, via), 0.0) is ruling


def test_a_drop_may_take_effect_at_any_time_until_it_is_answered(record):
    echoes.note_command(record, "b", command("drop"), False, 1000)
    assert echoes.rule_on(record, logged("delete", 10**6), 0.0) is Ruling.ECHO


def test_a_drop_that_failed_may_take_effect_after_its_answer(record):
    run(record, "drop", 1000, 1010, "failed")
    assert echoes.rule_on(record, logged("delete", 1300, "log_of_client"), 0.0) is Ruling.ECHO


def test_old_spans_are_merged_and_not_forgotten(record):
    for number in range(1, 20):
        run(record, "drop" if number == 1 else "transfer", number * 1000, number * 1000 + 1, "held")
    assert len(echoes.touches_at(record, "b")) == echoes.MAX_TOUCHES
    assert echoes.rule_on(record, logged("delete", 1000), 0.0) is Ruling.ECHO


def test_a_site_that_holds_a_newer_copy_is_asked(record):
    run(record, "drop", 1000, 1010, "dropped")
    record.holdings["b"] = Holding("held", "miss", confirmed_at=1050)
    assert echoes.rule_on(record, logged("delete", 1005), 0.0) is Ruling.ECHO
    assert echoes.rule_on(record, logged("delete", 1060), 0.0) is Ruling.ASK_THE_SITE


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_delete_from_before_this_catalog_may_be_an_echo(record, is_deleted):
    if is_deleted:  # believed, it would beat a write whose event is still on its way
        record.version = None
    assert echoes.rule_on(record, logged("delete", 990), 1000.0) is Ruling.ECHO
    assert echoes.rule_on(record, logged("delete", 1400), 1000.0) is Ruling.USERS


@pytest.mark.parametrize(
    ("answer", "proven"),
    [
        (ack("held"), None),
        (ack("changed"), None),
        (ack("missing"), logged("delete", 3)),
        (ack("changed", overwritten=True, size=5), logged("write", 1, size=5)),
        (ack("held", overwritten=True, size=8), logged("write", 2)),
    ],
    ids=["untouched", "rotted", "removed", "other bytes", "the same bytes again"],
)
def test_the_sites_answer_proves_at_most_one_change(record, answer, proven):
    for change in [logged("write", 1, size=5), logged("write", 2), logged("delete", 3)]:
        echoes.hold_back(record, Forward(change, 0, 0))
    forward, echo_count = echoes.settle(record, "b", command("create"), answer)
    assert (forward and forward.event) == proven
    assert echo_count == (3 if proven is None else 2)


def test_an_answer_to_an_earlier_command_proves_nothing(record):
    record.seq = 1
    echoes.hold_back(record, Forward(logged("delete", 3), 0, 0))
    assert echoes.settle(record, "b", command("create", seq=1), ack("missing")) == (None, 0)
    assert "b" in record.unproven
