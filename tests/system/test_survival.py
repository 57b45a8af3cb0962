"""Restarts, outages and refusals."""

import os
import signal
import sqlite3
import time
from contextlib import closing

import pytest

from tests.servers.process import wait_until
from tests.system.deployment import event, scrape

OLD = ("--dry-run", "--clock", "event")


def test_a_killed_controller_resumes_exactly(deploy, workload):
    live = deploy(audit={"window_seconds": 50})
    live.send(*workload[:2000])
    controller = live.start_controller(*OLD)
    live.wait_for_events(1)

    second = live.command("run", *OLD)
    assert second.returncode == 2
    assert "another controller is using the SQLite catalog" in second.stderr

    live.send(*workload[2000:4000])
    controller.kill()
    live.send(*workload[4000:])
    ran = live.json("run", *OLD, "--stop-at-end")
    assert ran["events"] == len(workload)
    assert ran["cost"]["total"] == pytest.approx(live.replayed_total(), rel=1e-9)


def test_a_dead_kafka_is_not_an_idle_topic(deploy, kafka):
    live = deploy(partitions=1, prices={"transfer": 16}, run={"max_lag_seconds": 1})
    live.start_agents("a", "b")
    controller = live.start_controller()
    live.put("a", "x", b"one")
    read = event("x", "b", 3)
    live.send(read)
    live.wait_for_events(1)
    kafka.kill()
    try:
        wait_until(lambda: live.probe(controller, "readyz") == 503, "the controller to miss Kafka")
        clock = live.status()["partitions"][0]["clock"]
        wait_until(lambda: time.time() > read["time"] + 8 + 1.5, "b's copy to be overdue")
        assert live.status()["partitions"][0]["clock"] == clock
        assert "drop" not in live.status()["commands"]
        assert live.probe(controller, "healthz") == 200
    finally:
        kafka.start()
    wait_until(lambda: live.status()["commands"].get("drop"), "the drop, once Kafka is back")
    live.wait_for_files({("a", "x"): b"one"})
    assert live.probe(controller, "readyz") == 200


def test_work_goes_on_after_mqtt_and_the_database_were_away(deploy, mosquitto, postgres):
    live = deploy(prices={"transfer": 3600}, catalog={"url": postgres.create_database()})
    live.start_agents("a", "b")
    controller = live.start_controller()
    objects = live.seed("a", 2)
    for server, name in (mosquitto, "o0"), (postgres, "o1"):
        server.stop()
        try:
            live.send(event(name, "b", 10))
            wait_until(lambda: live.probe(controller, "readyz") == 503, "the controller to notice")
            assert live.probe(controller, "healthz") == 200
            assert scrape(controller.port)["dynrep_catalog_up",] == (server is mosquitto)
        finally:
            server.start()
        wait_until(lambda name=name: ("b", name) in live.files(), "the transfer")
    assert live.files() == {(site, name): data for site in "ab" for name, data in objects.items()}
    assert live.status()["events"] == 4


def test_a_vanished_copy_is_noticed_before_the_other_is_dropped(deploy):
    live = deploy(prices={"transfer": 3600})
    live.start_agents()
    live.start_controller("--clock", "event")
    data, now = live.seed("b", 1)["o0"], time.time()
    live.send(event("o0", "a", 10))
    wait_until(lambda: live.confirmed("a") == 1, "the copy at a")
    (live.folder / "a" / "o0").unlink()
    assert live.command("drain", "b").returncode == 0
    live.send(event("o0", "a", 10, at=now + 60))

    live.wait_for_files({("a", "o0"): data})
    assert live.status()["sites"]["b"]["acks"]["no_witness"] >= 1


def test_lost_offsets_stop_it_until_told_to_go_on(deploy, kafka):
    live = deploy(partitions=1)
    live.send(event("x", "a", 1, at=1))
    live.json("run", *OLD, "--stop-at-end")
    live.send(*(event("x", "b", 1, at=at) for at in (2, 3, 4)))
    kafka.delete_records(live.topic, 0, 3)

    stopped = live.command("run", *OLD)
    assert stopped.returncode == 1
    assert "partition 0 is at offset 1" in stopped.stderr
    assert "--skip-lost-events" in stopped.stderr
    assert live.json("run", *OLD, "--stop-at-end", "--skip-lost-events")["events"] == 2


def test_a_flood_of_rejections_stops_it_and_loses_nothing(deploy):
    live = deploy(partitions=1, run={"max_rejected": 20})
    live.send(*(event("x", "d", 1, at=at) for at in range(1, 51)))
    stopped = live.command("run", *OLD)
    assert stopped.returncode == 1
    assert "run.max_rejected" in stopped.stderr
    assert "'d' is not in the config" in stopped.stderr

    live.add_site("d", 1)
    live.configure()
    ran = live.json("run", *OLD, "--stop-at-end")
    assert ran["events"] + ran["rejected"] == 50
    assert ran["rejected"] <= 20


def test_a_stuck_loop_is_unhealthy_and_a_dead_one_ends_the_process(deploy):
    live = deploy(run={"stall_seconds": 1})
    controller = live.start_controller("--dry-run")
    with closing(sqlite3.connect(live.folder / "dynrep.db", isolation_level=None, timeout=60)) as catalog:
        catalog.execute("BEGIN IMMEDIATE")
        wait_until(lambda: live.probe(controller, "healthz") == 503, "the stall to show")
        catalog.execute("COMMIT")
        wait_until(lambda: live.probe(controller, "healthz") == 200, "the loop to go on")
        catalog.execute("DROP TABLE dynrep_inbox")
    assert controller.wait(60) == 1


def test_it_waits_for_a_topic_and_stops_cleanly_meanwhile(deploy, kafka):
    live = deploy(log={"format": "json"})
    live.topic += "-later"
    live.configure(kafka={"topic": live.topic})
    controller = live.start_controller("--dry-run", ready=False)
    wait_until(lambda: '"message": "waiting for the topic' in controller.output(), "the warning")
    assert live.probe(controller, "readyz") == 503
    kafka.create_topic(2, live.topic)
    live.send(event("x", "a", 1))
    live.wait_for_events(1)
    os.kill(controller.pid, signal.SIGINT)
    assert controller.wait(60) == 0


def test_a_bad_config_names_its_key(dynrep, tmp_path):
    (tmp_path / "c.toml").write_text('origin = "a"\n[prices]\ntransfer = 1\n[sites.a]\nstorage = -1\n')
    refused = dynrep.run("run", "--config", tmp_path / "c.toml")
    assert refused.returncode == 2
    assert "sites.a.storage" in refused.stderr
