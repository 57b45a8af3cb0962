from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from policies.prices import Prices
from policies.registry import make_policy, policy_names
from policies.terms import Terms
from tests.policies.worlds import Run, draw_reads, price_lists

PRICES = Prices({"cheap": 1, "dear": 10}, 10)
NAMES = policy_names()


@given(st.data())
def test_no_policy_drops_the_first_copy(data):
    prices = data.draw(price_lists(uniform=data.draw(st.booleans())))
    origin = data.draw(st.sampled_from(prices.sites))
    reads, horizon = draw_reads(data, prices.sites, most=20)
    for name in NAMES:
        run = Run(Terms(prices, origin, name, keep_origin=("raw/",)), name="raw/a")
        run.play(reads, horizon + 1000)
        assert not [step for step in run.decisions if step.command == "drop" and step.site == origin]


def test_a_policy_that_insists_is_overruled():
    def move(copies, site, now):
        copies.keep("dear", now)
        copies.keep(site, inf)
        copies.drop("dear", "moved")

    run = Run(Terms(PRICES, "dear", keep_origin=("",)))
    run.placer.policy.on_read = move
    run.play([(1, "cheap")], 100)
    assert run.copies.until == {"dear": inf, "cheap": inf}


@pytest.mark.parametrize(("name", "expected"), [("raw/a", (1000, 1000)), ("tmp/a", (119, 110))])
def test_only_matching_objects_and_their_optimum_are_held(name, expected):
    assert Run(Terms(PRICES, "dear", keep_origin=("raw/",)), name=name).play([], 100) == expected


@pytest.mark.parametrize(("name", "general"), [("zuo", 3), ("simple", 3), ("wang", None)])
def test_the_bound_is_two_only_when_every_object_is_held(name, general):
    assert make_policy(Terms(PRICES, "dear", name, keep_origin=("",))).bound() == 2
    assert make_policy(Terms(PRICES, "dear", name, keep_origin=("raw/",))).bound() == general
