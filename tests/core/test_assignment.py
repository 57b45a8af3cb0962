"""A stalled owner that wakes up is fenced, whatever it stumbles over first."""

import json
import time

import pytest

from controller.catalog.catalog import Catalog, FencedError
from controller.catalog.sqlite import Sqlite
from controller.core.ports import Message
from controller.daemon.assignment import Assignment
from controller.daemon.fetcher import Fetched, Probe
from controller.mqtt.site_link import Heard
from tests.core.driver import SETTINGS


def serve(catalog):
    assignment = Assignment(catalog, SETTINGS, [0], [0])
    assignment.check_offsets({0: range(9)}, skip_lost=False)
    return assignment


def apply(assignment, site, op):
    offset = assignment.offsets[0]
    message = json.dumps({"time": 1, "object": "x", "site": site, "size": 1, "op": op}).encode()
    assignment.step(
        [Fetched(0, [Message(offset, message)], offset + 1)],
        Probe(time.time(), {0: offset + 1}),
        Heard([], [], None),
    )


def test_a_successors_records_fence_instead_of_crashing():
    catalog = Catalog(Sqlite(None))
    catalog.prepare("events", dry_run=True)
    stalled = serve(catalog)
    apply(serve(catalog), "b", "write")  # a copy that the stalled one's ledger never booked
    with pytest.raises(FencedError) as caught:
        apply(stalled, "b", "read")
    assert isinstance(caught.value.__context__, KeyError)
