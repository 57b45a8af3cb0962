"""Several controllers on PostgreSQL, and objects that arrive on several partitions."""

import json
import os
import signal

import confluent_kafka
import pytest

from tests.servers.process import wait_until
from tests.system.deployment import event, scrape

OLD = ("--dry-run", "--clock", "event")


def owners(live):
    return {int(partition["owner"].rpartition(":")[2] or 0) for partition in live.status()["partitions"]}


def test_unkeyed_and_librdkafka_events_give_the_bill_of_a_replay(deploy, kafka, workload):
    live = deploy(partitions=3, audit={"enabled": True, "window_seconds": 50})
    live.send(*workload[:2000])
    live.send(*(json.dumps(event).encode() for event in workload[2000:4000]))
    producer = confluent_kafka.Producer({"bootstrap.servers": kafka.bootstrap})
    for item in workload[4000:5000]:
        producer.produce(live.topic, json.dumps(item), item["object"])
    assert producer.flush(60) == 0

    controller = live.start_controller(*OLD)
    live.wait_for_events(5000)
    kafka.add_partitions(live.topic, 5)
    wait_until(lambda: len(live.status()["partitions"]) == 5, "the new partitions to be found")
    assert scrape(controller.port)["dynrep_forwarded_events_total",] > 1000
    assert controller.stop() == 0
    live.send(*workload[5000:])

    ran, replayed = live.json("run", *OLD, "--stop-at-end"), live.json("replay", "--topic", live.topic)
    assert ran["events"] == len(workload)
    assert ran["cost"]["total"] == pytest.approx(replayed["policies"]["zuo"]["total"], rel=1e-9)
    assert ran["ratio"] == pytest.approx(replayed["policies"]["zuo"]["ratio"], rel=1e-9)


def test_partitions_follow_a_rebalance_and_a_stalled_owner_is_fenced(deploy, postgres):
    live = deploy(
        partitions=4,
        prices={"transfer": 3600},
        catalog={"url": postgres.create_database()},
        kafka={"session_seconds": 3},
        audit={"enabled": True, "window_seconds": 1},
    )
    live.start_agents("a", "b")
    first, second = live.start_controller(), live.start_controller()
    wait_until(lambda: owners(live) == {first.pid, second.pid}, "both to own partitions")
    objects = live.seed("a", 20)

    # The commands for c stay unacknowledged across the handover.
    live.send(*(json.dumps(event(name, "c", 10)).encode() for name in objects))
    wait_until(lambda: live.status()["pending_commands"] == 20, "the transfers to be sent")
    os.kill(first.pid, signal.SIGSTOP)
    live.send(*(event(name, "b", 10) for name in objects))
    wait_until(lambda: owners(live) == {second.pid}, "the other to take over")
    live.start_agents("c")
    live.wait_for_files({(site, name): data for site in "abc" for name, data in objects.items()})

    os.kill(first.pid, signal.SIGCONT)
    live.send(*(event(name, "b", 10) for name in objects))
    wait_until(lambda: owners(live) == {first.pid, second.pid}, "the stalled one to come back")
    live.wait_for_events(80)
    for controller in first, second:
        wait_until(lambda c=controller: ("dynrep_audit_ratio", "all") in scrape(c.port), "an audit ratio")
        assert controller.stop() == 0

    ran = live.json("run", "--stop-at-end")
    assert (ran["events"], ran["objects"], ran["pending_commands"]) == (80, 20, 0)
    assert ran["cost"]["transfer"] == ran["confirmed_cost"]["transfer"] == 40 * 10 * 3600
    assert ran["ratio"] == pytest.approx(1, abs=0.05)
