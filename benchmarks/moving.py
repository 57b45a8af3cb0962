"""Real agents copy objects between two sites, beside `rclone copy --transfers 16` on the same objects.

python -m benchmarks.moving [PART]... Needs Linux, and the MinIO and rclone that `make interop` installs.

dynrep's time runs from the first read event until the receiving agent has acknowledged the last copy, which
is then checked and durable. rclone's is that of its whole command, and it syncs nothing to disk.
"""

import asyncio
import contextlib
import hashlib
import os
import re
import resource
import shutil
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from benchmarks.parts import measure_parts, run_named_parts
from benchmarks.rig import fill, note
from benchmarks.s3_api import cpu_seconds, expect
from tests.agent.stand_in import bucket_keys
from tests.agent.stores import raw_s3
from tests.agent.stores.counting import counting_proxy
from tests.interop.minio import Minio
from tests.servers.process import (
    HOST,
    ROOT,
    Process,
    ServerError,
    find_program,
    free_port,
    is_listening,
    wait_until,
)
from tests.servers.server import clean_environment
from tests.system.deployment import event, http

SMALL_BYTES = 16 * 2**10
LARGE_BYTES = 256 * 2**20
# The size and the number of objects.
ON_FOLDERS = {"small": (SMALL_BYTES, 5000), "large": (LARGE_BYTES, 4)}
ON_BUCKETS = {"small": (SMALL_BYTES, 1500), "large": (LARGE_BYTES, 2)}
COUNTED_OBJECTS = 400
POLL_SECONDS = 0.05
NEAR_OBJECTS = 256  # which may all end at once
PATIENCE_SECONDS = 600


class Folder:
    """A site's store, as someone without an agent uses it."""

    def __init__(self, path):
        self.path = path

    def write(self, name, content):
        (self.path / name).parent.mkdir(exist_ok=True)
        (self.path / name).write_bytes(content)

    def read(self, name):
        return (self.path / name).read_bytes()


class Bucket:
    def __init__(self, server):
        self.server = server
        self.name = server.create_bucket()

    def write(self, name, content):
        self.server.as_user("PUT", f"{self.name}/{name}", content)

    def read(self, name):
        return raw_s3.request(self.server, "GET", f"{self.name}/{name}")[1]

    def keys(self, folder, **others):
        keys = bucket_keys(self.server, folder, self.name)
        return {key: str(value) for key, value in keys.items()} | others

    def as_remote(self, remote):
        """rclone's settings."""
        settings = {
            "type": "s3",
            "provider": "Minio",
            "endpoint": self.server.endpoint,
            "access_key_id": self.server.access_key,
            "secret_access_key": self.server.secret_key,
        }
        return {f"RCLONE_CONFIG_{remote}_{key}".upper(): value for key, value in settings.items()}


