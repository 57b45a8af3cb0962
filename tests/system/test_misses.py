"""Real agents and a real controller: the bytes that cross for readers are those that the ledger bills."""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from http.client import IncompleteRead

import pytest

from tests.agent.stand_in import bucket_keys
from tests.s3.clients import TRANSFER, client, read, send_signed
from tests.s3.sites import turn_on_s3, wait_for_s3
from tests.servers.process import wait_until
from tests.system.deployment import content

BUCKET = "media"
MIB = 2**20
PRICE = 10**6  # of moving a byte, so high that no copy expires


class Sites:
    def __init__(self, live, sizes):
        self.live = live
        self.urls = turn_on_s3(live, bucket=BUCKET)
        live.configure(agent={"miss_wait_seconds": 60})
        live.start_agents()
        live.start_controller()
        wait_for_s3(self.urls)
        self.a = client(self.urls["a"])
        self.b = client(self.urls["b"])
        self.objects = {name: content(name, size) for name, size in sizes.items()}
        for name, data in self.objects.items():
            self.a.put_object(Bucket=BUCKET, Key=name, Body=data, Metadata={"of": name})
        wait_until(lambda: live.confirmed("a") == len(sizes), "the writes to be confirmed")

    def assert_billed_as_moved(self, events):
        """Returns the number of bytes."""
        self.live.wait_for_events(len(self.objects) + events)
        wait_until(lambda: self.live.status()["pending_commands"] == 0, "the transfers")
        moved = self.live.agent_metrics("a")["dynrep_agent_sent_bytes_total",]
        assert self.live.status()["cost"]["transfer"] == pytest.approx(PRICE * moved, rel=1e-12)
        return moved


def two_sites(deploy, policy):
    return deploy(sites={"a": 1, "b": 2}, top={"policy": policy}, prices={"transfer": PRICE})


@pytest.mark.parametrize("store", ["folder", "bucket"])
def test_a_copy_costs_its_size_however_it_is_read(deploy, request, tmp_path, store):
    live = two_sites(deploy, "zuo")
    if store == "bucket":
        s3 = request.getfixturevalue("s3")
        for site in "ab":
            keys = bucket_keys(s3, tmp_path / f"{site}-state", s3.create_bucket())
            live.configure(**{f"sites.{site}": {key: str(value) for key, value in keys.items()}})
    sites = Sites(live, {"whole": 20 * MIB, "in-parts": 20 * MIB, "a//range": 3 * MIB, "left": 20 * MIB})

    with ThreadPoolExecutor(3) as readers:
        assert set(readers.map(lambda _: read(sites.b, BUCKET, "whole"), range(3))) == {
            sites.objects["whole"]
        }
    downloaded = io.BytesIO()
    sites.b.download_fileobj(BUCKET, "in-parts", downloaded, Config=TRANSFER)
    assert downloaded.getvalue() == sites.objects["in-parts"]
    assert read(sites.b, BUCKET, "a//range", Range="bytes=-1024") == sites.objects["a//range"][-1024:]
    sites.b.get_object(Bucket=BUCKET, Key="left")["Body"].close()

    assert sites.assert_billed_as_moved(events=8) == sum(map(len, sites.objects.values()))
    assert live.confirmed("b") == 4
    assert sites.b.get_object(Bucket=BUCKET, Key="a//range")["Metadata"] == {"of": "a//range"}


def test_remote_reads_cost_what_they_take_and_damage_cuts_them(deploy):
    live = two_sites(deploy, "home")
    sites = Sites(live, {"x": 3 * MIB})
    with ThreadPoolExecutor(3) as readers:
        assert set(readers.map(lambda _: read(sites.b, BUCKET, "x"), range(3))) == {sites.objects["x"]}
    assert read(sites.b, BUCKET, "x", Range="bytes=5-14") == sites.objects["x"][5:15]
    assert sites.assert_billed_as_moved(events=4) == 9 * MIB + 10

    rot(live.folder / "a/x")
    with pytest.raises(IncompleteRead):
        send_signed("GET", f"{sites.urls['b']}/{BUCKET}/x")


def test_frugal_is_billed_as_moved_before_and_after_it_makes_a_copy(deploy):
    live = two_sites(deploy, "frugal")
    sites = Sites(live, {"x": MIB})
    for count in range(1, 13):
        assert read(sites.b, BUCKET, "x") == sites.objects["x"]
        moved = sites.assert_billed_as_moved(events=count)
    assert (live.confirmed("b"), moved < 12 * MIB) == (1, True)


def rot(path):
    """Changes a byte, and leaves no trace in the file's time."""
    before = path.stat()
    with path.open("r+b") as file:
        first = file.read(1)
        file.seek(0)
        file.write(bytes([first[0] ^ 1]))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
