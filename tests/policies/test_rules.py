"""Placement rules bind every policy, and add as little cost as they can."""

import os
from dataclasses import replace
from math import inf
from random import Random

import msgspec
import pytest

from policies import registry
from policies.base import Policy
from policies.copies import Copies
from policies.events import Event
from policies.prices import Prices
from policies.rules import Rule
from policies.terms import Terms
from tests.policies.bills import Bill
from tests.policies.ruled import Watcher, with_random_rules
from tests.policies.test_frugal_promise import random_events, random_terms

SEEDS = int(os.environ.get("SEEDS", 12))
MUCH_LATER = 1e12
PRICES = Prices({"cheap": 1, "fair": 2, "dear": 8, "edge": 10}, 40)
SITES = PRICES.sites
CLOUDS = SITES[:3]


class Follower(Policy):
    """Knows nothing of rules, and relies on having exactly one copy, which is where it left it."""

    def on_birth(self, copies, site, now):
        copies.memo["at"] = self.prices.sites.index(site)

    def on_inherit(self, copies, now):
        kept, *others = [copies.first] if copies.pinned else copies.until
        copies.keep(kept, inf)
        for site in others:
            copies.drop(site, "unwanted")
        self.on_birth(copies, kept, now)

    def on_read(self, copies, site, now):
        if copies.pinned:
            return
        (former,) = copies.until
        assert former == self.prices.sites[int(copies.memo["at"])]
        copies.keep(site, now + 5)
        assert copies.until[site] == now + 5
        if former != site:
            copies.drop(former, "followed")
        self.on_birth(copies, site, now)


@pytest.fixture(autouse=True)
def follower(monkeypatch):
    monkeypatch.setitem(registry._BUILT_IN, "follower", Follower)


POLICIES = [
    "zuo",
    "adaptive",
    "frugal",
    "wang",
    "simple",
    "everywhere",
    "home",
    "forever",
    "fixed",
    "follower",
]


def play(policy, rule, steps, **settings):
    """One object of one byte. The first step is its write, and the others are reads."""
    terms = Terms(PRICES, "cheap", rules=(rule,), **settings)
    watcher = Watcher(terms)
    bill = Bill(terms, policy, watcher)
    bill.feed(Event(time, "a", site, 1, "read" if at else "write") for at, (time, site) in enumerate(steps))
    return bill, watcher


def holders_when_idle(bill):
    bill.at(MUCH_LATER)
    return set(bill.copies["a"].until)


def story(watcher):
    return [
        (step.command, step.site, step.reason) for step in watcher.decisions if step.command != "transfer"
    ]


@pytest.mark.parametrize("policy", POLICIES)
def test_no_decision_breaks_a_rule(policy):
    for seed in range(SEEDS):
        random = Random(seed)
        terms = with_random_rules(random, random_terms(random))
        watcher = Watcher(terms)
        bill = Bill(terms, policy, watcher)
        now = 0.0
        for _ in range(3):
            sites = list(terms.prices.sites)
            for event in random_events(random, sites, 40, now):
                bill.feed([event])
                watcher.check(bill)
                now = event.time
            now += random.choice([0, 5, 5000])
            bill.at(now)
            watcher.check(bill)
            bill.copies = msgspec.msgpack.decode(
                msgspec.msgpack.encode(bill.copies), type=dict[str, Copies | None]
            )
            if len(sites) > 1 and random.random() < 0.4:
                sites.remove(random.choice(sites))
            terms = random_terms(random, sites)
            watcher.terms = terms = with_random_rules(random, terms) if random.random() < 0.8 else terms
            bill.change_terms(terms, now)
            watcher.check(bill)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_rule_that_asks_for_nothing_costs_nothing(policy):
    for seed in range(SEEDS):
        random = Random(seed)
        terms = random_terms(random)
        sites = terms.prices.sites
        events = random_events(random, sites, 80)
        end = events[-1].time + 5000
        free = Bill(terms, policy).feed(events).at(end)
        bound = Bill(replace(terms, rules=(Rule("", sites, sites),)), policy).feed(events).at(end)
        assert bound == pytest.approx(free)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_rule_never_drops_a_copy_and_fetches_it_again_at_one_instant(policy):
    for seed in range(SEEDS):
        random = Random(seed)
        terms = with_random_rules(random, random_terms(random))
        # No two events share an instant, since a second read may well want back what the first let go.
        events = [
            msgspec.structs.replace(event, time=event.time + number / 997)
            for number, event in enumerate(random_events(random, terms.prices.sites, 100))
        ]
        watcher = Watcher(terms)
        Bill(terms, policy, watcher).feed(events).at(MUCH_LATER)
        dropped = set()
        for step in watcher.decisions:
            if step.command == "drop" and step.reason != "overwritten":
                dropped.add((step.time, step.object, step.site))
            elif step.command == "create" and terms.rule_for(step.object):
                assert (step.time, step.object, step.site) not in dropped


def test_a_copy_that_is_held_back_moves_once_staying_has_cost_as_much_as_the_move():
    bill, watcher = play("zuo", Rule("", CLOUDS, CLOUDS, min_copies=2), [(0, "cheap"), (1, "dear")])
    assert holders_when_idle(bill) == {"cheap", "fair"}
    given_up = 1 + 40 / 8
    assert story(watcher)[-2:] == [("create", "fair", "min_copies"), ("drop", "dear", "relocated")]
    assert watcher.decisions[-1].time == pytest.approx(given_up + 40 / (8 - 2))