class Pair:
    """Sites `a` and `b` and their controller, with the product's default timings."""

    def __init__(self, live, source, target):
        self.live = live
        self._source = source
        self._target = target
        self._checksums = {}
        self._seeded_bytes = 0

    def __enter__(self):
        self._processes = self.live.start_agents() | {"controller": self.live.start_controller()}
        return self

    def __exit__(self, *_):
        for process in self._processes.values():
            process.stop()

    def seed(self, label, size, count):
        """Returns the names of new objects at `a`, once they are confirmed."""
        names = [f"{label}/{number:06}" for number in range(count)]

        def write(name):
            content = os.urandom(size)
            self._checksums[name] = hashlib.sha256(content).digest()
            self._source.write(name, content)

        self._seeded_bytes += size * count
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(write, names))
        self.live.send(*(event(name, "a", size, "write") for name in names))
        self.wait_for_acks("a", "create", "held")
        self.settle()
        return names

    def copy(self, names, size):
        """Read each object at `b`. Returns the seconds until all are there, and each process's CPU time."""
        before = self._cpu_seconds()
        began_at = time.perf_counter()
        fill(self.live, ((time.time(), name, "b", size) for name in names))
        self.wait_for_acks("b", "transfer", "held", self._seeded_bytes)
        seconds = time.perf_counter() - began_at
        used = self._cpu_seconds() - before
        self.settle()
        return seconds, used

    def check(self, store, names):
        for name in names:
            expect(hashlib.sha256(store.read(name)).digest(), self._checksums[name])

    def wait_for_acks(self, site, command, outcome, received_bytes=0):
        """Until `site` has given this answer for every object so far, and has nothing left to do.

        A repeated command is counted again, so for transfers the bytes must have come too.
        """

        def metric(name):
            lines = re.findall(rf"^dynrep_agent_{re.escape(name)}\S* (\S+)$", text, re.MULTILINE)
            return sum(map(float, lines))

        began_at = time.monotonic()
        left_at_first = None
        while time.monotonic() < began_at + PATIENCE_SECONDS:
            text = http(f"{self.live.url(site)}/metrics")[1].decode()
            left = len(self._checksums) - metric(f'commands_total{{command="{command}",outcome="{outcome}"}}')
            has_bytes = metric("received_bytes_total") >= received_bytes
            if left <= 0 and has_bytes and not metric("pending_commands"):
                return
            # Each look takes the agent's time, so they are rare while the end is far off.
            left_at_first = left if left_at_first is None else left_at_first
            seconds_left = left * (time.monotonic() - began_at) / max(left_at_first - left, 1)
            time.sleep(POLL_SECONDS * (5 if left > NEAR_OBJECTS and seconds_left > 1 else 1))
        raise RuntimeError(f"{site} has yet to give {left} acks")

    def settle(self):
        wait_until(lambda: self.live.status()["pending_commands"] == 0, "the controller to take the acks")

    def _cpu_seconds(self):
        return Counter({name: cpu_seconds(process.pid) for name, process in self._processes.items()})


def rclone(*arguments):
    return [find_program("rclone", ROOT / ".cache/s3-clients/bin"), "--config", os.devnull, *arguments]


def lacking():
    """Why the peers cannot run, if they cannot."""
    try:
        rclone()
        find_program("minio")
    except ServerError as error:
        return str(error)
    return None


def rclone_copy(source, target, *flags, remotes=None):
    """Returns its seconds and its CPU time."""

    def children_seconds():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    command = rclone("copy", "--transfers", "16", source, target, *flags)
    before = children_seconds()
    began_at = time.perf_counter()
    subprocess.run(command, env=clean_environment() | (remotes or {}), check=True, timeout=PATIENCE_SECONDS)
    return time.perf_counter() - began_at, children_seconds() - before


@contextlib.contextmanager
def metered(servers, used, label):
    """Adds to `used` the CPU time that the servers take meanwhile."""
    before = sum(cpu_seconds(server.pid) for server in servers)
    yield
    used[label] = sum(cpu_seconds(server.pid) for server in servers) - before


def compare(title, size, count, ours, theirs, servers_used=()):
    """`ours` and `theirs` are what `Pair.copy` and `rclone_copy` gave."""
    seconds = {"dynrep": ours[0], "rclone": theirs[0]}
    cpu = dict(ours[1]) | {"rclone_client": theirs[1]} | dict(servers_used)
    figures = {
        "objects_per_second": {name: round(count / taken, 2) for name, taken in seconds.items()},
        "mib_per_second": {name: round(count * size / 2**20 / taken, 1) for name, taken in seconds.items()},
        "cpu_ms_per_object": {name: round(1000 * used / count, 2) for name, used in cpu.items()},
    }
    note(title, figures)
    return {f"{title}_vs_rclone": round(seconds["rclone"] / seconds["dynrep"], 2)}


