"""`frugal` never costs more than `1 + max_overspend` times `home`, at any prices and on any input."""

import os
from collections import Counter
from dataclasses import replace
from functools import partial
from math import inf
from random import Random

import pytest

from policies.events import Event
from policies.frugal import Frugal
from policies.prices import Prices
from policies.terms import Terms
from tests.policies.bills import Bill
from tests.policies.ruled import Watcher, with_random_rules

ROUNDING = 1e-7
SEEDS = int(os.environ.get("SEEDS", 30))


def random_prices(random, sites):
    """Round numbers make ties and free things; the others make near misses."""

    def amount(most):
        return random.choice([0, most / 4, most / 2, most, random.uniform(0, most), random.uniform(0, most)])

    routes = {source: {site: amount(40) for site in sites if site != source} for source in sites}
    if random.random() < 0.5:
        hub = random.choice(sites)
        routes[hub] = dict.fromkeys(routes[hub], 0)
    most_fee = random.choice([0, 5, 200])
    return Prices(
        {site: amount(4) for site in sites},
        12,
        routes=routes,
        get_fees={site: amount(most_fee) for site in sites},
        put_fees={site: amount(most_fee) for site in sites},
    )


def random_terms(random, sites=None):
    sites = sites or [f"s{number}" for number in range(random.randint(1, 5))]
    return Terms(
        random_prices(random, sites),
        random.choice(sites),
        "frugal",
        tombstone_seconds=10,
        served_remotely=random.random() < 0.4,
        keep_origin=random.choice([(), (), (), ("",), ("o1",)]),
        max_overspend=random.choice([0, 0.01, 0.01, 0.3, 5]),
    )


def random_events(random, sites, count, now=0.0):
    """Demand comes in phases, so that what one teaches the next makes wrong."""
    events = []
    while len(events) < count:
        readers = random.sample(sites, random.randint(1, len(sites)))
        pace = random.choice([0.01, 0.3, 3, 50])
        ranged = random.choice([0, 0, 0.3, 1])
        changes = random.choice([0, 0, 1, 6])
        for _ in range(random.randint(3, 40)):
            now += random.choice([0, pace, random.expovariate(1 / pace)])
            op = random.choices(["read", "write", "delete"], [20, 2 * changes, changes])[0]
            size = random.choice([0, 1, 10, 100, 100])
            sent = random.choice([0, 1, 25, 60, 1000]) if random.random() < ranged else None
            served_by = random.choice([None, *sites])
            name = f"o{random.randrange(4)}"
            events.append(Event(now, name, random.choice(readers), size, op, None, sent, served_by))
    return events


class Reckless(Frugal):
    """Asks the guard for anything at all."""

    random = Random(0)

    def on_read(self, copies, site, now):
        self.on_range_read(copies, site, now, copies.size)

    def on_range_read(self, copies, site, now, sent_bytes):
        read = self._guard.pay_read(copies, site, sent_bytes, now)
        for _ in range(self.random.choice([0, 1, 1, 3])):
            buy = self.random.choice([self._guard.lease, self._guard.move_anchor])
            until = now + self.random.choice([0, 0.5, 20, 1000, inf])
            buy(copies, self.random.choice(self.prices.sites), until, read, "whim")


def set_aside(bill, now):
    policy = bill.placer.policy
    return policy.headroom(now) + sum(policy.prepaid(copies, now) for _, copies in bill.live())


def check(frugal, home, events, slack=0.0, made_at_birth=()):
    """Checks the books after each event and between events. They began `slack` below the promise.

    `made_at_birth` grows by the price of each copy that a rule adds to `home`, on which nothing is earned.
    """
    allowed = 1 + frugal.placer.terms.max_overspend
    for event, following in zip(events, [*events[1:], None], strict=True):
        frugal.feed([event])
        home.feed([event])
        later = event.time + 5000 if following is None else (event.time + following.time) / 2
        for now in (event.time, later):
            ceiling = allowed * home.at(now) + slack - (allowed - 1) * sum(made_at_birth)
            cost = frugal.at(now)
            rounding = ROUNDING * (1 + ceiling)
            assert cost <= ceiling + rounding
            assert frugal.placer.policy.headroom(now) >= -rounding
            assert cost + set_aside(frugal, now) == pytest.approx(ceiling, abs=rounding)
    return later


@pytest.mark.parametrize("kind", [Frugal, Reckless])
def test_the_promise_holds_and_every_cent_is_accounted_for(kind):
    decisions = Counter()
    for seed in range(SEEDS):
        random = Random(seed)
        terms = random_terms(random)
        frugal = Bill(terms, "frugal")
        frugal.placer.policy = kind(terms)
        check(frugal, Bill(terms, "home"), random_events(random, terms.prices.sites, 120))
        decisions.update(frugal.ledger.decisions)
    for exercised in ("create home", "create hub", "drop expired", "transfer remote_read"):
        assert decisions[exercised] > 0


@pytest.mark.parametrize("kind", [Frugal, Reckless])
def test_the_promise_holds_against_home_under_the_same_rules(kind):
    decisions = Counter()
    for seed in range(SEEDS):
        random = Random(seed)
        terms = with_random_rules(random, random_terms(random))
        sites = list(terms.prices.sites)
        made_at_birth = []
        watcher = Watcher(terms)
        frugal = Bill(terms, "frugal", watcher)
        frugal.placer.policy = kind(terms)
        home = Bill(terms, "home", partial(note_added_copy, made_at_birth))
        now = check(frugal, home, random_events(random, sites, 80), made_at_birth=made_at_birth)

        watcher.terms = after = with_random_rules(random, terms)
        frugal.change_terms(after, now)
        home.change_terms(after, now)
        made_at_birth.clear()
        slack = frugal.at(now) - (1 + terms.max_overspend) * home.at(now)
        check(frugal, home, random_events(random, sites, 60, now), slack, made_at_birth)
        watcher.check(frugal)
        decisions.update(frugal.ledger.decisions)
    for exercised in ("create home", "create hub", "create min_copies", "create pin", "drop sites"):
        assert decisions[exercised] > 0


def note_added_copy(prices, decision):
    if decision.command == "transfer" and decision.reason != "remote_read":
        prices.append(decision.cost)


@pytest.mark.parametrize("same_prices", [True, False])
def test_the_promise_holds_across_a_change_of_terms(same_prices):
    for seed in range(SEEDS // 2):
        random = Random(seed)
        before = random_terms(random)
        sites = list(before.prices.sites)
        frugal = Bill(before, "frugal")
        home = Bill(before, "home")
        now = check(frugal, home, random_events(random, sites, 60))

        after = replace(random_terms(random, sites), max_overspend=before.max_overspend)
        if same_prices:
            after = replace(after, prices=before.prices)
        price_rises = sum(rise_of_the_way_home(copies, before, after) for _, copies in frugal.live())
        frugal.change_terms(after, now)
        home.change_terms(after, now)
        margin = (1 + after.max_overspend) * home.at(now) - frugal.at(now)
        assert margin >= -price_rises - ROUNDING * (1 + home.at(now))
        check(frugal, home, random_events(random, sites, 60, now), slack=-margin)


def rise_of_the_way_home(copies, before, after):
    """What bringing a version home costs at the new prices, beyond the reserve that was held for it."""
    if copies.first in copies.until:
        return 0.0
    anchor = before.prices.sites[int(copies.memo["anchor"])]
    return max(0.0, after.prices.transfer_cost(anchor, copies.first, copies.size) - copies.memo["reserve"])
