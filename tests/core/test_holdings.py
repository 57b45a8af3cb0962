"""What the catalog remembers of a write through an agent before its site has confirmed it."""

import pytest

from controller.core import echoes
from controller.core.holdings import Holdings
from controller.core.state import Forward, ObjectRecord, PartitionRecord, Version
from controller.wire import Ack, Command
from policies.events import Event
from policies.prices import Prices


@pytest.fixture
def holdings():
    return Holdings(PartitionRecord(terms=""), Prices({"a": 1}, 1), retry_seconds=1)


def written_through_agent(holdings):
    record = ObjectRecord()
    holdings.begin(record, Version("v", "a", 8, 1.0, written=True, by_agent=True), "written", 1.0)
    return record


def create(seq):
    return Command(command="create", object="x", version="v", seq=seq, size=8, reason="test")


def held(seq, **fields):
    return Ack(object="x", version="v", seq=seq, outcome="held", checksum="sum", size=8, **fields)


def test_a_users_upload_of_the_same_bytes_before_the_first_answer_is_no_echo(holdings):
    record = written_through_agent(holdings)
    upload = Event(2.0, "x", "a", 8, "write", via="log")
    record.seq = 1
    echoes.hold_back(record, Forward(upload, partition=0, offset=0))
    holdings.acknowledge(record, "a", create(1), held(1, overwritten=True), 3.0)
    proven, _ = echoes.settle(record, "a", create(2), held(2))
    assert proven.event == upload


def test_its_bytes_are_still_known_after_a_wrong_claim_has_replaced_it(holdings):
    record = written_through_agent(holdings)
    holdings.begin(record, Version("assumed", "a", 8, 2.0, written=False), "first_seen", 2.0)
    holdings.give_up(record, "a", 3.0)
    assert record.holdings["a"].old.id == "v"
