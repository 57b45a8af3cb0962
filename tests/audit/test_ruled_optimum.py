"""The optimum under placement rules, against an exhaustive search."""

import random
from dataclasses import replace

import pytest
from msgspec import msgpack

from offline_audit import bulk_reads, duty_search
from offline_audit.bulk_reads import read_in_bulk
from offline_audit.bulk_trends import trends_in_bulk
from offline_audit.optimum import Frontier, Optimum
from policies.prices import Prices
from policies.rules import Rule
from policies.terms import Terms
from tests.audit.search import (
    Case,
    random_cases,
    random_prices,
    random_rule,
    random_ruled_case,
    random_ruled_cases,
    searched_cost,
)


@pytest.mark.parametrize("by_source", [False, True])
def test_the_optimum_equals_the_search(by_source):
    cases = random_ruled_cases(1, 300, by_source)
    for case in cases:
        assert case.optimum().exact
        assert case.cost() == pytest.approx(searched_cost(case), abs=1e-9), case
    assert sum(case.holders[0] not in case.rule.sites for case in cases) > 20
    assert sum(case.kept is not None for case in cases) > 1


def test_a_rule_that_allows_few_of_many_sites_is_exact():
    rng = random.Random(2)
    for _ in range(20):
        prices = random_prices(rng, 9, by_source=True)
        case = random_ruled_case(rng, prices, random_rule(rng, prices.sites[2:6]))
        assert case.optimum().exact
        assert case.cost() == pytest.approx(searched_cost(case), abs=1e-9), case


def test_duties_are_exact_where_no_price_depends_on_the_source(monkeypatch):
    cases = random_ruled_cases(3, 300, by_source=False, min_sites=3, max_sites=6)
    cases = [case for case in cases if len(case.rule.sites) > 1]
    exact = [case.cost() for case in cases]
    monkeypatch.setattr("offline_audit.optimum.MAX_SITES", 0)
    for case, optimum in zip(cases, exact, strict=True):
        assert case.optimum().exact
        assert case.cost() == pytest.approx(optimum, abs=1e-9), case


def test_seven_sites_at_even_prices_equal_the_search():
    rng = random.Random(4)
    for min_copies in 2, 3, 5:
        prices = random_prices(rng, 7, by_source=False)
        case = random_ruled_case(rng, prices, Rule("", prices.sites, prices.sites, (), min_copies), 6)
        assert case.optimum().exact
        assert case.cost() == pytest.approx(searched_cost(case), abs=1e-9), case


@pytest.mark.parametrize(("by_source", "max_state"), [(True, 1024), (True, 40), (True, 4), (False, 4)])
def test_the_lower_bound_never_exceeds_the_optimum_and_says_what_it_is(monkeypatch, by_source, max_state):
    cases = random_ruled_cases(max_state, 200, by_source, min_sites=2, max_sites=6)
    exact = [case.cost() for case in cases]
    monkeypatch.setattr("offline_audit.optimum.MAX_SITES", 0)
    monkeypatch.setattr(duty_search, "MAX_STATE", max_state)
    bounds = [case.cost() for case in cases]
    for case, bound, optimum in zip(cases, bounds, exact, strict=True):
        assert bound <= optimum + 1e-9, case
        assert bound == pytest.approx(optimum, abs=1e-9) or not case.optimum().exact, case
    assert 0.7 * sum(exact) < sum(bounds) < sum(exact)


def test_the_lower_bound_pays_for_every_copy_and_for_the_way_to_a_hub():
    sites = (*(f"s{number}" for number in range(8)), "hub")
    prices = Prices(dict.fromkeys(sites, 1), 9, routes={"hub": dict.fromkeys(sites, 0)})
    case = Case(
        prices, 1, ["s0"], False, [(1, site, None) for site in sites], 10, Rule("", sites, sites, (), 3)
    )
    assert not case.optimum().exact
    assert case.cost() == 9 + 3 * 10


def test_the_optimum_is_exact_only_if_it_is_for_objects_outside_the_rules_too():
    prices = random_prices(random.Random(5), 8, by_source=True)
    rule = Rule("eu/", prices.sites[:2], prices.sites[:2])
    assert not Optimum(Terms(prices, "s0", rules=(rule,))).exact
    assert Optimum(Terms(prices, "s0", rules=(rule, replace(rule, prefix="")))).exact


@pytest.mark.parametrize(("count", "by_source"), [(3, True), (6, True), (9, False), (9, True)])
@pytest.mark.parametrize("seed", range(2))
def test_reads_in_bulk_equal_plain_reads_across_a_restart(monkeypatch, seed, count, by_source):
    monkeypatch.setattr(bulk_reads, "MAX_WIDTH", 16)
    monkeypatch.setattr("offline_audit.set_search.MIN_TABLED_STEPS", 1)
    rng = random.Random(seed)
    prices = random_prices(rng, count, by_source)
    rule = random_rule(rng, prices.sites) if seed else Rule("", prices.sites, prices.sites[1:], (), 2)
    cases = [random_ruled_case(rng, prices, rule) for _ in range(30)]
    optimum = Optimum(Terms(prices, "s0", rules=(rule,)))
    frontiers = [case.start(case.optimum()) for case in cases]
    reads = [(number, *read) for number, case in enumerate(cases) for read in case.reads]
    reads.sort(key=lambda read: read[1])
    for part in reads[:50], reads[50:]:
        numbers, times, sites, sents = zip(*part, strict=True)
        read_in_bulk(optimum, prices, [frontiers[number] for number in numbers], sites, times, sents)
        frontiers = msgpack.decode(msgpack.encode(frontiers), type=list[Frontier])
    costs = [cost for cost, _, _ in trends_in_bulk(optimum, prices, frontiers, 1000)]
    assert costs == pytest.approx([replace(case, horizon=1000).cost() for case in cases], abs=1e-9)


def test_a_busy_version_read_by_tables_equals_the_search(monkeypatch):
    monkeypatch.setattr("offline_audit.set_search.MIN_TABLED_STEPS", 1)
    for case in random_ruled_cases(6, 60, by_source=True) + random_cases(6, 60, by_source=True):
        case.reads = [(time, site, None) for time, site, _ in case.reads]
        optimum = case.optimum()
        frontier = case.start(optimum)
        sites = [site for _, site, _ in case.reads]
        read_in_bulk(optimum, case.prices, [frontier] * len(sites), sites, [at for at, _, _ in case.reads])
        assert optimum.cost(frontier, case.horizon) == pytest.approx(searched_cost(case), abs=1e-9), case
