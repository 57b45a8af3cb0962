"""The trace at a steady rate on the wall clock: latency, and a soak."""

import asyncio
import csv
import gc
import gzip
import itertools
import json
import time
from bisect import bisect_right
from collections import defaultdict

from benchmarks.rig import add_read, note, publishing, resident_mib
from tests.servers.process import run_blocking

RATE = 5000
TICK_SECONDS = 0.005
WARM_UP_SECONDS = 10
# The trace runs about 3,200 times too fast, so the break-even time of 6 hours shrinks alike.
CHURN_PRICES = {"transfer": 6.75}


def _reads(trace):
    with gzip.open(trace, "rt") as file:
        reads = [(row["object"], row["site"], int(row["size"])) for row in csv.DictReader(file)]
    gc.freeze()  # a full collection of these would stall the producer
    return reads


async def _produce(live, reads, seconds, rate, on_read):
    async with publishing(live) as publisher:
        start, sent = time.time(), 0
        while (now := time.time()) < start + seconds:
            due = int((now - start) * rate)
            for name, site, size in itertools.islice(reads, due - sent):
                await add_read(publisher, now, name, site, size)
                on_read(now, name, site)
            sent = due
            await publisher.flush()
            await asyncio.sleep(max(0, now + TICK_SECONDS - time.time()))


def latency(rig, runs=1):
    """The worst of the runs. Each has a topic, a catalog and a controller of its own."""
    return {"p99_ms": max(time_commands(rig)["p99_ms"] for _ in range(runs))}


def time_commands(rig, seconds=50, name="latency", **sections):
    """From a read's produce to the arrival of its transfer, or of the create for an object first seen."""
    live = rig.deploy(audit={"enabled": True}, **sections)
    reads, times = iter(_reads(rig.trace)), defaultdict(list)
    with rig.stand_in_agents(live, live.folder / "arrivals"):
        controller = live.start_controller()
        start = time.time()
        run_blocking(_produce(live, reads, seconds, RATE, lambda at, *copy: times[copy].append(at)))
        live.wait_for_events(sum(map(len, times.values())))
        controller.stop()

    delays, dropped_at, seen = [], {}, set()
    for line in (live.folder / "arrivals").read_text().splitlines():
        arrived_at, site, batch = json.loads(line)
        for command in batch["commands"]:
            copy, cause = (command["object"], site), None
            if (key := (*copy, command["seq"])) in seen:
                continue
            seen.add(key)
            if command["command"] == "drop":
                dropped_at[copy] = command["seq"] / 1e6
            elif command["command"] == "create":
                cause = command["written_at"]
            elif command["reason"] == "miss":
                # The first read since the copy was last dropped; or, if the drop crossed it, the one before.
                index = bisect_right(times[copy], dropped_at.get(copy, 0))
                cause = times[copy][min(index, bisect_right(times[copy], command["seq"] / 1e6) - 1)]
            if cause is not None and cause > start + WARM_UP_SECONDS:
                delays.append(1000 * (arrived_at - cause))
    delays.sort()
    figures = {f"p{p}_ms": round(delays[len(delays) * p // 100], 1) for p in (50, 90, 99)}
    return note(
        name,
        figures | {"max_ms": round(delays[-1]), "timed": len(delays), "commands": live.status()["commands"]},
    )


def churn(rig):
    """Copies expire as often, for each event, as in the trace's own week. That takes far more commands."""
    time_commands(rig, name="churn", prices=CHURN_PRICES)


def soak(rig, minutes=20, rate=2000):
    """The journal is kept for two minutes, so that its limit shows in the catalog's size."""
    audit = {"enabled": True, "window_seconds": 10}
    live = rig.deploy(prices=CHURN_PRICES, audit=audit, catalog={"journal_days": 2 / 1440})
    reads = itertools.cycle(_reads(rig.trace))
    with rig.stand_in_agents(live):
        controller = live.start_controller()
        audit_pid = int(controller.output().partition("started the audit pid=")[2].split()[0])
        for minute in range(1, minutes + 1):
            run_blocking(_produce(live, reads, 60, rate, lambda *_: None))
            status = live.status()
            figures = {
                "minute": minute,
                "controller_mib": round(resident_mib(controller.pid)),
                "audit_mib": round(resident_mib(audit_pid)),
                "catalog_mib": round((live.folder / "dynrep.db").stat().st_size / 2**20, 1),
                "commands": sum(status["commands"].values()),
            }
            note("soak", figures | {key: status[key] for key in ("events", "objects", "ratio")})
        controller.stop()
