"""Events per CPU-second of whole processes on one topic, beside the peers."""

import json
import secrets
from statistics import median

from benchmarks.measured import Measured
from benchmarks.replay import storage_prices, write_trace
from benchmarks.rig import measure_dynrep, note

TO_THE_END = ("--clock", "event", "--stop-at-end", "--json")


def filled_topic(rig, trace, sites=None):
    live = rig.deploy(sites=sites)
    measure_dynrep(live, "publish", trace).finish()
    return live.topic


def run_live(rig, topic, controllers=1, **options):
    live = rig.deploy(topic, **options)
    with rig.stand_in_agents(live):
        started = [measure_dynrep(live, "run", *TO_THE_END) for _ in range(controllers)]
        usages = [process.finish() for process in started]
    status = live.status()
    if status["pending_commands"] or not status["commands"]:
        raise RuntimeError(f"the run did not carry out its commands: {status}")
    return live, {
        "events": status["events"],
        "per_cpu_second": round(status["events"] / sum(usage.cpu_seconds for usage in usages)),
        "per_second": round(status["events"] / max(usage.wall_seconds for usage in usages)),
        "rss_mib": round(max(usage.peak_mib for usage in usages)),
        "commands": status["commands"],
    }


def _peer(rig, name, topic, events):
    module = f"benchmarks.peers.{name}"
    process = Measured(
        "-m", module, rig.kafka.bootstrap, topic, events, secrets.token_hex(4), cwd=rig.dynrep.cwd
    )
    return round(events / process.finish().cpu_seconds)


def _audit(live):
    usage = measure_dynrep(live, "audit", "--once", "--json").finish()
    events = json.loads(usage.output)["windows"]["all"]["events"]
    return {"per_cpu_second": round(events / usage.cpu_seconds), "rss_mib": round(usage.peak_mib)}


def against_peers(rig, rounds=3):
    """In turns, because a shared machine's speed drifts."""
    topic, quix, bare = filled_topic(rig, rig.trace), [], []
    for _ in range(rounds):
        live, ours = run_live(rig, topic)
        peers = {name: _peer(rig, name, topic, ours["events"]) for name in ("bare_loop", "quix_counter")}
        note("throughput", {"zuo": ours, **peers})
        quix.append(ours["per_cpu_second"] / peers["quix_counter"])
        bare.append(ours["per_cpu_second"] / peers["bare_loop"])
    note("audit", _audit(live))
    return {"live_vs_quix": round(median(quix), 2), "live_vs_bare_loop": round(median(bare), 2)}


def variants(rig):
    topic = filled_topic(rig, rig.trace)
    note("zuo", run_live(rig, topic)[1])
    note("adaptive", run_live(rig, topic, top={"policy": "adaptive"})[1])
    for controllers in 1, 2:
        catalog = {"url": rig.postgres.create_database()}
        note(f"postgres_{controllers}", run_live(rig, topic, controllers, catalog=catalog)[1])


def growth(rig, events=300_000, objects=10_000):
    shapes = {
        "base": (events, objects, 10),
        "events_x10": (10 * events, objects, 10),
        "objects_x10": (events, 10 * objects, 10),
        "sites_x10": (events, objects, 100),
    }
    for label, shape in shapes.items():
        sites = storage_prices(shape[2])
        topic = filled_topic(rig, write_trace(rig.dynrep.cwd / "growth.csv", *shape), sites)
        live, figures = run_live(rig, topic, sites=sites)
        note(f"growth_{label}", figures | {"audit": _audit(live)})
