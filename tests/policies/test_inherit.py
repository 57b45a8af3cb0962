from dataclasses import replace
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from offline_audit.optimum import Optimum, inherited_allowance
from policies.copies import PolicyError
from policies.placer import Placer
from policies.prices import Prices
from policies.registry import policy_names
from policies.terms import Terms
from tests.policies.worlds import SIZES, Run, draw_reads, price_lists, searched_cost

NAMES = st.sampled_from(policy_names())
PINS = st.sampled_from([(), (), ("",), ("a",), ("other",)])
PRICES = Prices({"us": 1, "eu": 2, "jp": 3}, 60)


def change_terms(run, terms, now, known=True):
    holders = list(run.copies.until) if known else None
    run.placer, run.optimum = Placer(terms, run.ledger, run.decisions.append), Optimum(terms)
    run.placer.inherit(run.name, run.copies, now)
    run.frontier = run.optimum.inherit(run.name, run.copies.size, now, run.copies.first, holders)
    return holders


@settings(max_examples=300)
@given(data=st.data(), size=SIZES, known=st.booleans(), uniform=st.sampled_from([True, True, False]))
def test_the_bound_holds_from_a_new_baseline(data, size, known, uniform):
    old = data.draw(price_lists(uniform=False))
    run = Run(Terms(old, "s0", data.draw(NAMES), keep_origin=data.draw(PINS)), size)
    reads, start = draw_reads(data, old.sites)
    before, _ = run.play(reads, start)

    prices = data.draw(price_lists(uniform, len(old.sites)))
    terms = Terms(prices, "s0", data.draw(st.just("zuo") | NAMES), keep_origin=data.draw(PINS))
    holders = change_terms(run, terms, start, known)
    reads, horizon = draw_reads(data, prices.sites, start)
    total, optimum = run.play(reads, horizon)

    pinned = "s0" if terms.pins("a") else None
    given_copies = {*(holders or prices.sites), *filter(None, [pinned])}
    searched = searched_cost(prices, size, given_copies, reads, horizon, pinned, start)
    assert optimum == pytest.approx(searched, abs=1e-9)
    assert total - before >= optimum - 1e-6
    if (bound := run.placer.policy.bound()) is not None:
        assert (
            total - before <= bound * optimum + inherited_allowance(run.placer.policy, size, holders) + 1e-6
        )


def test_inherited_copies_need_their_allowance():
    run = Run(Terms(PRICES, "us", "everywhere"))
    holders = change_terms(run, Terms(PRICES, "us"), 0)
    total, optimum = run.play([], 30)
    assert 0 < total - 120 - 3 * optimum <= inherited_allowance(run.placer.policy, 1, holders)


def test_turning_keep_origin_on_fetches_the_first_copy_back_and_off_frees_it():
    terms = Terms(PRICES, "jp")
    run = Run(terms)
    run.play([(100, "us")], 200)
    assert list(run.copies.until) == ["us"]
    change_terms(run, replace(terms, keep_origin=("",)), 200)
    run.play([], 1000)
    assert run.copies.until == {"jp": inf}
    change_terms(run, terms, 1000)
    run.play([(2000, "us")], 3000)
    assert list(run.copies.until) == ["us"]


@pytest.mark.parametrize(
    ("readers", "steps", "left"),
    [([], ["transfer us", "create us", "drop jp"], "us"), (["eu"], ["drop jp"], "eu")],
)
@pytest.mark.parametrize("pins", [(), ("",)])
def test_evacuation_moves_only_a_last_copy(readers, steps, left, pins):
    run = Run(Terms(PRICES, "jp", keep_origin=pins))
    run.play([(1, site) for site in readers], 2)
    run.decisions.clear()
    run.placer.evacuate("a", run.copies, 2, {"jp"})
    assert [f"{step.command} {step.site}" for step in run.decisions] == steps
    before, _ = run.play([], 2)
    change_terms(run, Terms(Prices({"us": 1, "eu": 1}, 60), "us", keep_origin=pins), 2)
    assert run.play([], 1002) == (before + 1000, 1000)
    assert list(run.copies.until) == [left] == [run.copies.first]


def test_evacuation_needs_a_site_to_go_to():
    run = Run(Terms(PRICES, "jp"))
    with pytest.raises(PolicyError, match="every site was removed"):
        run.placer.evacuate("a", run.copies, 2, PRICES.sites)
    assert list(run.copies.until) == ["jp"]
