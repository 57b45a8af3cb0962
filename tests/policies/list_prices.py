"""The long traces and list prices in ../shared, for the tests and the benchmarks."""

import csv
import runpy
import sys
from contextlib import redirect_stdout
from functools import cache
from io import StringIO
from pathlib import Path
from unittest.mock import patch

from controller.config.load import load_config
from policies.events import Event

SHARED = Path(__file__).parents[3] / "shared"
CASES = SHARED / "cases" / "list-prices"
TRACES = ("dandi-years", "calgary-year", "cran-fortnight")
PRICE_LISTS = ("aws", "multi", "edge")


def terms_of(price_list):
    return load_config(CASES / f"{price_list}.toml", {}).terms()


@cache
def events_of(trace, price_list):
    """A trace in order of time, with its readers at the price list's sites."""
    output = StringIO()
    arguments = ["at_sites.py", str(SHARED / "traces" / f"{trace}.csv.gz"), price_list]
    with patch.object(sys, "argv", arguments), redirect_stdout(output):
        runpy.run_path(str(CASES / "at_sites.py"))
    output.seek(0)
    events = [
        Event(float(row["time"]), row["object"], row["site"], int(row["size"]), row["op"])
        for row in csv.DictReader(output)
    ]
    return sorted(events, key=lambda event: event.time)


def expected_costs(trace, price_list):
    with (CASES / "costs.csv").open(newline="") as file:
        (row,) = (row for row in csv.DictReader(file) if (row["trace"], row["prices"]) == (trace, price_list))
    row["fixed"] = row.pop("fixed_1d")
    return {name: float(cost) for name, cost in row.items() if name not in ("trace", "prices")}
