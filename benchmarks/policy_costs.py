"""Each policy's cost over the optimum, under the paper's four rate sets and several transfer prices.

python -m benchmarks.policy_costs TRACE.csv.gz [--half 1|2] [--sample N] [--partitions N]
python -m benchmarks.policy_costs --generated
"""

import argparse
import csv
import gc
import gzip
import zlib
from collections import Counter
from itertools import product
from statistics import fmean

from offline_audit.comparison import Comparison
from offline_audit.paper import RATE_SETS
from policies.events import Event
from policies.prices import Prices
from policies.terms import Terms
from tests.policies.shapes import SHAPES, SITES, generate

POLICIES = ("zuo", "wang", "simple", "adaptive", "frugal")
TRANSFERS = (600, 3600, 21600, 86400)


def read_trace(path):
    with gzip.open(path, "rt", newline="") as file:
        rows = csv.DictReader(file)
        events = [Event(float(row["time"]), row["object"], row["site"], int(row["size"])) for row in rows]
    return sorted(events, key=lambda event: event.time)


def ratios(partitions, sites, rates, transfer, policies):
    terms = Terms(Prices(dict(zip(sites, rates, strict=True)), transfer, 2**30), sites[0])
    horizon = max(events[-1].time for events in partitions)
    results = []
    for events in partitions:
        comparison = Comparison(terms, policies)
        comparison.feed((event, event.time) for event in events)
        results.append(comparison.result(horizon))
    optimum = sum(result.optimum for result in results)
    return [sum(result.ledgers[name].total for result in results) / optimum for name in policies]


def show(label, row):
    print(f"{label:24}" + "".join(f"{ratio:10.4f}" for ratio in row), flush=True)
    return row


def summarize(label, rows):
    show(label, [fmean(column) for column in zip(*rows, strict=True)])
    if len(rows[0]) > 1:
        columns = zip(*([ratio / min(row) for ratio in row] for row in rows), strict=True)
        show("  at most, over the best", [max(column) for column in columns])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("trace", nargs="?", help="reads at ten sites; the busiest site gets the lowest rate")
    source.add_argument("--generated", action="store_true", help="use generated workloads of six shapes")
    parser.add_argument("--half", type=int, choices=(1, 2), help="only that half of the trace's time")
    parser.add_argument("--sample", type=int, default=1, metavar="N", help="only one object in N")
    parser.add_argument("--partitions", type=int, default=1, help="split the objects; each part learns alone")
    parser.add_argument("--set", type=int, choices=(1, 2, 3, 4), action="append", help="only these rate sets")
    parser.add_argument("--transfer", type=float, action="append", help="these transfer prices instead")
    parser.add_argument("--policy", action="append", help="only these policies")
    gc.set_threshold(100_000)  # a million events and no cycles
    options = parser.parse_args()
    policies = options.policy or POLICIES
    settings = list(product(options.set or (1, 2, 3, 4), options.transfer or TRANSFERS))
    print(" " * 24 + "".join(f"{name:>10}" for name in policies))
    if options.generated:
        for shape in SHAPES:
            events = generate(shape, 100)
            summarize(shape, [ratios([events], SITES, RATE_SETS[n - 1], t, policies) for n, t in settings])
        return
    events = read_trace(options.trace)
    sites = [site for site, _ in Counter(event.site for event in events).most_common()]
    events = [event for event in events if zlib.adler32(event.object.encode()) % options.sample == 0]
    if options.half:
        middle = (events[0].time + events[-1].time) / 2
        events = [event for event in events if (event.time < middle) == (options.half == 1)]
    partitions = [[] for _ in range(options.partitions)]
    for event in events:
        partitions[zlib.crc32(event.object.encode()) % options.partitions].append(event)
    rows = [
        show(
            f"set {number}, transfer {transfer:g}",
            ratios(partitions, sites, RATE_SETS[number - 1], transfer, policies),
        )
        for number, transfer in settings
    ]
    summarize("mean", rows)


if __name__ == "__main__":
    main()
