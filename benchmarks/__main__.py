"""`make bench`. Each line is JSON, and the last holds the headline figures of the parts that ran."""

import argparse
import json
import sys

from benchmarks import bulk, moving, optimum, replay, s3_api, scale, steady, throughput
from benchmarks.rig import Rig, note

HEADLINE = {
    # First, before the broker has the other parts' topics to flush and compact.
    "latency": lambda rig: steady.latency(rig, options.latency_runs),
    "throughput": throughput.against_peers,
    "frugal": throughput.frugal,
    "replay": lambda _: {"replay_vs_csv": round(replay.replay_vs_csv(), 2)},
    "list-prices": lambda _: optimum.list_price_replay(),
    "millions": scale.millions,
    "moving": moving.measure,  # needs the MinIO and rclone that `make interop` installs
}
FURTHER = {
    "variants": throughput.variants,
    "churn": steady.churn,
    "growth": throughput.growth,
    "replay-growth": lambda _: note("replay_growth", replay.growth()) and None,
    "mass-expiry": scale.mass_expiry,
    "soak": steady.soak,
    "bulk": lambda rig: bulk.import_and_drain(rig, options.bulk_objects),
    "s3-api": s3_api.measure,  # needs the MinIO that `make interop` installs
}
PARTS = HEADLINE | FURTHER

parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument(
    "parts", nargs="*", metavar="PART", help=f"by default {', '.join(HEADLINE)}; also {', '.join(FURTHER)}"
)
parser.add_argument("--latency-runs", type=int, default=1, metavar="N", help="p99_ms is the worst of these")
parser.add_argument("--bulk-objects", type=int, default=1_000_000, metavar="N", help="by default a million")
options = parser.parse_args()
if min(options.latency_runs, options.bulk_objects) < 1:
    parser.error("--latency-runs and --bulk-objects must be at least 1")
parts = options.parts or list(HEADLINE)
if unknown := [part for part in parts if part not in PARTS]:
    parser.error(f"unknown part {unknown[0]}")

if "moving" in parts and (lacking := moving.lacking()):
    if options.parts:
        parser.error(lacking)
    print(f"Leaving out the part moving: {lacking}", file=sys.stderr)
    parts.remove("moving")

headline = {}
with Rig() as rig:
    for part in parts:
        headline |= PARTS[part](rig) or {}
print(json.dumps(headline))
