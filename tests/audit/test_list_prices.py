"""The optimum of the long traces at list prices, which are not in the repository."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import pytest

from controller.config.load import load_config
from offline_audit.comparison import Comparison
from policies.events import Event

SHARED = Path(__file__).parents[3] / "shared"
CASES = SHARED / "cases" / "list-prices"
SETTINGS = [("dandi-years", "multi"), ("calgary-year", "aws")]
if os.environ.get("ALL_SETTINGS"):
    TRACES = ["dandi-years", "calgary-year", "cran-fortnight"]
    SETTINGS = [(trace, prices) for trace in TRACES for prices in ("aws", "multi", "edge")]


def events_at_sites(trace, prices):
    command = [sys.executable, CASES / "at_sites.py", SHARED / "traces" / f"{trace}.csv.gz", prices]
    lines = subprocess.run(command, capture_output=True, check=True, text=True).stdout.splitlines()
    return [
        Event(float(row["time"]), row["object"], row["site"], int(row["size"]), row["op"])
        for row in csv.DictReader(lines)
    ]


@pytest.mark.skipif(not CASES.exists(), reason="the long traces are in ../shared, which is not here")
@pytest.mark.parametrize(("trace", "prices"), SETTINGS)
def test_the_optimum_has_the_known_cost(trace, prices):
    rows = csv.DictReader((CASES / "costs.csv").read_text().splitlines())
    known = {(row["trace"], row["prices"]): float(row["optimum"]) for row in rows}
    events = events_at_sites(trace, prices)
    comparison = Comparison(load_config(CASES / f"{prices}.toml", {}).terms(), [])
    comparison.feed((event, event.time) for event in events)
    result = comparison.result(events[-1].time)
    assert result.exact
    assert result.optimum == pytest.approx(known[trace, prices], rel=1e-3)
