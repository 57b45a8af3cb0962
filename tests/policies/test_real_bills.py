import os
from dataclasses import replace
from itertools import product

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.events import Event
from policies.prices import Prices
from policies.registry import BASELINES, make_policy, policy_names
from policies.terms import Terms
from tests.policies import list_prices
from tests.policies.bills import PLAIN_BASELINES, Bill, cost_of
from tests.policies.worlds import RATES, SIZES, Run, draw_reads, searched_cost

FEES = Prices({"us": 0, "eu": 0}, 2, get_fees={"us": 0.25, "eu": 0.125}, put_fees={"us": 3, "eu": 0.5})
BIRTH = Event(0, "a", "us", 100, "write")
EVERY_SETTING = list(product(list_prices.TRACES, list_prices.PRICE_LISTS))
SETTINGS = EVERY_SETTING if os.environ.get("ALL_SETTINGS") else [("calgary-year", "edge")]


@pytest.mark.parametrize(
    ("policy", "sent", "cost"),
    [
        ("home", None, 200),
        ("home", 10, 20),
        ("home", 0, 0),
        ("home", 5000, 200),
        ("forever", 10, 200.5),
        ("everywhere", 10, 200.75),
    ],
)
def test_a_read_pays_its_bytes_a_copy_adds_a_put_and_a_move_a_get(policy, sent, cost):
    decisions = []
    bill = Bill(Terms(FEES, "us"), policy, decisions.append)
    assert bill.feed([BIRTH, Event(1, "a", "eu", 100, sent=sent)]).at(1) == cost
    assert sum(decision.cost for decision in decisions) == cost


@pytest.mark.parametrize(("policy", "second"), [("home", 0), ("forever", 200.25)])
def test_a_logged_download_is_paid_whole_before_the_move_that_makes_its_copy(policy, second):
    bill = Bill(Terms(FEES, "us", served_remotely=True), policy)
    bill.feed([BIRTH, Event(1, "a", "eu", 100, sent=10)])
    assert bill.ledger.second_transfer == second


def test_a_readers_source_is_chosen_without_its_get_fee():
    prices = Prices({"a": 0, "b": 0, "c": 0}, 2, routes={"b": {"c": 1}}, get_fees={"b": 1000})
    events = [Event(0, "x", "a", 1, "write"), Event(1, "x", "b", 1), Event(2, "x", "c", 1)]
    assert cost_of(Terms(prices, "a"), "forever", events) == 2 + 1


@pytest.mark.parametrize(("served_by", "first"), [("eu", "eu"), (None, "us"), ("removed", "us")])
def test_an_object_is_first_seen_where_it_was_served(served_by, first):
    bill = Bill(Terms(FEES, "us"), "home").feed([Event(0, "a", "eu", 100, served_by=served_by)])
    assert list(bill.copies["a"].until) == [first]
    assert bill.at(0) == (0 if first == "eu" else 200)


def test_terms_stored_before_max_overspend_equal_todays():
    stored = msgspec.to_builtins(Terms(FEES, "us"))
    del stored["max_overspend"]
    assert msgspec.convert(stored, Terms) == Terms(FEES, "us")


@pytest.mark.parametrize("name", policy_names())
@pytest.mark.parametrize("pins", [(), ("",)])
def test_no_bound_is_claimed_with_fees(name, pins):
    prices = Prices({"us": 1, "eu": 1}, 1, put_fees={"us": 1, "eu": 1})
    policy = make_policy(Terms(prices, "us", name, keep_origin=pins))
    assert policy.bound() is None
    assert policy.bound_for("us") is None


def test_with_fees_zuo_is_beyond_any_bound():
    terms = Terms(Prices({"us": 1, "eu": 1}, 1, put_fees={"us": 1, "eu": 1}), "us")
    events = [Event(0, "empty", "eu", 0)]
    assert cost_of(terms, "home", events) == 0 < cost_of(terms, "zuo", events)


@given(data=st.data(), size=SIZES, name=st.sampled_from(["zuo", "wang", "simple"]))
def test_the_bound_is_two_where_a_kept_home_is_the_cheapest_source(data, size, name):
    sites = ["s0", "s1", "s2", "s3"]
    from_home = {site: data.draw(st.sampled_from([0, 1, 12, 30])) for site in sites}
    routes = {a: {b: from_home[b] + data.draw(st.sampled_from([0, 1, 20])) for b in sites} for a in sites}
    prices = Prices({site: data.draw(RATES) for site in sites}, 12, routes=routes | {"s0": from_home})
    run = Run(Terms(prices, "s0", name, keep_origin=("",)), size)
    reads, horizon = draw_reads(data, sites)
    optimum = searched_cost(prices, size, ["s0"], reads, horizon, pinned="s0")
    assert run.placer.policy.bound_for("s0") == 2
    assert run.play(reads, horizon)[0] <= 2 * optimum + run.placer.policy.allowance("s0", size) + 1e-6


def test_the_bound_is_not_claimed_for_a_home_that_is_expensive_to_leave():
    prices = Prices({"a": 1, "b": 1, "c": 1}, 1, routes={"c": {"a": 100, "b": 1}})
    terms = Terms(prices, "a", keep_origin=("",))
    policy = make_policy(terms)
    assert [policy.bound(), policy.bound_for("a"), policy.bound_for("c")] == [None, 2, None]
    assert make_policy(replace(terms, keep_origin=("raw/",))).bound_for("a") is None
    cost, optimum = Run(replace(terms, origin="c")).play([(1, "a")], 1)
    assert cost > 2 * optimum


@pytest.mark.skipif(not list_prices.CASES.exists(), reason="../shared, with the long traces, is absent")
@pytest.mark.parametrize(("trace", "price_list"), SETTINGS)
def test_the_baselines_match_the_known_costs(trace, price_list):
    """Set ALL_SETTINGS=1 to check all nine."""
    terms = list_prices.terms_of(price_list)
    events = list_prices.events_of(trace, price_list)
    expected = list_prices.expected_costs(trace, price_list)
    for name in PLAIN_BASELINES:
        assert name in BASELINES
        assert cost_of(terms, name, events) == pytest.approx(expected[name], rel=1e-3), name
