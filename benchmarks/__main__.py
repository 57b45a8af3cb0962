"""`make bench`. Each line is JSON, and the last holds the headline figures of the parts that ran."""

import argparse
import json

from benchmarks import moving, optimum, replay, s3_api, scale, steady, throughput
from benchmarks.rig import Rig, note

HEADLINE = {
    "latency": steady.latency,  # first, before the broker has the other parts' topics to flush and compact
    "throughput": throughput.against_peers,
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
    "s3-api": s3_api.measure,  # needs the MinIO that `make interop` installs
}
PARTS = HEADLINE | FURTHER

parser = argparse.ArgumentParser("make bench", description=__doc__)
parser.add_argument(
    "parts", nargs="*", metavar="PART", help=f"by default {', '.join(HEADLINE)}; also {', '.join(FURTHER)}"
)
parts = parser.parse_args().parts or list(HEADLINE)
if unknown := [part for part in parts if part not in PARTS]:
    parser.error(f"unknown part {unknown[0]}")

headline = {}
with Rig() as rig:
    for part in parts:
        headline |= PARTS[part](rig) or {}
print(json.dumps(headline))
