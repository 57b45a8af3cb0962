"""How fast the exact optimum is at list prices, and how close its lower bound comes.

Run `python -m benchmarks.optimum`. It needs the long traces in ../shared.
"""

import csv
import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from benchmarks.measured import ROOT, Measured
from controller.config.load import load_config
from offline_audit.comparison import Comparison
from policies.events import Event
from policies.rules import Rule
from policies.terms import Terms

SHARED = ROOT.parent / "shared"
CASES = SHARED / "cases" / "list-prices"
TRACES = ("dandi-years", "calgary-year", "cran-fortnight")
PRICE_LISTS = ("aws", "multi", "edge")


def trace_at_sites(trace: str, price_list: str) -> str:
    command = [sys.executable, CASES / "at_sites.py", SHARED / "traces" / f"{trace}.csv.gz", price_list]
    return subprocess.run(command, capture_output=True, check=True, text=True).stdout


def list_price_replay() -> dict[str, float]:
    """The row of `make bench`."""
    if not CASES.exists():
        print(f"{CASES} is missing, so the replay at list prices is not measured", file=sys.stderr)
        return {}
    return {"list_price_replay_vs_csv": list_price_replay_vs_csv("calgary-year", "aws")}


def list_price_replay_vs_csv(trace: str, price_list: str, rounds: int = 7) -> float:
    """CPU time of `replay --policy zuo` over that of a bare `csv.reader` pass, both without start-up."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.csv"
        path.write_text(trace_at_sites(trace, price_list))
        flags = ("-c", CASES / f"{price_list}.toml", "--policy", "zuo", "--json")
        return round(float(Measured("-m", "benchmarks.warm_replay", rounds, path, *flags).finish().output), 1)


def lower_bound_shares(trace: str, price_list: str) -> dict[str, float]:
    """The lower bound over the exact optimum, where it is made to stand in for that."""
    rows = csv.DictReader(trace_at_sites(trace, price_list).splitlines())
    events = [Event(float(r["time"]), r["object"], r["site"], int(r["size"]), r["op"]) for r in rows]
    terms = load_config(CASES / f"{price_list}.toml", {}).terms()
    without_fees = replace(terms, prices=replace(terms.prices, get_fees={}, put_fees={}))
    sites = terms.prices.sites
    two_copies = replace(terms, rules=(Rule("", sites, sites, min_copies=2),))
    return {
        "with_fees": _share(terms, events),
        "without_fees": _share(without_fees, events),
        "two_copies": _share(two_copies, events),
    }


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
    for trace in TRACES:
        for price_list in PRICE_LISTS:
            figures = {"replay_vs_csv": list_price_replay_vs_csv(trace, price_list, rounds=3)}
            print(
                json.dumps({f"{trace} {price_list}": figures | lower_bound_shares(trace, price_list)}),
                flush=True,
            )
