"""Runs what compose.yaml says, service by service. PostgreSQL is the tests' own, and Grafana is left out."""

import getpass
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import urlencode

from tests.deploy.dashboard import alerts, queries, unanswered
from tests.deploy.hosts import Host, Network, needs_linux
from tests.deploy.image import DEPLOY, image, may_install, run
from tests.servers.kafka import Kafka
from tests.servers.process import HOST, find_program
from tests.servers.server import clean_environment
from tests.system.deployment import http

pytestmark = [needs_linux, may_install]


def start_kafka(host, service):
    """As its image does: KAFKA_A_B sets a.b, and the storage is formatted first."""
    properties = host.path("server.properties")
    properties.write_text(
        "".join(
            f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={host.translate(value)}\n"
            for name, value in service["environment"].items()
        )
    )
    java = Kafka()._java
    run(*java("kafka.tools.StorageTool", "format", "-c", properties, "-t", "ZHlucmVwLXRlc3Qta2Fma2"))
    host.launch(java("kafka.Kafka", properties), env=clean_environment())


def mount(host, service, secrets):
    for volume in service.get("volumes", []):
        if volume["type"] == "bind":
            host.write(volume["target"], Path(volume["source"]).read_text())
        else:
            host.make_folder(volume["target"])
    for secret in service.get("secrets", []):
        host.write(secret["target"], Path(secrets[secret["source"]]["file"]).read_text())


def is_healthy(host, service):
    kind, *command = service["healthcheck"]["test"]
    assert kind == "CMD"
    arguments, options = host.invocation(command)
    return subprocess.run(arguments, capture_output=True, **options).returncode == 0


def bring_up(network, project):
    services, hosts = project["services"], {}
    services["second-controller"] = services["controller"]
    order = ["kafka", "mosquitto", "prometheus", "controller", "second-controller"]
    order += ["agent-us", "agent-eu", "agent-edge", "audit", "load"]
    assert services.keys() == {*order, "postgres", "grafana"}
    for name in order:
        service, host = services[name], hosts.setdefault(name, Host(network, name))
        mount(host, service, project["secrets"])
        for other, need in service.get("depends_on", {}).items():
            if need["condition"] == "service_healthy":
                network.wait_until(lambda other=other: is_healthy(hosts[other], services[other]), other)
        if name == "kafka":
            start_kafka(host, service)
            continue
        if name == "mosquitto":  # in place of Compose's `user`, and with the address that 0.0.0.0 stands for
            config = host.path("/etc/mosquitto/mosquitto.conf")
            text = re.sub(r"(?m)^listener \d+", rf"\g<0> {host.address}", config.read_text())
            config.write_text(f"user {getpass.getuser()}\n{text}")
        usual = ["prometheus"] if name == "prometheus" else image().entrypoint
        host.start([*(service["entrypoint"] or usual), *service["command"]], service.get("environment", {}))
    return hosts


def make_secrets(folder, mosquitto_address):
    script = folder / "make-secrets.sh"
    script.write_text(script.read_text().replace("DNS:mosquitto", f"IP:{mosquitto_address}"))
    run(script)
    return {path.name: path.read_text() for path in (folder / "secrets").iterdir()}


def copy_deploy(folder):
    shutil.copytree(DEPLOY, folder, ignore=shutil.ignore_patterns("secrets"))
    return folder / "compose"


def test_secrets_are_private_new_for_each_installation_and_kept(tmp_path):
    one, other = copy_deploy(tmp_path / "one"), copy_deploy(tmp_path / "other")
    first, second = make_secrets(one, HOST), make_secrets(other, HOST)
    assert len({*first.values(), *second.values()}) == 2 * len(first)
    assert make_secrets(one, HOST) == first
    assert (one / "secrets").stat().st_mode & 0o077 == 0


def test_the_stack_works_and_its_prometheus_answers_the_dashboard(tmp_path, postgres):
    folder = copy_deploy(tmp_path / "deploy")
    command = [find_program("docker-compose"), "-f", folder / "compose.yaml", "config", "--format", "json"]
    project = json.loads(run(*command, env={"PATH": os.defpath, "HOME": tmp_path}))
    ports = [port for service in project["services"].values() for port in service.get("ports", [])]
    assert {port["host_ip"] for port in ports} == {HOST}

    names, fixed = [*project["services"], "second-controller"], {}
    with Network(tmp_path, names, fixed) as network:
        secrets = make_secrets(folder, network.addresses["mosquitto"])
        assert secrets.keys() == project["secrets"].keys()
        settings = project["services"]["postgres"]["environment"]
        login = f"{settings['POSTGRES_USER']}:{secrets[Path(settings['POSTGRES_PASSWORD_FILE']).name]}"
        fixed[f"postgresql://{login}@postgres:5432/{settings['POSTGRES_DB']}"] = postgres.create_database()
        hosts = bring_up(network, project)

        def api(route, **parameters):
            status, body = http(f"{hosts['prometheus'].url(9090)}/api/v1/{route}?{urlencode(parameters)}")
            assert status == 200, body
            return json.loads(body)["data"]

        def ask(query):
            return api("query", query=query)["result"]

        for query in (
            "count(up == 1) == 5",
            "count(dynrep_commands_total > 0) == 3",
            'dynrep_audit_ratio{window="all"} < on (instance) dynrep_audit_bound',
        ):
            network.wait_until(lambda query=query: ask(query), query)
        at_us, at_eu = (hosts[name].s3_client(secrets["s3-secret"]) for name in ("agent-us", "agent-eu"))
        at_us.put_object(Bucket="dynrep", Key="cat", Body=b"by S3")

        def is_all_answered():
            assert at_eu.get_object(Bucket="dynrep", Key="cat")["Body"].read() == b"by S3"
            return not unanswered(ask, queries())

        network.wait_until(is_all_answered, "data for every query of the dashboard")
        (group,) = api("rules")["groups"]
        assert [rule["name"] for rule in group["rules"]] == [rule["alert"] for rule in alerts()]
        assert not ask('ALERTS{alertstate="firing"}')
        assert is_healthy(hosts["second-controller"], project["services"]["controller"])

        load = network.processes["load"]
        assert load.stop() == 0, network.logs()
        assert re.search(r"[1-9][\d,]* reads checked", load.output())
        ours = [name for name in hosts if name.startswith("agent") or name.endswith(("controller", "audit"))]
        assert {network.processes[name].stop() for name in ours} == {0}, network.logs()
