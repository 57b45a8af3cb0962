"""Runs the Kubernetes pods and the systemd unit as one deployment, with TLS and logins throughout."""

import re
import secrets
import shlex
import ssl
import urllib.request

import pytest

from tests.deploy.hosts import Host, Network, needs_linux
from tests.deploy.image import DEPLOY, image, may_install, run
from tests.deploy.test_files import UNIT, resources, workloads
from tests.security.brokers import DeployedMosquitto, SecureKafka
from tests.security.certificates import Authority
from tests.servers.process import HOST

pytestmark = [needs_linux, may_install, pytest.mark.slow]

PASSWORDS = {
    user: secrets.token_hex(8)
    for user in ("controller@dynrep", "us", "edge", "kafka", "agent", "client", "s3")
}
CATALOG = "postgresql://catalog.example.com:5432/dynrep"
NAMES = ["us.example.com", "edge.example.com", "controller-0", "controller-1", "audit-0"]


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def network(tmp_path, authority, postgres):
    with SecureKafka(authority, "dynrep", PASSWORDS["kafka"]) as kafka:
        kafka.create_topic(4, "dynrep-events")
        with DeployedMosquitto(authority, PASSWORDS, controller_login=None) as mosquitto:
            fixed = {
                "kafka.example.com:9093": kafka.address("SASLTLS"),
                "mqtt.example.com": HOST,
                CATALOG: postgres.create_database(),
                "port = 8883": f"port = {mosquitto.port}",
            }
            with Network(tmp_path, NAMES, fixed) as network:
                yield network


def secret_files(host, authority, mqtt_user):
    issued = authority.issue(host.address)
    return {
        "ca.pem": authority.ca_file.read_text(),
        "tls.pem": issued["cert_file"].read_text(),
        "tls.key": issued["key_file"].read_text(),
        "catalog-url": CATALOG,
        "kafka-password": PASSWORDS["kafka"],
        "mqtt-password": PASSWORDS[mqtt_user],
        "agent-token": PASSWORDS["agent"],
        "client-token": PASSWORDS["client"],
        "s3-secret": PASSWORDS["s3"],
    }


def start_pod(host, pod, files):
    """Returns the URLs of its probes."""
    (container,) = pod["containers"]
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    maps = {resource["metadata"]["name"]: resource["data"] for resource in resources() if "data" in resource}
    for mount in container["volumeMounts"]:
        volume = volumes.get(mount["name"], {})
        host.make_folder(mount["mountPath"])
        contents = maps[volume["configMap"]["name"]] if "configMap" in volume else {}
        if "secret" in volume:
            contents = {item["path"]: files[item["key"]] for item in volume["secret"]["items"]}
        for name, text in contents.items():
            host.write(f"{mount['mountPath']}/{name}", text)
    environment = {variable["name"]: variable["value"] for variable in container.get("env", [])}
    host.start([*image().entrypoint, *container["args"]], environment)
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    probes = [probe["httpGet"] for key, probe in container.items() if key.endswith("Probe")]
    return {host.url(ports[get["port"]], get.get("scheme", "http").lower()) + get["path"] for get in probes}


def start_unit(host, site, files):
    credentials = "/run/credentials"
    text = UNIT.read_text().replace("%i", site).replace("%d", credentials)

    def values(key):
        return re.findall(rf"(?m)^{key}=(.*)", text)

    host.write("/etc/dynrep/dynrep.toml", (DEPLOY / "systemd/dynrep.toml").read_text())
    for name in ("ca.pem", "tls.pem"):
        host.write(f"/etc/dynrep/{name}", files[name])
    for name, path in (value.split(":") for value in values("LoadCredential")):
        host.write(f"{credentials}/{name}", files[path.removeprefix("/etc/dynrep/secrets/")])
    host.make_folder(f"/var/lib/{values('StateDirectory')[0]}")
    host.make_folder("/opt/dynrep")
    host.path("/opt/dynrep/bin").symlink_to(image().bin)
    host.start(shlex.split(values("ExecStart")[0]), dict(pair.split("=") for pair in values("Environment")))


def test_an_object_written_at_the_edge_is_copied_to_the_cluster(network, authority):
    hosts, probes = {}, set()
    for workload in workloads():
        pod = workload["spec"]["template"]["spec"]
        role = pod["containers"][0]["name"]
        for replica in range(workload["spec"]["replicas"]):
            name, user = (
                ("us.example.com", "us") if role == "agent" else (f"{role}-{replica}", "controller@dynrep")
            )
            host = hosts[name] = Host(network, name)
            probes |= start_pod(host, pod, secret_files(host, authority, user))
    cluster, edge = hosts["us.example.com"], Host(network, "edge.example.com")
    start_unit(edge, "edge", secret_files(edge, authority, "edge"))

    tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=authority.ca_file))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls)

    def request(url, method="GET", data=None):
        headers = {"Authorization": f"Bearer {PASSWORDS['client']}"}
        try:
            with opener.open(urllib.request.Request(url, data, headers, method=method), timeout=60) as reply:
                return reply.read()
        except OSError:
            return None

    def metric(host, port, pattern):
        return re.search(rf"(?m)^dynrep_{pattern}", (request(f"{host.url(port)}/metrics") or b"").decode())

    for url in [*probes, f"{edge.url(8700, 'https')}/healthz"]:
        network.wait_until(lambda url=url: request(url), url)
    assert request(f"{edge.url(8700, 'https')}/objects/a/b", "PUT", b"bytes") is not None
    # Else the read's event could reach Kafka before the write's, and would then lead to no copy.
    written = r'confirmed_copies\{site="edge"\} 1'
    network.wait_until(lambda: metric(hosts["controller-0"], 9464, written), "the write")
    assert request(f"{cluster.url(8700, 'https')}/objects/a/b") == b"bytes"
    for name in ("controller-0", "controller-1"):
        copied = r'confirmed_copies\{site="us"\} 1'
        network.wait_until(lambda name=name, copied=copied: metric(hosts[name], 9464, copied), "the copy")
    assert cluster.path("/var/lib/dynrep/a/b").read_bytes() == b"bytes"
    assert edge.path("/var/lib/dynrep/edge/a/b").read_bytes() == b"bytes"
    at_edge, in_cluster = (host.s3_client(PASSWORDS["s3"], authority.ca_file) for host in (edge, cluster))
    at_edge.create_bucket(Bucket="media")
    at_edge.put_object(Bucket="media", Key="cat", Body=b"by S3")
    assert in_cluster.get_object(Bucket="media", Key="cat")["Body"].read() == b"by S3"
    for command in ("status", "verify"):  # as with `kubectl exec`
        words = ["dynrep", command, "--config", "/etc/dynrep/config/dynrep.toml"]
        arguments, options = hosts["controller-0"].invocation(words)
        assert "edge" in run(*arguments, **options)
    audited = "audit_last_success_timestamp_seconds 1"
    network.wait_until(lambda: metric(hosts["audit-0"], 9465, audited), "the audit")
    assert {process.stop() for process in network.processes.values()} == {0}, network.logs()
