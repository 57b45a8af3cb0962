"""What a policy costs at list prices, over the cheapest plain baseline chosen in hindsight for each setting.

The baselines are `home`, lifetimes of 1, 7, 30 and 90 days, and `forever`. The last column adds an estimate
of the store requests that dynrep's agents make, which no baseline is charged for.

python -m benchmarks.savings                    three long traces under three price lists, from ../shared
python -m benchmarks.savings --sample 1/4 --seed 1 --move-readers --shift-prices
python -m benchmarks.savings --generated        generated workloads under the lists in examples/prices
"""

import argparse
import gc
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from statistics import fmean

import msgspec

from controller.config.load import load_config
from offline_audit.own_requests import OwnRequests
from policies.events import Event
from policies.terms import Terms
from tests.policies import list_prices, shapes
from tests.policies.bills import PLAIN_BASELINES, Bill
from tests.policies.downloads import RANGED_SHAPES, generate_ranged

EXAMPLE_PRICES = Path(__file__).parents[1] / "examples" / "prices"
STRETCH = 26  # the generated weeks become half a year, which is several break-even times at list prices
MAX_SHIFT = 2  # a shifted price is up to this many times higher or lower


@dataclass
class Setting:
    name: str
    terms: Terms
    events: list[Event]
    baselines: dict[str, float] | None = None  # their costs, where these are known already

    def baseline_costs(self):
        if self.baselines is not None:
            return {name: self.baselines[name] for name in PLAIN_BASELINES}
        horizon = self.events[-1].time
        return {name: Bill(self.terms, name).feed(self.events).at(horizon) for name in PLAIN_BASELINES}


def bucket(text, count):
    return zlib.crc32(text.encode()) % count


def with_moved_readers(events, random, sites):
    """Each group of readers goes to another site. Writers stay where they are."""
    moved = dict(zip(sites, random.sample(sites, len(sites)), strict=True))
    return [
        msgspec.structs.replace(event, site=moved[event.site]) if event.op == "read" else event
        for event in events
    ]


def with_shifted_prices(terms, random):
    """Each site's prices of storage, of leaving and of a PUT change, each by its own factor."""

    def factor():
        return MAX_SHIFT ** random.uniform(-1, 1)

    prices = terms.prices
    routes = {}
    for source in prices.sites:
        leaving = factor()
        others = [site for site in prices.sites if site != source]
        routes[source] = {site: prices.tariffs[site][source][0] * leaving for site in others}
    storage = {site: price * factor() for site, price in prices.storage.items()}
    put_fees = {site: fee * factor() for site, fee in prices.put_fees.items()}
    return replace(terms, prices=replace(prices, storage=storage, routes=routes, put_fees=put_fees))


def traced_settings(options):
    for trace in list_prices.TRACES:
        for price_list in list_prices.PRICE_LISTS:
            name = f"{trace}, {price_list}"
            random = Random(f"{options.seed} {name}")
            terms = list_prices.terms_of(price_list)
            events = list_prices.events_of.__wrapped__(trace, price_list)  # each is used once
            if options.sample:
                part, parts = map(int, options.sample.split("/"))
                events = [event for event in events if bucket(event.object, parts) == part - 1]
            if options.move_readers:
                events = with_moved_readers(events, random, terms.prices.sites)
            if options.shift_prices:
                terms = with_shifted_prices(terms, random)
            changed = options.sample or options.move_readers or options.shift_prices or options.recompute
            yield Setting(
                name, terms, events, None if changed else list_prices.expected_costs(trace, price_list)
            )


def generated_settings(options):
    for path in sorted(EXAMPLE_PRICES.glob("*.toml")):
        terms = load_config(path, {}).terms()
        sites = sorted(terms.prices.sites, key=lambda site: site != terms.origin)
        site_of = {name: sites[number % len(sites)] for number, name in enumerate(shapes.SITES)}
        for shape in shapes.SHAPES:
            events = [
                msgspec.structs.replace(event, time=event.time * STRETCH, site=site_of[event.site])
                for event in shapes.generate(shape, 50, options.seed)
            ]
            yield Setting(f"{shape}, {path.stem}", terms, events)
        for shape in RANGED_SHAPES:
            yield Setting(f"{shape}, {path.stem}", terms, generate_ranged(shape, sites, 50, options.seed))


def policy_cost(setting, policy, partitions):
    """The ledger's total and the fees for own requests. Each partition learns and saves up alone."""
    total = 0.0
    own_fees = 0.0
    for partition in range(partitions):
        own = OwnRequests(setting.terms)
        bill = Bill(setting.terms, policy, own.add)
        bill.feed(event for event in setting.events if bucket(event.object, partitions) == partition)
        total += bill.at(setting.events[-1].time)
        own_fees += own.fees
    return total, own_fees


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--policy", default="frugal")
    parser.add_argument("--generated", action="store_true", help="use generated workloads of eight shapes")
    parser.add_argument("--sample", metavar="K/N", help="only the Kth of N parts of a trace's objects")
    parser.add_argument("--move-readers", action="store_true", help="put the readers at other sites")
    parser.add_argument("--shift-prices", action="store_true", help="halve to double each site's prices")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--partitions", type=int, default=1, help="split the objects; each part learns alone")
    parser.add_argument("--recompute", action="store_true", help="run the baselines, and not read costs.csv")
    options = parser.parse_args()
    if not options.generated and not list_prices.CASES.exists():
        parser.error(f"the traces are not in {list_prices.SHARED}; --generated needs none")
    return options


def main():
    options = parse_options()
    gc.set_threshold(100_000)  # many events and no cycles
    print(f"{'setting':34}{'cheapest':>10}{'cost':>12}{'/ cheapest':>12}{'/ home':>9}{'with requests':>15}")
    ratios = []
    for setting in generated_settings(options) if options.generated else traced_settings(options):
        baselines = setting.baseline_costs()
        cheapest = min(baselines, key=baselines.__getitem__)
        cost, own_fees = policy_cost(setting, options.policy, options.partitions)
        ratios.append(cost / baselines[cheapest])
        print(
            f"{setting.name:34}{cheapest:>10}{cost:12.5g}{ratios[-1]:12.3f}{cost / baselines['home']:9.3f}"
            f"{(cost + own_fees) / baselines[cheapest]:15.3f}",
            flush=True,
        )
    print(f"mean {fmean(ratios):.3f}, worst {max(ratios):.3f}")


if __name__ == "__main__":
    main()
