"""The optimum with ranges and fees, against an exhaustive search."""

import random
from math import inf

import pytest
from msgspec import msgpack

from offline_audit import bulk_reads, lower_bound
from offline_audit.bulk_reads import read_in_bulk
from offline_audit.optimum import Frontier, Optimum
from policies.events import Event
from policies.prices import Prices
from policies.terms import Terms
from tests.audit.search import Case, random_case, random_cases, random_prices, searched_cost


@pytest.fixture
def no_set_search(monkeypatch):
    monkeypatch.setattr("offline_audit.optimum.MAX_SITES", 0)


@pytest.mark.parametrize("by_source", [False, True])
def test_the_optimum_equals_the_search(by_source):
    for case in random_cases(1, 400, by_source):
        assert case.optimum().exact
        assert case.cost() == pytest.approx(searched_cost(case), abs=1e-9), case


@pytest.mark.parametrize(("count", "by_source"), [(6, True), (7, False)])
def test_the_optimum_equals_the_search_with_more_sites(count, by_source):
    rng = random.Random(count)
    for _ in range(6):
        case = random_case(rng, random_prices(rng, count, by_source), max_reads=8)
        assert case.optimum().exact
        assert case.cost() == pytest.approx(searched_cost(case), abs=1e-9), case


@pytest.mark.parametrize("max_levels", [2, 12])
def test_the_lower_bound_never_exceeds_the_optimum(monkeypatch, max_levels):
    cases = random_cases(max_levels, 400, by_source=True, max_sites=6)
    exact = [case.cost() for case in cases]
    monkeypatch.setattr("offline_audit.optimum.MAX_SITES", 0)
    monkeypatch.setattr(lower_bound, "MAX_LEVELS", max_levels)
    for case, optimum in zip(cases, exact, strict=True):
        assert case.cost() <= optimum + 1e-9, case


def test_the_lower_bound_never_falls_at_a_read(no_set_search):
    for case in random_cases(3, 200, by_source=True, max_sites=8):
        optimum = case.optimum()
        frontier = case.start(optimum)
        for time, site, sent in case.reads:
            before = optimum.cost(frontier, time)
            optimum.read(frontier, site, time, sent)
            assert optimum.cost(frontier, time) >= before - 1e-9, case


def test_the_lower_bound_pays_to_reach_a_site_that_is_free_to_leave():
    sites = [f"s{number}" for number in range(8)]
    prices = Prices(dict.fromkeys([*sites, "hub"], 0), 9, routes={"hub": dict.fromkeys(sites, 0)})
    case = Case(prices, 1, ["s0"], False, [(1, site, None) for site in sites], 1)
    assert not case.optimum().exact
    assert case.cost() == 9


def test_a_split_download_costs_one_transfer_and_no_fee():
    prices = Prices({"us": 0, "eu": 1}, 2, get_fees={"us": 5, "eu": 5}, put_fees={"us": 7, "eu": 7})
    case = Case(prices, 200, ["us"], False, [(0, "eu", 8)] * 25, 0)
    assert case.cost() == pytest.approx(2 * 200)


@pytest.mark.parametrize(("served_by", "cost"), [("eu", 0), (None, 20), ("removed", 20)])
def test_an_object_is_first_seen_where_it_was_served(served_by, cost):
    optimum = Optimum(Terms(Prices({"us": 1, "eu": 1}, 2), "us"))
    frontier, _ = optimum.apply(None, "first_read", Event(0, "x", "eu", 10, served_by=served_by), 0)
    assert optimum.cost(frontier, 0) == cost


@pytest.mark.parametrize(("count", "by_source"), [(5, False), (3, True), (6, True), (8, True)])
@pytest.mark.parametrize("seed", range(3))
def test_reads_in_bulk_equal_plain_reads_across_a_restart(monkeypatch, seed, count, by_source):
    monkeypatch.setattr(bulk_reads, "MAX_WIDTH", 16)
    monkeypatch.setattr("offline_audit.set_search.MIN_TABLED_STEPS", 1)
    rng = random.Random(seed)
    prices = random_prices(rng, count, by_source)
    cases = [random_case(rng, prices, max_reads=20) for _ in range(40)]
    optimum = Optimum(Terms(prices, "s0"))
    frontiers = [case.start(case.optimum()) for case in cases]
    reads = [(number, *read) for number, case in enumerate(cases) for read in case.reads]
    reads.sort(key=lambda read: read[1])
    for part in reads[:100], reads[100:]:
        numbers, times, sites, sents = zip(*part, strict=True)
        read_in_bulk(optimum, prices, [frontiers[number] for number in numbers], sites, times, sents)
        frontiers = msgpack.decode(msgpack.encode(frontiers), type=list[Frontier])
    for case, frontier in zip(cases, frontiers, strict=True):
        assert optimum.cost(frontier, case.horizon) == pytest.approx(case.cost(), abs=1e-9)
        latest = dict.fromkeys(case.holders, 0) | {site: time for time, site, _ in case.reads}
        assert frontier.last == [latest.get(site, -inf) for site in prices.sites]
