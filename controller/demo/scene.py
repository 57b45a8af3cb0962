"""The demo's deployment: its sites, prices and ports."""

import contextlib
import random
import secrets
import socket
from pathlib import Path
from typing import NamedTuple

from controller.config import Config, load_config
from controller.demo.brokers import HOST
from controller.errors import UsageError

TOPIC = "dynrep-demo"
BUCKET = "demo"
USUAL_METRICS_PORT = 9464
# Below those that the system gives to outgoing connections, which could take one before its part listens.
QUIET_PORTS = range(12_000, 20_000)
# Per GiB and second. Against `TRANSFER`, a copy breaks even after 4 s at the first and 1 s at the last.
STORAGE = {"us": 50, "eu": 55, "latam": 90, "edge": 200}
TRANSFER = 200

_CONFIG = """\
origin = "us"
prices = {{ per_time = "second", transfer = {transfer} }}
kafka = {{ bootstrap_servers = "{kafka}", topic = "{topic}", session_seconds = 30 }}
mqtt = {{ host = "{host}", port = {mqtt_port} }}
run = {{ lateness_seconds = 0.5, resend_seconds = 2 }}
metrics = {{ host = "{host}", port = {metrics_port} }}
agent = {{ host = "{host}", token = "{token}", client_token = "{client_token}" }}
s3 = {{ bucket = "{bucket}", access_key_id = "demo", secret_access_key = "{s3_secret}" }}

[audit]
enabled = false  # the demo starts it, so as to notice if it ends
metrics_port = 0
window_seconds = 1
interval_seconds = 0.5
shadow = ["everywhere", "home", "forever"]
"""
_SITE = """
[sites.{name}]
storage = {price}
store = "sites/{name}"
url = "http://{host}:{port}"
s3_url = "http://{host}:{s3_port}"
"""


class Ports(NamedTuple):
    metrics: int
    mqtt: int
    sites: list[int]
    s3: list[int]


def free_ports(*wanted: int) -> list[int]:
    """Distinct ports that are free now; 0 asks for any. Raises `OSError`."""
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(_listen(port)) for port in wanted]
        return [listener.getsockname()[1] for listener in held]


def _listen(port: int) -> socket.socket:
    if port == 0:
        for candidate in random.sample(QUIET_PORTS, 100):
            with contextlib.suppress(OSError):
                return socket.create_server((HOST, candidate))
    return socket.create_server((HOST, port))


def _ports_with(wanted_for_metrics: int) -> Ports:
    sites = len(STORAGE)
    metrics, mqtt, *others = free_ports(wanted_for_metrics, 0, *[0] * (2 * sites))
    return Ports(metrics, mqtt, others[:sites], others[sites:])


def choose_ports(metrics_port: int | None) -> Ports:
    """Free ports for all parts. Without `metrics_port`, the metrics get their usual one if it is free."""
    if metrics_port is None:
        with contextlib.suppress(OSError):
            return _ports_with(USUAL_METRICS_PORT)
    try:
        return _ports_with(metrics_port or 0)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise UsageError(
            f"--metrics-port: cannot listen on {HOST}:{metrics_port}: {cause}. Choose another, or 0 for any"
        ) from None


def write_config(path: Path, kafka: str, ports: Ports) -> Config:
    """Write the config, make the sites' folders beside it, and load it."""
    text = _CONFIG.format(
        transfer=TRANSFER,
        kafka=kafka,
        topic=TOPIC,
        host=HOST,
        mqtt_port=ports.mqtt,
        metrics_port=ports.metrics,
        token=secrets.token_hex(16),
        client_token=secrets.token_hex(16),
        bucket=BUCKET,
        s3_secret=secrets.token_hex(12),
    )
    for (name, price), port, s3_port in zip(STORAGE.items(), ports.sites, ports.s3, strict=True):
        (path.parent / "sites" / name).mkdir(parents=True)
        text += _SITE.format(name=name, price=price, host=HOST, port=port, s3_port=s3_port)
    path.write_text(text)
    return load_config(path, {})


def s3_invitation(config: Config) -> str:
    """A command to try. Its key is made for this run, and opens nothing once the demo has ended."""
    (key,) = config.s3.access_keys().values()
    endpoints = ", ".join(f"{name} {site.s3_url}" for name, site in config.sites.items())
    login = f"AWS_ACCESS_KEY_ID={key.id} AWS_SECRET_ACCESS_KEY={key.secret}"
    command = f"aws s3 ls s3://{BUCKET} --recursive --endpoint-url {config.sites[config.origin].s3_url}"
    return f"S3 API: {endpoints}. While the demo runs, try:\n  {login} {command}"
