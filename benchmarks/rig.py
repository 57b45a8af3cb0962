"""The servers and the trace that the benchmarks share."""

import contextlib
import functools
import json
import sys
import tempfile
import zlib
from pathlib import Path

from benchmarks.measured import ROOT, Measured
from benchmarks.replay import RATES, REAL_TRACE, SITES, write_trace
from controller.kafka.connection import open_producer
from controller.kafka.publishing import Publisher, ensure_topic
from tests.servers.dynrep import Dynrep
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.process import Process, run_blocking, wait_until
from tests.system.deployment import Deployment

PRICES = {"per_size": "GiB", "per_time": "second", "transfer": 21600}
# Without the optimizing compiler, which would take most of a core for the first minutes.
JVM = ("-Xms512m", "-Xmx1g", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20", "-XX:TieredStopAtLevel=1")


def measure_dynrep(live, name, *flags):
    return Measured("-m", "controller", name, "--config", live.path, *flags)


def resident_mib(pid, field="VmRSS"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


class Rig(contextlib.ExitStack):
    def __enter__(self):
        self.kafka = self.enter_context(Kafka(jvm=JVM))
        self.mosquitto = self.enter_context(Mosquitto())
        self.dynrep = self.enter_context(Dynrep())
        return self

    @functools.cached_property
    def postgres(self):
        return self.enter_context(Postgres(fsync=True))

    @functools.cached_property
    def trace(self):
        if REAL_TRACE.exists():
            return REAL_TRACE
        print("the real trace is absent; using a generated one", file=sys.stderr)
        return write_trace(self.dynrep.cwd / "trace.csv.gz", 950_000, 14_000)

    def deploy(self, topic=None, sites=None, **sections):
        """With the product's default timings. `topic` is one that is filled already."""
        folder, sites = (
            Path(tempfile.mkdtemp(dir=self.dynrep.cwd)),
            sites or dict(zip(SITES, RATES, strict=True)),
        )
        live = Deployment(self.dynrep, folder, self.kafka, self.mosquitto, sites, 4, prices=PRICES)
        live.topic = topic or live.topic
        live.sections |= {"run": {}, "audit": {"enabled": False}}
        live.configure(kafka={"topic": live.topic}, **sections)
        return live

    @contextlib.contextmanager
    def stand_in_agents(self, live, *arrivals):
        arguments = [str(self.mosquitto.port), live.sections["mqtt"]["prefix"], *arrivals]
        command = [sys.executable, "-m", "benchmarks.peers.stand_in_agents", *arguments]
        with Process(command, live.folder / "agents.log", cwd=ROOT) as agents:
            wait_until(lambda: "ready" in agents.output(), "the stand-in agents")
            yield


def _by_crc(key, partitions, _available):
    """As librdkafka does. aiokafka's hash is plain Python, and would take the cores from what is measured."""
    return partitions[zlib.crc32(key) % len(partitions)]


@contextlib.asynccontextmanager
async def publishing(live):
    kafka = live.config().kafka
    async with open_producer(kafka) as producer:
        publisher = Publisher(producer, kafka.topic, await ensure_topic(kafka, producer, 4), _by_crc)
        yield publisher
        await publisher.flush()


async def add_read(publisher, at, name, site, size=100_000):
    await publisher.add(
        name.encode(), f'{{"time":{at!r},"object":"{name}","site":"{site}","size":{size}}}'.encode()
    )


def fill(live, reads):
    """`reads` are times, objects and sites."""

    async def send():
        async with publishing(live) as publisher:
            for read in reads:
                await add_read(publisher, *read)

    run_blocking(send())


def note(name, figures):
    print(json.dumps({name: figures}), flush=True)
    return figures