def test_frugal_saves_under_rules_and_uses_only_an_allowed_hub():
    storage = {"home": 0.02, "spare": 0.02, "reader": 0.02, "hub": 0.03}
    prices = Prices(storage, 100, routes={"hub": dict.fromkeys(("home", "spare", "reader"), 0)})
    events = [Event(time, "a", "reader", 1) for time in range(2000)]
    for allowed, uses_hub in (("home", "spare", "hub"), True), (("home", "spare"), False):
        terms = Terms(prices, "home", rules=(Rule("", allowed, ("home", "spare"), min_copies=2),))
        frugal = Bill(terms, "frugal", Watcher(terms)).feed(events)
        share = frugal.at(2000) / Bill(terms, "home").feed(events).at(2000)
        assert ("hub" in frugal.copies["a"].until) == uses_hub
        assert share < 0.2 if uses_hub else share == pytest.approx(1)


def test_a_birth_at_a_site_that_is_not_allowed_is_passed_on():
    rule = Rule("", CLOUDS, CLOUDS, pin=("dear",), min_copies=2)
    _, watcher = play("home", rule, [(0, "edge"), (1, "edge")])
    assert story(watcher) == [
        ("create", "edge", "written"),
        ("create", "dear", "pin"),
        ("create", "cheap", "min_copies"),
        ("drop", "edge", "sites"),
    ]
    assert watcher.decisions[-1].reason == "remote_read"


@pytest.mark.parametrize("policy", POLICIES)
def test_keep_origin_keeps_the_first_allowed_copy(policy):
    rule = Rule("", ("fair", "dear"), ("fair", "dear"))
    bill, watcher = play(policy, rule, [(0, "edge"), (1, "dear"), (2, "dear")], keep_origin=("",))
    assert story(watcher)[1] == ("create", "fair", "sites")
    assert "fair" in holders_when_idle(bill)


def test_a_plug_in_that_drops_the_former_holder_causes_no_churn():
    rule = Rule("", CLOUDS, CLOUDS, min_copies=2)
    _, watcher = play("follower", rule, [(0, "cheap"), (1, "fair"), (2, "edge"), (3, "cheap"), (4, "dear")])
    assert story(watcher) == [
        ("create", "cheap", "written"),
        ("create", "fair", "min_copies"),
        ("create", "dear", "miss"),
        ("drop", "fair", "handed_over"),
    ]


def test_a_first_read_adds_no_copy_that_would_go_at_once():
    terms = Terms(PRICES, "cheap", rules=(Rule("", SITES, SITES, min_copies=2),))
    watcher = Watcher(terms)
    Bill(terms, "zuo", watcher).feed([Event(0, "a", "dear", 1)])
    assert story(watcher) == [("create", "cheap", "first_seen"), ("create", "dear", "min_copies")]


@pytest.mark.parametrize("policy", ["zuo", "wang", "adaptive", "follower"])
@pytest.mark.parametrize(
    ("rule", "idle_holders"),
    [
        (Rule("", SITES, CLOUDS), 1),
        (Rule("", SITES, CLOUDS, min_copies=2), 2),
        (Rule("", SITES, SITES, pin=("fair",)), 1),
        (Rule("", SITES[1:], SITES[1:]), 1),
    ],
)
def test_an_idle_object_has_exactly_min_copies(policy, rule, idle_holders):
    for last in SITES:
        bill, _ = play(policy, rule, [(0, "dear"), (1, "cheap"), (2, "edge"), (500, "dear"), (501, last)])
        holders = holders_when_idle(bill)
        assert len(holders) == rule.count(holders) == idle_holders
        assert bill.copies["a"].due == inf
        if policy != "follower":
            assert holders <= {"cheap", "fair"}


def test_renewing_a_copy_that_is_not_there_fetches_nothing():
    # `wang` leaves its idle copy at the cheapest site, and renews it at the next read.
    bill, watcher = play("wang", Rule("", SITES, SITES, pin=("fair",)), [(0, "cheap"), (1000, "dear")])
    assert holders_when_idle(bill) == {"fair"}
    assert [site for command, site, _ in story(watcher) if command == "create"] == ["cheap", "fair", "dear"]


@pytest.mark.parametrize("policy", ["zuo", "wang", "forever", "fixed", "follower"])
def test_a_new_rule_reuses_the_copies_that_serve(policy):
    bill, watcher = play("forever", Rule("", SITES, SITES), [(0, "fair"), (1, "dear"), (2, "edge")])
    bill.placer.terms = replace(bill.placer.terms, policy=policy)
    watcher.terms = Terms(PRICES, "cheap", rules=(Rule("", CLOUDS, CLOUDS, min_copies=2),))
    watcher.decisions.clear()
    bill.change_terms(watcher.terms, 3)
    bill.at(4)
    assert story(watcher) == [("drop", "edge", "sites")]


@pytest.mark.parametrize("keep_origin", [(), ("",)])
@pytest.mark.parametrize("name", ["zuo", "wang", "simple", "adaptive"])
def test_no_bound_is_claimed_under_rules(name, keep_origin):
    terms = Terms(PRICES, "cheap", name, keep_origin=keep_origin, rules=(Rule("x/", CLOUDS, CLOUDS),))
    policy = registry.make_policy(terms)
    assert policy.bound() is None
    assert policy.bound_for("cheap") is None
