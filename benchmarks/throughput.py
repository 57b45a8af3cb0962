"""Events per CPU-second of whole processes on one topic, beside the peers."""

import csv
import gzip
import json
import secrets
import tomllib
from statistics import median

from benchmarks.measured import ROOT, Measured
from benchmarks.replay import storage_prices, write_trace
from benchmarks.rig import measure_dynrep, note

TO_THE_END = ("--clock", "event", "--stop-at-end", "--json")
LIST_PRICES = ROOT / "examples" / "prices" / "aws-regions.toml"
# The region of that list at which each of the trace's groups of readers reads.
REGIONS = {
    "us": "us-east-1",
    "rest": "us-east-2",
    "eu-west": "eu-west-1",
    "eu-north": "eu-west-1",
    "eu-central": "eu-central-1",
    "india": "eu-central-1",
    "japan": "ap-northeast-1",
    "china": "ap-northeast-1",
    "oceania": "ap-northeast-1",
    "latam": "sa-east-1",
}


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


def frugal_at_list_prices():
    """The options of `Rig.deploy`."""
    listed = tomllib.loads(LIST_PRICES.read_text())
    options = {
        "sites": {site: prices["storage"] for site, prices in listed["sites"].items()},
        "top": {"policy": "frugal", "origin": listed["origin"]},
        "prices": listed["prices"],
    }
    for site, prices in listed["sites"].items():
        routes = {f"transfer_to.{other}": price for other, price in prices.pop("transfer_to", {}).items()}
        options[f"sites.{site}"] = prices | routes
    return options


def trace_at_regions(rig):
    path = rig.dynrep.cwd / "regions.csv"
    with gzip.open(rig.trace, "rt", newline="") as source, path.open("w", newline="") as target:
        rows = csv.DictReader(source)
        writer = csv.DictWriter(target, rows.fieldnames)
        writer.writeheader()
        writer.writerows(row | {"site": REGIONS[row["site"]]} for row in rows)
    return path


def frugal(rig, rounds=3):
    """`frugal` at list prices, in turns with Quix on the same topic."""
    options = frugal_at_list_prices()
    topic = filled_topic(rig, trace_at_regions(rig), options["sites"])
    ratios = []
    for _ in range(rounds):
        ours = run_live(rig, topic, **options)[1]
        quix = _peer(rig, "quix_counter", topic, ours["events"])
        note("frugal", {"frugal": ours, "quix_counter": quix})
        ratios.append(ours["per_cpu_second"] / quix)
    return {"frugal_vs_quix": round(median(ratios), 2)}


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
