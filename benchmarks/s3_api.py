"""The S3 API on real agents: hits beside MinIO's, a miss's first byte, a page of names, and memory.

python -m benchmarks.s3_api [PART]... Needs Linux, and for `hits` MinIO, which `make interop` installs.
"""

import asyncio
import contextlib
import hashlib
import http.client
import os
import sqlite3
import statistics
import time
from collections import Counter
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import aiohttp

from benchmarks.parts import measure_parts, run_named_parts
from benchmarks.rig import note, resident_mib
from tests.interop.minio import Minio
from tests.s3.clients import KEY, TRANSFER, client, send_signed, signed_headers
from tests.s3.sites import turn_on_s3, wait_for_s3
from tests.servers.process import wait_until

MIB = 2**20
BUCKET = "bench"
CONNECTIONS = 16
HIT_OBJECTS = 50
HIT_ROUNDS = 3
HITS = {"4_kib": (4096, 3000), "1_mib": (MIB, 500)}  # the size, and the requests in a round
MISSES = 5
MISS_MIB = 512
NAMES = 5_000_000
KEY_FORM = "folder-%04d/object-%07d.parquet"
PAGES = 50
UPLOAD_MIB = 2048


class Sites:
    """Agents on folders and a controller, with the product's default timings."""

    def __init__(self, rig, *sites):
        self.live = rig.deploy(sites=dict.fromkeys(sites, 1))
        self.urls = turn_on_s3(self.live)

    def __enter__(self):
        self.agents = self.live.start_agents()
        self._controller = self.live.start_controller()
        wait_for_s3(self.urls)
        self.clients = {site: client(url, read_timeout=600) for site, url in self.urls.items()}
        self.clients["a"].create_bucket(Bucket=BUCKET)
        return self

    def __exit__(self, *_):
        for process in [*self.agents.values(), self._controller]:
            process.stop()

    def wait_until_confirmed(self, site, count):
        def is_settled():
            return self.live.confirmed(site) >= count and self.live.status()["pending_commands"] == 0

        wait_until(is_settled, f"{count} copies at {site}", 600)


class Noise:
    """A file of random bytes that is never in memory as a whole."""

    def __init__(self, mib):
        self._left = mib * MIB
        self.sha256 = hashlib.sha256()

    def read(self, size):
        chunk = os.urandom(min(size, self._left))
        self._left -= len(chunk)
        self.sha256.update(chunk)
        return chunk


def expect(found, wanted):
    if found != wanted:
        raise RuntimeError(f"expected {wanted}, but got {found}")


