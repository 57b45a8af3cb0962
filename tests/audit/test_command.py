"""`dynrep audit` and the supervisor, as real processes on real Kafka."""

import asyncio
import contextlib
import logging
import os
import signal
import subprocess
import sys

import pytest

from controller.audit.as_run import open_runs, recompute
from controller.audit.once import audit_once
from controller.audit.report import read_report
from controller.audit.supervisor import supervise
from tests.audit.world import World, inflate, workload
from tests.servers.process import HOST, ROOT, free_port, run_blocking, wait_until
from tests.system.deployment import Deployment, http, scrape


class Live:
    """The core runs in the test, on the same messages that Kafka holds, which saves starting controllers."""

    def __init__(self, dynrep, folder, kafka, mosquitto, url=None):
        self.port, self.world = free_port(), World(folder, url=url)
        audit = {"window_seconds": 20, "interval_seconds": 0.1, "metrics_port": self.port}
        self.deployment = Deployment(
            dynrep, folder, kafka, mosquitto, audit=audit, catalog={"url": url} if url else {}
        )
        self.path, self.command = self.deployment.path, self.deployment.command
        self.world.config = self.config = self.deployment.config()
        self.events = 0

    def run(self, count=50):
        before = {number: len(messages) for number, messages in self.world.topic.items()}
        self.world.send(workload(self.events, count, start=self.events * 50))
        for number, messages in self.world.topic.items():
            self.deployment.send(*messages[before[number] :], partition=number)
        self.world.run()
        self.events += count

    def wait_for_audit(self):
        def audited():
            return (read_report(self.config) or {"windows": {}})["windows"].get("all", {}).get("events")

        wait_until(lambda: audited() == self.events, "the audit to catch up")


@pytest.fixture
def live(dynrep, tmp_path, kafka, mosquitto):
    return Live(dynrep, tmp_path, kafka, mosquitto)


def test_an_inflated_ledger_breaks_the_bound(dynrep, tmp_path, kafka, mosquitto):
    live = Deployment(dynrep, tmp_path, kafka, mosquitto, audit={"window_seconds": 20})
    run = ("run", "--dry-run", "--clock", "event", "--stop-at-end")
    live.send(*workload(1, 100))
    cost = live.json(*run)["cost"]["total"]
    report = live.json("audit", "--once", "--history", "3")
    assert report["windows"]["all"]["cost"] == pytest.approx(cost)
    assert 1 < report["windows"]["all"]["ratio"] < report["bound"] == 3
    assert len(report["history"]) == 3

    inflate(live.config(), 1, 3 * cost)
    live.send(*workload(2, 5, start=report["windows"]["all"]["end"] - 1_700_000_000))
    live.command(*run)
    done = live.command("audit", "--once")
    assert done.returncode == 3
    assert "BOUND EXCEEDED: partition 1" in done.stdout
    assert "dynrep: the bound is exceeded: partition 1" in done.stderr
    assert "partition 0" not in done.stdout


def test_the_periodic_audit_waits_for_a_catalog_and_survives_its_database(
    dynrep, tmp_path, kafka, mosquitto, postgres
):
    live = Live(dynrep, tmp_path, kafka, mosquitto, postgres.create_database())
    audit = dynrep.start("audit", "--config", live.path)
    wait_until(lambda: http(f"http://{HOST}:{live.port}/healthz")[0] == 200, "the audit to serve")
    assert scrape(live.port)["dynrep_audit_last_success_timestamp_seconds",] == 0
    live.run()
    live.wait_for_audit()
    postgres.stop()
    try:
        assert scrape(live.port)["dynrep_audit_readable",] == 0
    finally:
        postgres.start()
    live.run()
    live.wait_for_audit()
    assert scrape(live.port)["dynrep_audit_cost", "all"] == pytest.approx(live.world.ledger_total())
    assert audit.stop() == 0


def test_deleted_records_start_a_new_baseline(live, kafka):
    async def rerun():
        async with open_runs(live.config) as runs:
            return sum([(await recompute(run))[0].total for run in runs])

    live.run()
    assert run_blocking(rerun()) == pytest.approx(live.world.ledger_total())
    run_blocking(audit_once(live.config))
    live.run()
    kafka.delete_records(live.deployment.topic, 1, len(live.world.topic[1]) - 1)
    report = run_blocking(audit_once(live.config))
    assert [p["baseline"]["reason"] for p in report["partitions"]] == ["start", "offsets_lost"]
    live.run()
    done = live.command("audit", "--once", "--history", "1000")
    assert "baseline: the topic had lost events" in done.stdout
    assert "New baseline on partition 1" in done.stdout
    assert (done.returncode, read_report(live.config)["miscounted_events"]) == (0, 0)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


async def test_the_supervisor_restarts_a_killed_audit_and_ends_it(live, caplog, monkeypatch):
    def children():
        return [record.pid for record in caplog.records if record.message == "started the audit"]

    caplog.set_level(logging.INFO, "controller.audit")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    task = asyncio.create_task(supervise(live.path))
    try:
        for killed in False, True:
            if killed:
                os.kill(children()[0], signal.SIGKILL)
            await asyncio.to_thread(live.run)
            await asyncio.to_thread(live.wait_for_audit)
        assert os.getpriority(os.PRIO_PROCESS, children()[1]) == min(19, os.nice(0) + 10)
        assert os.getsid(children()[1]) == os.getsid(0)  # or that niceness would count for nothing
        assert os.getpgid(children()[1]) != os.getpgid(0)
        assert http(f"http://{HOST}:{live.port}/metrics")[0] is None
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
    assert [is_running(pid) for pid in children()] == [False, False]
    assert read_report(live.config)["windows"]["all"]["cost"] == pytest.approx(live.world.ledger_total())


def test_the_child_ends_when_its_input_does(live):
    live.run()
    command = [sys.executable, "-m", "controller.audit", live.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, cwd=ROOT) as child:
        try:
            live.wait_for_audit()
            child.stdin.close()
            assert child.wait(60) == 0
        finally:
            child.kill()


@pytest.mark.parametrize(
    ("arguments", "shadow", "message"),
    [
        (["--once"], "home", "there is no catalog at"),
        (["--json"], "home", "--json goes with --once or --history"),
        (["5"], "home", "a number of windows goes with --history"),
        (["--history"], "home,hom", "audit.shadow: unknown policy 'hom'"),
    ],
)
def test_a_bad_call_says_why_and_creates_nothing(dynrep, arguments, shadow, message):
    (dynrep.cwd / "c.toml").write_text('origin = "a"\nprices.transfer = 1\nsites.a.storage = 1\n')
    done = dynrep.run("audit", "--config", "c.toml", *arguments, env={"DYNREP_AUDIT__SHADOW": shadow})
    assert done.returncode == 2
    assert message in done.stderr
    assert [path.name for path in dynrep.cwd.iterdir()] == ["c.toml"]
