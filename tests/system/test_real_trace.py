"""The real trace through real servers."""

import csv
import gzip
import json
import zlib
from pathlib import Path

import pytest

from tests.system.deployment import content

TRACE = Path(__file__).parents[3] / "shared" / "traces" / "cran-week.csv.gz"
NAMES = ["us", "eu-west", "eu-central", "japan", "china", "latam", "india", "eu-north", "rest", "oceania"]
SITES = dict(zip(NAMES, [1, 1.1, 1.2, 1.5, 1.6, 2.1, 2.3, 2.7, 3.1, 4], strict=True))
PRICES = {"per_size": "GiB", "transfer": 21600}

needs_trace = pytest.mark.skipif(not TRACE.exists(), reason="the real trace is not beside this checkout")
pytestmark = [needs_trace, pytest.mark.slow]


def test_a_dry_run_and_its_audit_agree_with_replay(deploy):
    live = deploy(sites=SITES, partitions=4, prices=PRICES, audit={"enabled": True})
    assert live.command("publish", TRACE).returncode == 0
    ran = live.json("run", "--dry-run", "--clock", "event", "--stop-at-end")
    replayed = live.json("replay", TRACE, "--policy", "zuo")

    zuo = replayed["policies"]["zuo"]
    assert (ran["events"], ran["objects"], ran["late"]) == (944_794, 14_271, 0)
    assert len({partition["clock"] for partition in ran["partitions"]}) == 1
    for kind in "storage", "transfer", "total":
        assert ran["cost"][kind] == pytest.approx(zuo[kind], rel=1e-6)
    assert ran["ratio"] == pytest.approx(zuo["ratio"], rel=1e-6)


def test_a_slice_runs_live_and_leaves_exactly_the_desired_copies(deploy, tmp_path):
    with gzip.open(TRACE, "rt") as file:
        rows = [row for row in csv.reader(file) if zlib.crc32(row[1].encode()) % 64 == 0 and row[3].isdigit()]
    rows = [row for row in rows if int(row[3]) < 1_000_000]
    sizes = {name: int(size) for _, name, _, size in rows}
    assert len(sizes) >= 100
    with (tmp_path / "slice.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("time", "object", "site", "size"), *rows])

    live = deploy(sites=SITES, partitions=4, prices=PRICES, run={"lateness_seconds": 0.1})
    for name, size in sizes.items():
        live.put("us", name, content(name, size))
    live.start_agents()
    controller = live.start_controller("--clock", "event")
    # A week in ten seconds, so that copies really come and go.
    assert live.command("publish", tmp_path / "slice.csv", "--speed", 60_000).returncode == 0
    assert controller.stop() == 0
    ran = live.json("run", "--clock", "event", "--stop-at-end")

    replayed = live.json("replay", tmp_path / "slice.csv", "--policy", "zuo", "--commands", tmp_path / "out")
    desired = set()
    for decision in map(json.loads, (tmp_path / "out").read_text().splitlines()):
        if decision["command"] != "transfer":
            (desired.add if decision["command"] == "create" else desired.remove)(
                (decision["site"], decision["object"])
            )
    assert live.files() == {(site, name): content(name, sizes[name]) for site, name in desired}
    assert ran["cost"]["total"] == pytest.approx(replayed["policies"]["zuo"]["total"], rel=1e-6)
    assert min(ran["commands"].values()) >= 100
    assert any(("us", name) not in desired for name in sizes)
