"""A whole dynrep on real servers: one config, and the processes that use it."""

import hashlib
import json
import os
import secrets
import time
import urllib.error
import urllib.request
from contextlib import closing, suppress
from pathlib import Path

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from controller.admin.status import read_status
from controller.catalog.connect import NoCatalogError, open_existing
from controller.config import load_config
from tests.servers.process import HOST, ROOT, free_port, run_blocking, wait_until

TOKEN, CLIENT_TOKEN = "peer-secret", "client-secret"
# A byte breaks even after 2 s at a, 1 s at b and 0.5 s at c, whose only copies move to a.
SITES = {"a": 1, "b": 2, "c": 4}
_loopback = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def http(url, method="GET", data=None, headers=None):
    """The status and body. The status is None if nothing answers."""
    try:
        with _loopback.open(
            urllib.request.Request(url, data, headers or {}, method=method), timeout=60
        ) as reply:
            return reply.status, reply.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()
    except OSError:
        return None, b""


def scrape(port):
    """Each sample's value, by its name and then its labels' values in the labels' alphabetical order."""
    text = http(f"http://{HOST}:{port}/metrics")[1].decode()
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def event(name, site, size, op="read", at=None):
    return {"time": time.time() if at is None else at, "object": name, "site": site, "size": size, "op": op}