def cpu_seconds(pid):
    """Of all the process's threads, in user and system mode."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def get_many(url, key, bodies, count):
    """`count` signed GETs of the objects in `bodies`, in turn."""
    headers = {name: signed_headers("GET", f"{url}/{BUCKET}/{name}", key=key) for name in bodies}
    names = list(bodies)
    numbers = iter(range(count))

    async def connection(session):
        for number in numbers:
            name = names[number % len(names)]
            async with session.get(f"{url}/{BUCKET}/{name}", headers=headers[name]) as response:
                expect((response.status, await response.read() == bodies[name]), (200, True))

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(*(connection(session) for _ in range(CONNECTIONS)))


def hits(rig):
    headline = {}
    with Sites(rig, "a", "b") as sites, Minio() as minio:
        minio.create_bucket(BUCKET)
        minio_key = {"access_key_id": minio.access_key, "secret_access_key": minio.secret_key}
        servers = {
            "dynrep": (sites.urls["a"], KEY, sites.agents["a"].pid),
            "minio": (minio.endpoint, minio_key, minio.pid),
        }
        for done, (label, (size, count)) in enumerate(HITS.items(), 1):
            bodies = {f"{label}/{number}": os.urandom(size) for number in range(HIT_OBJECTS)}
            for url, key, _ in servers.values():
                s3 = client(url, key)
                for name, body in bodies.items():
                    s3.put_object(Bucket=BUCKET, Key=name, Body=body)
                asyncio.run(get_many(url, key, bodies, count // 5))
            sites.wait_until_confirmed("a", done * HIT_OBJECTS)
            rates = {server: [] for server in servers}
            for _ in range(HIT_ROUNDS):
                for server, (url, key, pid) in servers.items():
                    before = cpu_seconds(pid)
                    asyncio.run(get_many(url, key, bodies, count))
                    time.sleep(0.5)  # the agent has yet to publish the last reads
                    rates[server].append(round(count / (cpu_seconds(pid) - before)))
            note(f"gets_of_{label}_per_cpu_second", rates)
            ratios = [ours / theirs for ours, theirs in zip(rates["dynrep"], rates["minio"], strict=True)]
            headline[f"s3_hits_{label}_vs_minio"] = round(statistics.median(ratios), 2)
    return headline


def first_byte(rig):
    milliseconds = []
    with Sites(rig, "a", "b") as sites:
        for number in range(1, MISSES + 1):
            noise = Noise(MISS_MIB)
            sites.clients["a"].upload_fileobj(noise, BUCKET, str(number), Config=TRANSFER)
            sites.wait_until_confirmed("a", number)
            target = urlsplit(f"{sites.urls['b']}/{BUCKET}/{number}")
            headers = signed_headers("GET", target.geturl())
            with contextlib.closing(http.client.HTTPConnection(target.netloc, timeout=600)) as connection:
                began_at = time.perf_counter()
                connection.request("GET", target.path, headers=headers)
                response = connection.getresponse()
                received = hashlib.sha256(response.read(1))
                milliseconds.append(round((time.perf_counter() - began_at) * 1000, 1))
                while chunk := response.read(MIB):
                    received.update(chunk)
            expect(received.hexdigest(), noise.sha256.hexdigest())
            sites.wait_until_confirmed("b", number)
        moved = Counter()
        for (name, *labels), value in sites.live.agent_metrics("b").items():
            if name == "dynrep_agent_received_bytes_total":
                moved[labels[0]] += value / MIB
    note("miss", {"first_byte_ms": milliseconds, "received_mib": moved})
    return {"s3_first_byte_ms": statistics.median(milliseconds)}


def key_number(number):
    return KEY_FORM % (number // 1000, number)


def fill_directory(path):
    """Repeats the row of the first key under the others, since five million PUTs would take hours."""
    sql = """
        WITH RECURSIVE numbers (number) AS (SELECT 1 UNION ALL SELECT number + 1 FROM numbers LIMIT :count),
        names AS (SELECT number, printf(:form, number / 1000, number) AS text FROM numbers),
        first AS MATERIALIZED (SELECT * FROM directory WHERE name = CAST(:first AS BLOB))
        INSERT INTO directory (shelf, name, position, change)
        SELECT shelf, CAST(text AS BLOB), position + number, CAST(replace(change, :first, text) AS BLOB)
        FROM names CROSS JOIN first
    """
    values = {"count": NAMES - 1, "form": f"{BUCKET}/{KEY_FORM}", "first": f"{BUCKET}/{key_number(0)}"}
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute(sql, values)
        expect(database.total_changes, NAMES - 1)


def page(rig):
    sites = Sites(rig, "a")
    with sites:
        sites.clients["a"].put_object(Bucket=BUCKET, Key=key_number(0), Body=b"x", ContentType="text/plain")
        sites.wait_until_confirmed("a", 1)
    fill_directory(sites.live.folder / "a/.dynrep/agent.db")

    def timed(query, tag):
        url = f"{sites.urls['a']}/{BUCKET}?{urlencode({'list-type': 2, 'encoding-type': 'url'} | query)}"
        began_at = time.perf_counter()
        answer = send_signed("GET", url)
        seconds = time.perf_counter() - began_at
        expect(answer.body.count(tag), 1000)
        return round(seconds * 1000, 1)

    with sites:
        starts = [key_number(number) for number in range(0, NAMES, NAMES // PAGES)]
        before = cpu_seconds(sites.agents["a"].pid)
        keys = [timed({"start-after": start}, b"<Key>") for start in starts]
        cpu_ms = round((cpu_seconds(sites.agents["a"].pid) - before) * 1000 / PAGES, 1)
        folders = [
            timed({"start-after": start, "delimiter": "/"}, b"<CommonPrefixes>") for start in starts[:20]
        ]
    for kind, times in {"keys": keys, "common_prefixes": folders}.items():
        note(f"page_of_{kind}_ms", {"median": statistics.median(times), "slowest": max(times)})
    note("page_of_keys_cpu_ms", cpu_ms)
    return {"s3_page_ms": statistics.median(keys)}


def upload(rig):
    with Sites(rig, "a") as sites:
        noise = Noise(UPLOAD_MIB)
        s3 = sites.clients["a"]
        s3.upload_fileobj(noise, BUCKET, "large", Config=TRANSFER)
        sites.wait_until_confirmed("a", 1)
        received = hashlib.sha256()
        for chunk in s3.get_object(Bucket=BUCKET, Key="large")["Body"].iter_chunks(MIB):
            received.update(chunk)
        expect(received.hexdigest(), noise.sha256.hexdigest())
        return {"s3_upload_rss_mib": round(resident_mib(sites.agents["a"].pid, "VmHWM"))}


PARTS = {"hits": hits, "first-byte": first_byte, "page": page, "upload": upload}


def measure(rig):
    return measure_parts(rig, PARTS.values())


if __name__ == "__main__":
    run_named_parts(__doc__, PARTS)
