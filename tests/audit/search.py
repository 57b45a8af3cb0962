"""An exhaustive search for one version's optimum. It takes only the fields of `Prices` and `Rule`."""

import random
from dataclasses import dataclass
from heapq import heappop, heappush

from offline_audit.optimum import Optimum
from policies.prices import Prices
from policies.rules import Rule
from policies.terms import Terms


@dataclass
class Case:
    prices: Prices
    size: int
    holders: list  # the first is where it was born
    pinned: bool
    reads: list  # (time, site, bytes sent or None)
    horizon: float
    rule: Rule | None = None
    kept: str | None = None  # what `keep_origin` keeps of a version that was born where it is not allowed

    def terms(self):
        rules = () if self.rule is None else (self.rule,)
        return Terms(self.prices, self.holders[0], keep_origin=("",) if self.pinned else (), rules=rules)

    def optimum(self):
        return Optimum(self.terms())

    def start(self, optimum):
        if len(self.holders) == 1:
            return optimum.birth(self.holders[0], self.size, 0.0, "x")
        return optimum.inherit("x", self.size, 0.0, self.holders[0], self.holders)

    def cost(self):
        optimum = self.optimum()
        frontier = self.start(optimum)
        for time, site, sent in self.reads:
            optimum.read(frontier, site, time, sent)
        return optimum.cost(frontier, self.horizon)


def searched_cost(case):
    """The shortest path through every order of moves, drops, reads and half waits."""
    prices, size = case.prices, case.size

    def per_byte(source, site):
        return prices.routes.get(source, {}).get(site, prices.transfer) / prices.unit_bytes

    rule = case.rule or Rule("", prices.sites, prices.sites)
    needed = {*rule.pin, *([case.kept or case.holders[0]] if case.pinned else [])}

    def obeys(holders):
        counted = sum(site in rule.counted for site in holders)
        return needed <= set(holders) <= set(rule.sites) and counted >= rule.min_copies

    agenda, before = [("start", None)], 0.0
    for time, site, sent in [*case.reads, (case.horizon, None, None)]:
        agenda += [("wait", (time - before) / 2)] * 2
        if site is not None:
            agenda.append((site, size if sent is None else min(sent, size)))
        before = time

    queue, seen = [(0.0, 0, tuple(sorted(case.holders)))], set()
    while True:
        cost, done, holders = heappop(queue)
        if done == len(agenda):
            return cost
        if (done, holders) in seen:
            continue
        seen.add((done, holders))
        if done and not obeys(holders):
            continue
        options = []
        for site in prices.storage:
            if site not in holders:
                for source in holders if site in rule.sites else []:
                    fees = prices.get_fees.get(source, 0) + prices.put_fees.get(site, 0)
                    options.append((per_byte(source, site) * size + fees, done, {*holders, site}))
            elif len(holders) > 1:
                options.append((0, done, set(holders) - {site}))
        what, amount = agenda[done]
        if what == "start":
            options.append((0, done + 1, holders))
        elif what == "wait":
            rate = sum(prices.storage[site] for site in holders) / prices.unit_bytes / prices.unit_seconds
            options.append((rate * size * amount, done + 1, holders))
        elif what in holders:
            options.append((0, done + 1, holders))
        else:
            for source in holders:
                copy = per_byte(source, what) * size + prices.put_fees.get(what, 0)
                options.append((copy, done + 1, {*holders, what}))
                options.append((per_byte(source, what) * amount, done + 1, holders))
        for price, after, kept in options:
            heappush(queue, (cost + price, after, tuple(sorted(kept))))


def random_prices(rng, count, by_source):
    """Round numbers make ties and free things; the others make near misses."""

    def amount(most):
        return rng.choice([0, most / 4, most / 2, most, rng.uniform(0, most), rng.uniform(0, most)])

    sites = [f"s{number}" for number in range(count)]
    storage = {site: amount(4) for site in sites}
    into = {site: amount(24) for site in sites}
    routes = {a: {b: amount(24) if by_source else into[b] for b in sites if a != b} for a in sites}
    if rng.random() < 0.3:
        return Prices(storage, 1, routes=routes)
    get_fee = amount(40)
    get_fees = {site: amount(40) if by_source else get_fee for site in sites}
    return Prices(
        storage, 1, routes=routes, get_fees=get_fees, put_fees={site: amount(160) for site in sites}
    )


def random_case(rng, prices, max_reads=14):
    size = rng.choice([0, 1, 10, 10, 10, 100])
    ranged = rng.choice([0, 0.5, 1])
    now, reads = 0.0, []
    for _ in range(rng.randrange(max_reads + 1)):
        now += rng.choice([0, 0.25, 1, 3, rng.uniform(0, 20)])
        sent = rng.randrange(size + 3) if rng.random() < ranged else None
        reads.append((now, rng.choice(prices.sites), sent))
    holders = rng.sample(prices.sites, rng.choice([1, 1, rng.randint(1, len(prices.sites))]))
    return Case(prices, size, holders, rng.random() < 0.2, reads, now + rng.choice([0, 2, 50]))


def random_cases(seed, count, by_source, max_sites=4):
    rng = random.Random(seed)
    return [random_case(rng, random_prices(rng, rng.randint(1, max_sites), by_source)) for _ in range(count)]


def random_rule(rng, sites, prefix=""):
    def some(of, share):
        return tuple(site for site in of if rng.random() < share)

    allowed = some(sites, rng.choice([0.6, 1])) or (rng.choice(sites),)
    counted = some(allowed, rng.choice([0.6, 1])) or (rng.choice(allowed),)
    pin = some(allowed, rng.choice([0, 0, 0.3]))
    return Rule(prefix, allowed, counted, pin, rng.randint(1, min(len(counted), 4)))


def random_ruled_case(rng, prices, rule, max_reads=10):
    case = random_case(rng, prices, max_reads)
    case.rule = rule
    if case.pinned and case.holders[0] not in rule.sites:
        del case.holders[1:]
        case.kept = rule.additions(prices, case.holders)[0]
    return case


def random_ruled_cases(seed, count, by_source, min_sites=1, max_sites=5):
    rng = random.Random(seed)
    lists = (random_prices(rng, rng.randint(min_sites, max_sites), by_source) for _ in range(count))
    return [random_ruled_case(rng, prices, random_rule(rng, prices.sites)) for prices in lists]
