"""A real fault travels from a controller through the shipped rules and Alertmanager to a receiver."""

import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.deploy.dashboard import ALERTS
from tests.servers.process import HOST, find_program, free_port, wait_until
from tests.servers.prometheus import Prometheus
from tests.servers.server import Server
from tests.system.deployment import Deployment


class Alertmanager(Server):
    """Sends every alert to `webhook` at once."""

    def __init__(self, webhook):
        super().__init__()
        self._webhook = webhook

    def prepare(self):
        route = {"receiver": "test", "group_by": ["alertname"], "group_wait": "0s"}
        receiver = {"name": "test", "webhook_configs": [{"url": self._webhook}]}
        (self.folder / "config.yml").write_text(json.dumps({"route": route, "receivers": [receiver]}))

    def command(self):
        return [
            shutil.which("alertmanager") or find_program("prometheus-alertmanager"),  # Debian's name for it
            f"--config.file={self.folder / 'config.yml'}",
            f"--storage.path={self.folder / 'data'}",
            f"--web.listen-address={HOST}:{self.port}",
            "--cluster.listen-address=",
        ]


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.alerts += json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"]
            self.send_response(200)
            self.end_headers()

    with HTTPServer((HOST, free_port()), Handler) as server:
        server.alerts = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_rejected_event_reaches_the_receiver(dynrep, tmp_path, kafka, mosquitto, webhook):
    live = Deployment(dynrep, tmp_path, kafka, mosquitto, partitions=1)
    controller = live.start_controller("--dry-run")
    with Alertmanager(f"http://{HOST}:{webhook.server_port}") as alertmanager:
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(ALERTS)],
            "scrape_configs": [
                {"job_name": "dynrep", "static_configs": [{"targets": [f"{HOST}:{controller.port}"]}]}
            ],
            "alerting": {
                "alertmanagers": [{"static_configs": [{"targets": [f"{HOST}:{alertmanager.port}"]}]}]
            },
        }
        (tmp_path / "prometheus.yml").write_text(json.dumps(config))
        with Prometheus(tmp_path / "prometheus.yml") as prometheus:
            wait_until(lambda: prometheus.query("dynrep_rejected_events_total == 0"), "a first scrape")
            wait_until(lambda: prometheus.api("alertmanagers")["activeAlertmanagers"], "Alertmanager")
            assert webhook.alerts == []
            live.send(b"not an event")
            (alert,) = wait_until(lambda: webhook.alerts, "the alert")
    assert alert["status"] == "firing"
    assert alert["labels"]["alertname"] == "DynrepEventsRejected"
    assert "malformed" in alert["annotations"]["summary"]