def content(name, size):
    return hashlib.shake_128(name.encode()).digest(size)


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Deployment:
    """`sections` are laid over quick defaults. `top` holds the keys outside any section."""

    def __init__(self, dynrep, folder, kafka, mosquitto, /, sites=SITES, partitions=2, **sections):
        self.dynrep = dynrep
        self.folder = folder
        self.kafka = kafka
        # Added to that of each dynrep process. Without cached bytecode, each would compile dynrep again.
        self.environment = {"PYTHONDONTWRITEBYTECODE": ""}
        self.topic = kafka.create_topic(partitions)
        self.path = folder / "dynrep.toml"
        self.sections = {
            "top": {"origin": next(iter(sites))},
            "prices": {"per_size": "byte", "per_time": "second", "transfer": 2},
            "kafka": {"bootstrap_servers": kafka.bootstrap, "topic": self.topic, "group": self.topic},
            "mqtt": {"port": mosquitto.port, "prefix": secrets.token_hex(4)},
            "run": {"lateness_seconds": 0.5, "resend_seconds": 1},
            "audit": {"enabled": False, "interval_seconds": 0.3},
            "agent": {"token": TOKEN},
        }
        for site, price in sites.items():
            self.add_site(site, price)
        self.configure(**sections)
        self.use_code(os.environ.get("TEST_DYNREP_CODE", ROOT))

    def use_code(self, folder):
        """Processes that start from now on run the source in this folder."""
        assert Path(folder, "controller").is_dir(), f"{folder} does not hold dynrep's source"
        self.environment["PYTHONPATH"] = folder

    def add_site(self, site, price):
        (self.folder / site).mkdir(parents=True)
        url = f"http://{HOST}:{free_port()}"
        self.sections[f"sites.{site}"] = {"storage": price, "store": site, "url": url}

    def configure(self, **sections):
        for title, keys in sections.items():
            self.sections[title] = self.sections.get(title, {}) | keys
        lines = []
        for title, keys in self.sections.items():
            lines += [] if title == "top" else [f"[{title}]"]
            lines += [f"{key} = {_toml(value)}" for key, value in keys.items()]
        self.path.write_text("\n".join(lines) + "\n")

    @property
    def sites(self):
        return [title.removeprefix("sites.") for title in self.sections if title.startswith("sites.")]

    def command(self, name, *args, input=None):
        env = self.environment | {"DYNREP_METRICS__PORT": 0}
        return self.dynrep.run(name, "--config", self.path, *args, env=env, input=input)

    def json(self, name, *args):
        done = self.command(name, *args, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def start_controller(self, *flags, ready=True):
        port = free_port()
        env = self.environment | {"DYNREP_METRICS__PORT": port}
        process = self.dynrep.start("run", "--config", self.path, *flags, env=env)
        process.port = port
        if ready:
            wait_until(lambda: self.probe(process, "readyz") == 200, "the controller to be ready")
        return process

    def probe(self, controller, path):
        assert controller.poll() is None, controller.output()
        return http(f"http://{HOST}:{controller.port}/{path}")[0]

    def url(self, site):
        return self.sections[f"sites.{site}"]["url"]

    def start_agents(self, *sites):
        agents = {site: self.launch_agent(site) for site in sites or self.sites}
        for site in agents:
            self.wait_for_agent(site)
        return agents

    def launch_agent(self, site):
        return self.dynrep.start("agent", "--config", self.path, "--site", site, env=self.environment)

    def health(self, site):
        return http(f"{self.url(site)}/healthz")[0]

    def wait_for_agent(self, site):
        """Waits until it answers. It may be unhealthy until a controller has bound its store."""
        wait_until(lambda: self.health(site) is not None, f"the agent of {site}")

    def agent_metrics(self, site):
        return scrape(self.url(site).rpartition(":")[2])

    def wait_for_outbox(self, site):
        wait_until(
            lambda: self.agent_metrics(site).get(("dynrep_agent_outbox_events",)) == 0,
            f"{site}'s changes to reach Kafka",
        )

    def send(self, *events, partition=None):
        """Events are keyed by their object. Bytes go as they are."""

        async def produce():
            async with AIOKafkaProducer(bootstrap_servers=self.kafka.bootstrap, linger_ms=5) as producer:
                sent = []
                for event in events:
                    raw = isinstance(event, bytes)
                    key, value = (
                        (None, event) if raw else (event["object"].encode(), json.dumps(event).encode())
                    )
                    sent.append(await producer.send(self.topic, value, key, partition))
                for future in sent:
                    await future

        run_blocking(produce())

    def dead_letters(self):
        async def consume():
            partition, records = TopicPartition(f"{self.topic}-dead", 0), []
            async with AIOKafkaConsumer(bootstrap_servers=self.kafka.bootstrap) as consumer:
                consumer.assign([partition])
                await consumer.seek_to_beginning()
                end = (await consumer.end_offsets([partition]))[partition]
                while len(records) < end:
                    records.append(await consumer.getone())
            return [json.loads(record.value) for record in records]

        return run_blocking(consume())

    def config(self):
        return load_config(self.path, {})

    def status(self):
        try:
            return read_status(self.config())
        except NoCatalogError:
            return {"events": 0, "rejected": 0, "partitions": [], "commands": {}}

    def replayed_total(self):
        return self.json("replay", "--topic", self.topic, "--policy", "zuo")["policies"]["zuo"]["total"]

    def wait_for_events(self, count):
        wait_until(lambda: self.status()["events"] >= count, f"{count} events to be applied")

    def records(self):
        with closing(open_existing(self.config().catalog)) as catalog:
            return {name: record for name, _, record in catalog.records()}

    def desired(self):
        records = self.records().items()
        return {(site, name) for name, record in records if record.copies for site in record.copies.until}

    def put(self, site, name, data):
        path = self.folder / site / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)

    def files(self):
        """The bytes in the stores, by site and object."""
        found = {}
        for site in self.sites:
            # os.walk passes over a folder that an agent removes meanwhile.
            for parent, folders, names in os.walk(self.folder / site):
                folders[:] = set(folders) - {".dynrep"}
                for path in map(Path(parent).joinpath, names):
                    with suppress(FileNotFoundError):
                        found[site, path.relative_to(self.folder / site).as_posix()] = path.read_bytes()
        return found

    def seed(self, site, count, size=10):
        """Write objects at a site and announce them."""
        names = [f"o{index}" for index in range(count)]
        for name in names:
            self.put(site, name, content(name, size))
        self.send(*(event(name, site, size, "write") for name in names))
        wait_until(lambda: self.confirmed(site) >= count, "the objects to be confirmed")
        return {name: content(name, size) for name in names}

    def confirmed(self, site):
        status = self.status()
        return status["sites"][site]["confirmed"]["copies"] if status["events"] else 0

    def wait_for_files(self, expected):
        wait_until(lambda: self.files() == expected, f"the stores to hold just {sorted(expected)}")
