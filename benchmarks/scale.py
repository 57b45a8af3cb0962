"""Millions of objects."""

import time

from benchmarks.replay import SITES
from benchmarks.rig import fill, measure_dynrep, note
from tests.servers.process import wait_until

START = 1_700_002_800  # on the hour
OLD = ("--dry-run", "--clock", "event")
PATIENCE_SECONDS = 3600


def _await(condition, what, pause_seconds=1.0):
    wait_until(lambda: condition() or time.sleep(pause_seconds), what, PATIENCE_SECONDS)


def millions(rig, objects=5_000_000):
    """A dry run, in which each object is read once, over two hours. Most then have two copies and a timer."""
    live = rig.deploy(audit={"interval_seconds": 0.2}, prices={"transfer": 86400})

    def audited_until():
        audit = live.status().get("audit")
        return min((p["end"] or 0 for p in audit["partitions"]), default=0) if audit else 0

    controller = measure_dynrep(live, "run", *OLD)
    _await(lambda: live.status()["partitions"], "the catalog", 0.1)
    audit = measure_dynrep(live, "audit")
    try:
        # Names rise within each of 1,000 prefixes, as keys with dates do.
        fill(
            live,
            (
                (START + 1 + 7000 * n / objects, f"data/{n % 1000:03}/{n:09}.bin", SITES[n % 10])
                for n in range(objects)
            ),
        )
        for hour in 2, 3:
            closed_at = time.monotonic()
            fill(live, ((START + hour * 3600 + 1, f"data/{n:03}/{n:09}.bin", "us") for n in range(100)))
            _await(
                lambda hour=hour: audited_until() >= START + hour * 3600,
                "the audit",
                2 if hour == 2 else 0.02,
            )
        window_seconds = time.monotonic() - closed_at
    finally:
        ours, theirs = controller.stop(), audit.stop()

    before = live.status()
    fill(live, [(START + 3 * 3600 + 2, "data/000/000000000.bin", "japan")])
    started_at = time.monotonic()
    controller = live.start_controller(*OLD, ready=False)
    _await(lambda: live.status()["cost"]["transfer"] > before["cost"]["transfer"], "a decision", 0.02)
    restart_seconds = time.monotonic() - started_at
    controller.stop()

    figures = {
        "objects": before["objects"],
        "catalog_mib": round((live.folder / "dynrep.db").stat().st_size / 2**20),
        "close_window_s": round(window_seconds, 2),
    }
    for name, usage in ("controller", ours), ("audit", theirs):
        figures[name] = {
            "rss_mib": round(usage.peak_mib),
            "per_cpu_second": round(objects / usage.cpu_seconds),
        }
    note("millions", figures)
    return {"rss_mib": round(max(ours.peak_mib, theirs.peak_mib)), "restart_s": round(restart_seconds, 2)}


def mass_expiry(rig, copies=1_000_000):
    """Live. A million confirmed copies expire at one instant, while new events keep coming."""
    live = rig.deploy(sites={"us": 1, "eu": 2}, prices={"transfer": 2000})
    fill(live, ((START + 1, f"data/{n:09}.bin", "eu") for n in range(copies)))
    with rig.stand_in_agents(live):
        controller = live.start_controller("--clock", "event")
        _await(lambda: live.confirmed("eu") == copies, "the copies to be made")
        started_at, delays = time.monotonic(), []
        while (status := live.status())["sites"]["eu"]["confirmed"]["copies"]:
            fill(live, ((START + 1500, f"new/{len(delays)}/{n}", "us") for n in range(20)))
            sent_at, wanted = time.monotonic(), status["events"] + 20
            _await(lambda wanted=wanted: live.status()["events"] >= wanted, "new events", 0.02)
            delays.append(time.monotonic() - sent_at)
            time.sleep(0.5)
        figures = {
            "seconds": round(time.monotonic() - started_at),
            "slowest_new_event_s": round(max(delays), 2),
            "rebalances": controller.output().count("serving partitions") - 1,
            "commands": status["commands"],
        }
        controller.stop()
    note("mass_expiry", figures)
