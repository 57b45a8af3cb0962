from pathlib import Path
from unittest.mock import patch

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.load import load_config
from controller.errors import UsageError
from offline_audit.optimum import Frontier, Optimum
from policies.prices import Prices
from policies.registry import make_policy, policy_names
from policies.terms import Terms
from tests.policies.worlds import SIZES, Run, draw_reads, price_lists, searched_cost

EXAMPLES = Path(__file__).parents[2] / "examples" / "prices"
NAMES = policy_names()
PINS = st.sampled_from([(), ("",)])
RELAY = Prices({"a": 1, "b": 1, "hub": 50}, 100, routes={"a": {"hub": 1}, "hub": {"b": 2}})


def terms_from(tmp_path, top="", prices="", us="", environment=None):
    path = tmp_path / "dynrep.toml"
    path.write_text(
        f'origin = "us"\n{top}\n[prices]\nper_size = "byte"\ntransfer = 2\n{prices}\n'
        f"[sites.us]\nstorage = 1\n{us}\n[sites.eu]\nstorage = 0\n[sites.jp]\nstorage = 3\n"
    )
    return load_config(path, environment or {}).terms()


@pytest.mark.parametrize("uniform", [True, False])
@given(data=st.data(), size=SIZES, pins=PINS)
def test_optimum_equals_the_search(uniform, data, size, pins):
    prices = data.draw(price_lists(uniform))
    origin = data.draw(st.sampled_from(prices.sites))
    reads, horizon = draw_reads(data, prices.sites)
    run = Run(Terms(prices, origin, keep_origin=pins), size)
    searched = searched_cost(prices, size, [origin], reads, horizon, origin if pins else None)
    assert run.optimum.exact
    assert run.play(reads, horizon)[1] == pytest.approx(searched, abs=1e-9)
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(run.frontier), type=Frontier) == run.frontier
    cost, slope, bend = run.optimum.trend(run.frontier, horizon)
    later = min(bend, horizon + 100)
    assert run.optimum.cost(run.frontier, later) == pytest.approx(cost + slope * (later - horizon), abs=1e-6)


@given(data=st.data(), size=SIZES, pins=PINS)
def test_the_lower_bound_is_below_the_optimum(data, size, pins):
    terms = Terms(data.draw(price_lists(uniform=False)), "s0", keep_origin=pins)
    reads, horizon = draw_reads(data, terms.prices.sites)
    exact = Run(terms, size).play(reads, horizon)[1]
    with patch("offline_audit.optimum.MAX_SITES", 0):
        assert Run(terms, size).play(reads, horizon)[1] <= exact + 1e-9


@pytest.mark.parametrize(("count", "exact"), [(6, True), (7, False)])
def test_many_sites_with_uneven_prices_are_labelled(count, exact):
    storage = {f"s{index}": 1 for index in range(count)}
    assert Optimum(Terms(Prices(storage, 5, routes={"s0": {"s1": 1}}), "s0")).exact is exact
    assert Optimum(Terms(Prices(storage, 5, put_fees={"s0": 1}), "s0")).exact


def test_the_optimum_relays_through_a_third_site():
    assert Run(Terms(RELAY, "a")).play([(1, "b")], 1) == (101, 4)


@given(data=st.data(), size=SIZES, pins=PINS, uniform=st.booleans())
def test_every_policy_pays_the_cheapest_source_and_no_less_than_the_optimum(data, size, pins, uniform):
    prices = data.draw(price_lists(uniform))
    reads, horizon = draw_reads(data, prices.sites, most=20)
    for name in NAMES:
        run = Run(Terms(prices, "s0", name, keep_origin=pins, fixed_lifetime_seconds=5), size)
        cost, optimum = run.play(reads, horizon)
        assert cost >= optimum - 1e-6
        if (bound := run.placer.policy.bound()) is not None:
            assert cost <= bound * optimum + run.placer.policy.allowance("s0", size) + 1e-6, name
        holders, paid = set(), 0
        for step in run.decisions:
            if step.command == "transfer":
                ways = [prices.copy_cost, prices.transfer_cost]
                ways = [prices.read_cost] if step.reason == "remote_read" else ways
                assert step.source in holders
                assert any(
                    step.cost == way(step.source, step.site, size)
                    and step.cost == min(way(source, step.site, size) for source in holders)
                    for way in ways
                )
                paid += step.cost
            else:
                holders ^= {step.site}
        assert paid == pytest.approx(run.ledger.transfer)


@pytest.mark.parametrize("name", NAMES)
def test_no_bound_without_one_transfer_price(name):
    assert make_policy(Terms(RELAY, "a", name)).bound() is None
    assert make_policy(Terms(RELAY, "a", name, keep_origin=("",))).bound() is None


def test_zuo_keeps_a_source_that_is_free_to_leave_and_dear_to_return_to():
    prices = Prices({"r2": 1, "aws": 2}, 10, routes={"r2": {"aws": 0}})
    run = Run(Terms(prices, "r2"))
    assert run.play([(100, "aws"), (200, "aws")], 300) == (300, 300)


def test_the_most_specific_price_wins(tmp_path):
    us = "transfer_out = 5\ntransfer_to = { jp = 0 }\nget_fee = 0"
    cost = terms_from(tmp_path, prices="get_fee = 0.5\nput_fee = 0.25", us=us).prices.transfer_cost
    assert [cost("us", "eu", 10), cost("us", "jp", 10), cost("eu", "us", 10)] == [50.25, 0.25, 20.75]


def test_a_route_at_the_shared_price_keeps_the_bound(tmp_path):
    assert make_policy(terms_from(tmp_path, us="transfer_out = 2")).bound() == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"us": "transfer_to = { mars = 1 }"}, "sites.us.transfer_to: 'mars' is not one of the other sites"),
        ({"us": "transfer_to = { us = 1 }"}, "'us' is not one of the other sites"),
        ({"us": "transfer_to = { eu = -1 }"}, "sites.us.transfer_to.eu: .* greater than or equal to 0"),
        ({"prices": "get_fee = nan"}, "prices.get_fee"),
        ({"top": 'keep_origin = "raw/"'}, "keep_origin: must be true, false or a list"),
        ({"top": 'keep_origin = [""]'}, "keep_origin: must be true, false or a list"),
        ({"top": 'policy = "lru"'}, "unknown policy 'lru'; choose from zuo"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, message):
    with pytest.raises(UsageError, match=message):
        terms_from(tmp_path, **keys)


def test_keep_origin_in_the_config(tmp_path):
    assert not terms_from(tmp_path).pins("a")
    assert terms_from(tmp_path, environment={"DYNREP_KEEP_ORIGIN": "true"}).pins("a")
    by_prefix = terms_from(tmp_path, top='keep_origin = ["raw/", "db"]')
    assert [by_prefix.pins(name) for name in ("raw/1", "db", "x/raw/")] == [True, True, False]


@pytest.mark.parametrize("name", ["aws-regions", "multi-cloud", "cloud-and-edge"])
def test_examples_load_run_and_can_be_stored(name):
    terms = load_config(EXAMPLES / f"{name}.toml", {}).terms()
    run = Run(terms, 2**30)
    cost, optimum = run.play([(day * 86400, site) for day, site in enumerate(terms.prices.sites * 3)], 1e7)
    assert run.optimum.exact
    assert 0 < optimum <= cost
    assert msgspec.json.decode(msgspec.json.encode(terms), type=Terms) == terms
