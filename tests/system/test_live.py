"""The controller with real Kafka, Mosquitto and agents."""

import time

from tests.servers.process import wait_until
from tests.system.deployment import scrape


def event(name, site, size, op="read", at=None):
    return {"time": at or time.time(), "object": name, "site": site, "size": size, "op": op}


def test_an_object_follows_its_reads_writes_and_delete(deploy):
    live = deploy()
    live.start_agents()
    controller = live.start_controller()

    live.put("a", "dir/x", b"one")
    live.send(event("dir/x", "b", 3))
    # On an idle topic both copies expire; the later stays as the last.
    wait_until(lambda: live.files().get(("b", "dir/x")) == b"one", "the miss to be copied")
    live.wait_for_files({("a", "dir/x"): b"one"})

    live.put("c", "dir/x", b"second")
    live.send(event("dir/x", "c", 6, "write"))
    live.wait_for_files({("a", "dir/x"): b"second"})  # c is too dear for an only copy

    live.send(event("dir/x", "b", 0, "delete"))
    live.wait_for_files({})
    wait_until(lambda: live.status()["pending_commands"] == 0, "the last ack")

    metrics = scrape(controller.port)
    assert metrics["dynrep_events_total",] == 3
    assert metrics["dynrep_misses_total", "b"] == 1
    assert metrics["dynrep_cost_total", "transfer", "b"] == 6
    assert metrics["dynrep_cost_total", "storage", "b"] > 0
    assert metrics["dynrep_commands_total", "transfer"] == 2
    assert metrics["dynrep_commands_total", "drop"] == 4
    assert metrics["dynrep_confirmed_cost_total", "transfer", "a"] == 12
    assert not any("dir/x" in label for key in metrics for label in key)
    assert controller.stop() == 0
