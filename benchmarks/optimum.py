"""How fast the exact optimum is at list prices, and how close its lower bound comes.

Run `python -m benchmarks.optimum`. It needs the long traces in ../shared.
"""

import csv
import gzip
import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import median
from unittest.mock import patch

from benchmarks.measured import ROOT, Measured
from benchmarks.replay import BARE_PASS
from controller.config.load import load_config
from offline_audit.comparison import Comparison
from policies.events import Event
from policies.terms import Terms

SHARED = ROOT.parent / "shared"
CASES = SHARED / "cases" / "list-prices"
TRACES = ("dandi-years", "calgary-year", "cran-fortnight")
PRICE_LISTS = ("aws", "multi", "edge")


def trace_at_sites(trace: str, price_list: str) -> str:
    command = [sys.executable, CASES / "at_sites.py", SHARED / "traces" / f"{trace}.csv.gz", price_list]
    return subprocess.run(command, capture_output=True, check=True, text=True).stdout


def list_price_replay_vs_csv(rounds: int = 5) -> float:
    """CPU time of a whole `replay --policy zuo` over that of a bare `csv.reader` pass: the rounds' median."""
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder) / "trace.csv.gz"
        trace.write_bytes(gzip.compress(trace_at_sites("calgary-year", "aws").encode()))
        arguments = ("replay", trace, "-c", CASES / "aws.toml", "--policy", "zuo", "--json")
        ratios = []
        for _ in range(rounds):
            # A pass on each side, because a shared machine's speed drifts.
            before = Measured("-c", BARE_PASS, trace).finish()
            ours = Measured("-m", "controller", *arguments).finish()
            after = Measured("-c", BARE_PASS, trace).finish()
            ratios.append(2 * ours.cpu_seconds / (before.cpu_seconds + after.cpu_seconds))
        return median(ratios)


def lower_bound_shares(trace: str, price_list: str) -> dict[str, float]:
    """The lower bound over the exact optimum, where it is made to stand in for that."""
    rows = csv.DictReader(trace_at_sites(trace, price_list).splitlines())
    events = [Event(float(r["time"]), r["object"], r["site"], int(r["size"]), r["op"]) for r in rows]
    terms = load_config(CASES / f"{price_list}.toml", {}).terms()
    without_fees = replace(terms, prices=replace(terms.prices, get_fees={}, put_fees={}))
    return {"with_fees": _share(terms, events), "without_fees": _share(without_fees, events)}


def _share(terms: Terms, events: list[Event]) -> float:
    exact = _optimum(terms, events)
    with patch("offline_audit.optimum.MAX_SITES", 0):
        return round(_optimum(terms, events) / exact, 4)


def _optimum(terms: Terms, events: list[Event]) -> float:
    comparison = Comparison(terms, [])
    comparison.feed((event, event.time) for event in events)
    return comparison.result(events[-1].time).optimum


if __name__ == "__main__":
    if not CASES.exists():
        sys.exit(f"{CASES} is missing, so there is nothing to measure")
    print(json.dumps({"list_price_replay_vs_csv": round(list_price_replay_vs_csv(), 1)}), flush=True)
    for trace in TRACES:
        for price_list in PRICE_LISTS:
            print(json.dumps({f"{trace} {price_list}": lower_bound_shares(trace, price_list)}), flush=True)