def folders(rig, loads=ON_FOLDERS):
    live = rig.deploy(sites={"a": 1, "b": 1})
    source, target, theirs = (Folder(live.folder / name) for name in ("a", "b", "rclone"))
    port = free_port()
    serve = rclone("serve", "http", "--addr", f"{HOST}:{port}", source.path)
    headline = {}
    with Pair(live, source, target) as pair:
        for label, (size, count) in loads.items():
            names = pair.seed(label, size, count)
            os.sync()
            ours = pair.copy(names, size)
            with Process(serve, live.folder / "rclone.log", env=clean_environment()):
                wait_until(lambda: is_listening(port), "rclone's server")
                url = f"http://{HOST}:{port}/{label}/"
                by_rclone = rclone_copy(":http:", theirs.path / label, "--http-url", url)
            pair.check(target, names)
            pair.check(theirs, names)
            headline |= compare(f"folders_{label}", size, count, ours, by_rclone)
    shutil.rmtree(live.folder)
    return headline


def buckets(rig, loads=ON_BUCKETS):
    """Each site has its own server, so that neither program can have one server copy for it."""
    live = rig.deploy(sites={"a": 1, "b": 1})
    headline = {}
    with Minio() as at_a, Minio() as at_b:
        source = Bucket(at_a)
        target = Bucket(at_b)
        live.configure(
            **{"sites.a": source.keys(live.folder / "a"), "sites.b": target.keys(live.folder / "b")}
        )
        remotes = source.as_remote("source") | target.as_remote("target")
        with Pair(live, source, target) as pair:
            for label, (size, count) in loads.items():
                names = pair.seed(label, size, count)
                os.sync()
                used = {}
                with metered([at_a, at_b], used, "minio_for_dynrep"):
                    ours = pair.copy(names, size)
                paths = (f"source:{source.name}/{label}", f"target:{target.name}/rclone-{label}")
                with metered([at_a, at_b], used, "minio_for_rclone"):
                    by_rclone = rclone_copy(*paths, remotes=remotes)
                pair.check(target, names)
                expect(target.read(f"rclone-{names[-1]}") == source.read(names[-1]), True)
                headline |= compare(f"buckets_{label}", size, count, ours, by_rclone, used)
    return headline


def requests(rig):
    """What both sites' buckets are asked while objects are copied, and then while their source is drained.

    The sites trust the server's checksums, as they would Amazon's. MinIO keeps its keys in a tree, which
    costs each transfer a listing that Amazon would not.
    """

    def count(pair, seen):
        def per_object(step):
            before = sum(seen, Counter())
            step()
            made = sum(seen, Counter()) - before
            full_reads = made.pop("bytes_read", 0) / SMALL_BYTES
            made |= {"requests": made.total(), "full_reads": full_reads}
            return {kind: round(number / COUNTED_OBJECTS, 2) for kind, number in made.items()}

        def drain():
            pair.live.json("drain", "a")
            pair.wait_for_acks("a", "drop", "dropped")

        with pair:
            names = pair.seed("counted", SMALL_BYTES, COUNTED_OBJECTS)
            return {"transfer": per_object(lambda: pair.copy(names, SMALL_BYTES)), "drop": per_object(drain)}

    async def behind_proxies(server):
        live = rig.deploy(sites={"a": 1, "b": 1})
        stores = {site: Bucket(server) for site in live.sites}
        seen = []
        async with contextlib.AsyncExitStack() as stack:
            for site, store in stores.items():
                endpoint, counts = await stack.enter_async_context(counting_proxy(server))
                seen.append(counts)
                keys = store.keys(live.folder / site, store_endpoint=endpoint, trust_store_checksums=True)
                live.configure(**{f"sites.{site}": keys})
            return await asyncio.to_thread(count, Pair(live, *stores.values()), seen)

    with Minio() as server:
        steps = note("store_requests", asyncio.run(behind_proxies(server)))
    headline = {f"{step}_requests": made["requests"] for step, made in steps.items()}
    return headline | {"drop_full_reads": steps["drop"]["full_reads"]}


PARTS = {"folders": folders, "buckets": buckets, "requests": requests}


def measure(rig):
    return measure_parts(rig, PARTS.values())


if __name__ == "__main__":
    run_named_parts(__doc__, PARTS)
