"""One run of the demo, installed from the wheel outside the checkout, with a real Prometheus watching."""

import contextlib
import json
import re
import shutil
import time
from http.client import HTTPException
from types import SimpleNamespace

import psutil
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from controller.agent.api.s3.metrics import S3Metrics
from controller.agent.metrics import Metrics
from tests.demo.watching import alive, listening_hosts, parts
from tests.deploy.dashboard import (
    ALERTS,
    alerts,
    controllers_queries,
    documented_metrics,
    metrics_in,
    queries,
    unanswered,
)
from tests.deploy.image import image, may_install, outside_environment, run
from tests.s3.clients import client
from tests.servers.process import HOST, ROOT, Process, find_program, free_port, http_request, wait_until
from tests.servers.prometheus import Prometheus

pytestmark = may_install

DURATION = 10
# The demo runs `zuo`. tests/system/test_frugal.py sees this one.
ONLY_WITH_FRUGAL = {"dynrep_audit_max_overspend": ("gauge", set())}


@pytest.fixture(scope="module")
def installed():
    run(image().bin / "pip", "install", "--no-compile", f"{image().wheel}[demo]")
    return SimpleNamespace(command=image().bin / "dynrep", environment=outside_environment())


@pytest.fixture(scope="module")
def demo(installed, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("demo"), free_port()
    seen = SimpleNamespace(folder=folder / "used")
    seen.folder.mkdir()
    job = {"job_name": "dynrep", "static_configs": [{"targets": [f"{HOST}:{port}"]}]}
    often = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config = {"global": often, "rule_files": [str(ALERTS)], "scrape_configs": [job]}
    (folder / "prometheus.yml").write_text(json.dumps(config))
    # Any of these would stop or divert a part that took notice.
    settings = {"DYNREP_POLICY": "no-such", "DYNREP_CATALOG__PATH": "mine.db", "TMPDIR": str(seen.folder)}
    command = [installed.command, "demo", "--duration", DURATION, "--metrics-port", port]
    with (
        Prometheus(folder / "prometheus.yml") as prometheus,
        Process(command, folder / "log", cwd=seen.folder, env=installed.environment | settings) as process,
    ):
        wait_until(lambda: "Metrics:" in process.output() or process.poll() is not None, "the demo", 180)
        assert process.poll() is None, process.output()
        seen.parts = parts(process.pid)
        seen.hosts = listening_hosts([psutil.Process(process.pid), *seen.parts.values()])
        seen.unanswered, seen.scrape = list(queries()), ""
        seen.listed, seen.read_elsewhere = follow_the_invitation(process.output())

        def ended():
            time.sleep(0.5)
            with contextlib.suppress(OSError, HTTPException):  # it may end in mid-answer
                seen.scrape = http_request(port, "/metrics")
            if seen.unanswered:
                seen.unanswered = unanswered(prometheus.query, controllers_queries())
            return process.poll() is not None

        wait_until(ended, "the demo to end", 180)
        seen.status, seen.output, seen.left = process.poll(), process.output(), alive(seen.parts.values())
        (seen.rules,) = prometheus.api("rules")["groups"]
        seen.fired = prometheus.query('max_over_time(ALERTS{alertstate="firing"}[1h])')
    return seen


def follow_the_invitation(output):
    """Do what the printed `aws s3 ls` does, after a write. Then read that at another site."""
    pattern = r"KEY_ID=(\S+) AWS_SECRET_ACCESS_KEY=(\S+) aws s3 ls s3://(\S+) .*--endpoint-url (\S+)"
    key_id, secret, bucket, url = re.search(pattern, output).groups()
    key = {"access_key_id": key_id, "secret_access_key": secret}
    here = client(url, key)
    elsewhere = client(re.search(r"edge (http://[\d.:]+\d)", output)[1], key)
    here.put_object(Bucket=bucket, Key="hello", Body=b"from a user")
    listed = [item["Key"] for item in here.list_objects_v2(Bucket=bucket)["Contents"]]
    return listed, elsewhere.get_object(Bucket=bucket, Key="hello")["Body"].read()


def test_the_s3_command_that_it_prints_works(demo):
    assert "hello" in demo.listed
    assert demo.read_elsewhere == b"from a user"


def number(pattern, text):
    return float(re.search(pattern, text)[1].replace(",", ""))


def test_it_ends_by_itself_with_a_summary_of_real_work(demo):
    assert demo.status == 0, demo.output
    lines, summary = demo.output.split(f"Summary after {DURATION} s")
    assert re.search(r"(?m)^ +\d+ s +[\d,]+ events", lines)
    assert "\x1b" not in demo.output
    for word in ("create", "transfer", "drop", "reads checked", "writes", "deletes"):
        assert number(rf"([\d,]+) {word}", summary) > 0
    assert number(r"Cost +([\d,.]+)", summary) > 0
    assert 1 <= number(r"([\d.]+) times the optimum", summary) < number(r"the bound is (\d+)", summary)
    assert re.search(r"Saving +[\d.]+% less than: a copy at every site", summary)


def test_its_parts_are_the_real_commands_on_loopback_and_leave_nothing(demo):
    commands = sorted(re.findall(r"-m controller (\w+)", "\n".join(demo.parts)))
    assert commands == ["agent"] * 4 + ["audit", "run"]
    assert demo.hosts == {HOST}
    assert demo.left == []
    assert list(demo.folder.iterdir()) == []


def test_prometheus_answers_every_query_of_the_dashboard(demo):
    assert demo.unanswered == []


def name_of(family):
    return family.name + ("_total" if family.type == "counter" else "")


def test_it_exports_what_the_alerts_use_and_raises_none(demo, expositions):
    exported = {name_of(family) for family in text_string_to_metric_families("".join(expositions))}
    used = metrics_in([*queries().values(), *(rule["expr"] for rule in alerts())])
    assert used <= exported | set(ONLY_WITH_FRUGAL)
    assert {rule["health"] for rule in demo.rules["rules"]} == {"ok"}
    assert demo.fired == []


@pytest.fixture
def expositions(demo):
    agents = Metrics(["peer"]).registry
    S3Metrics(agents)
    return [demo.scrape, generate_latest(agents).decode()]


def test_the_metrics_pass_promtool(expositions):
    for text in expositions:
        assert "dynrep_" in text
        run(find_program("promtool"), "check", "metrics", input=text)


def test_the_manual_lists_each_metric_with_its_type_and_labels(expositions):
    exported = {}
    for family in text_string_to_metric_families("".join(expositions)):
        name = name_of(family)
        if name.startswith("dynrep_") and not name.endswith("_created"):
            exported[name] = (family.type, {label for sample in family.samples for label in sample.labels})
    assert documented_metrics() == exported | ONLY_WITH_FRUGAL


def test_replay_works_from_the_wheel(installed, tmp_path):
    shutil.copytree(ROOT / "examples/first", tmp_path, dirs_exist_ok=True)
    command = [installed.command, "replay", "trace.csv", "--config", "config.toml", "--json"]
    result = json.loads(run(*command, "--report", "report.html", cwd=tmp_path, env=installed.environment))
    assert 1 <= result["policies"]["zuo"]["ratio"] <= result["bound"]
    assert "<style" in (tmp_path / "report.html").read_text()
