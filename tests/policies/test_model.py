import json
from pathlib import Path

import pytest
from hypothesis import given

from offline_audit.optimum import Optimum
from policies.copies import Copies, PolicyError
from policies.registry import make_policy
from tests.policies.model import cases, exhaustive_cost, optimum_cost, policy_cost, terms_of

CASES = json.loads((Path(__file__).parents[1] / "data" / "model.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_known_costs(case):
    assert optimum_cost(case) == pytest.approx(case["optimum"], rel=1e-9)
    for policy in ("zuo", "wang", "simple"):
        assert policy_cost(case, policy) == pytest.approx(case[policy], rel=1e-9), policy


@given(cases())
def test_optimum_equals_exhaustive_search(case):
    assert optimum_cost(case) == pytest.approx(exhaustive_cost(case), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("name", ["zuo", "simple"])
@given(case=cases(max_reads=30))
def test_cost_lies_between_optimum_and_bound_at_any_horizon(name, case):
    terms = terms_of(case, name)
    policy, optimum = make_policy(terms), optimum_cost(case)
    ceiling = policy.bound() * optimum + policy.allowance(terms.origin, 1)
    assert optimum - 1e-9 <= policy_cost(case, name) <= ceiling + 1e-9


@given(cases())
def test_trend_predicts_the_optimum_up_to_its_bend(case):
    terms = terms_of(case)
    optimum = Optimum(terms)
    frontier = optimum.birth(terms.origin, 1, 0)
    for time, site in case["reads"]:
        optimum.read(frontier, f"s{site}", time)
    cost, slope, bend = optimum.trend(frontier, case["horizon"])
    later = min(bend, case["horizon"] + 1000)
    assert optimum.cost(frontier, later) == pytest.approx(cost + slope * (later - case["horizon"]), abs=1e-6)


def test_an_idle_wang_copy_needs_no_timer():
    case = {"rates": [1, 2], "transfer": 1, "origin": 0, "reads": [(1e12 + 0.5, 1)], "horizon": 1e12 + 0.75}
    assert policy_cost(case, "wang") == pytest.approx(1e12 + 0.75 + 1 + 0.5, abs=1e-3)


def test_three_times_the_cheapest_price_stays_despite_rounding():
    case = {"rates": [0.7, 2.1], "transfer": 1, "origin": 1, "reads": [], "horizon": 100}
    assert policy_cost(case, "zuo") == pytest.approx(210)


def test_a_policy_cannot_drop_the_only_copy():
    with pytest.raises(PolicyError, match="only copy"):
        Copies(1, {"us": 5.0}).drop("us", "expired")
