"""A replay under placement rules."""

import random
from dataclasses import replace

import pytest

from offline_audit.comparison import Comparison
from offline_audit.own_requests import VOUCHING, OwnRequests
from policies.events import Decision, Event
from policies.prices import Prices
from policies.registry import BASELINES
from policies.rules import Rule
from policies.terms import DAY_SECONDS, Terms
from tests.audit.search import random_prices, random_rule
from tests.replay.workload import CONFIG, replay_json

POLICIES = ["zuo", "wang", "simple", "adaptive", "frugal", *BASELINES]
SITES = ("us", "eu", "edge")
PRICES = Prices({"us": 1, "eu": 2, "edge": 5}, 60)
TWO_COPIES = Rule("", SITES, SITES, (), 2)
IN_EUROPE = Rule("eu/", SITES[1:], SITES[1:])
HOSTILE = "<script>\x1b[2J\n"


def replayed(terms, events, policies=("home",), horizon=None, **options):
    comparison = Comparison(terms, policies, **options)
    comparison.feed((event, event.time) for event in events)
    return comparison.result(events[-1].time if horizon is None else horizon)


def random_events(rng, sites, names, count):
    now, events = 0.0, []
    for _ in range(count):
        now += rng.choice([0, 0.5, 2, rng.uniform(0, 30)])
        op = rng.choices(["read", "write", "delete"], [16, 3, 1])[0]
        sent = rng.choice([None, None, 3]) if op == "read" else None
        size = rng.choice([0, 10, 100])
        events.append(Event(now, rng.choice(names), rng.choice(sites), size, op, sent=sent))
    return events


@pytest.mark.parametrize("seed", range(4))
def test_no_policy_and_no_move_by_hand_comes_out_below_the_optimum(seed):
    rng = random.Random(seed)
    for _ in range(30):
        prices = random_prices(rng, rng.choice([2, 3, 4, 8]), by_source=rng.random() < 0.7)
        rule = random_rule(rng, prices.sites)
        keep_origin = rng.choice([(), (), ("",)])
        terms = Terms(prices, rng.choice(prices.sites), keep_origin=keep_origin, rules=(rule,))
        events = random_events(rng, prices.sites, ["x"], rng.choice([1, 3, 20]))
        result = replayed(terms, events, POLICIES, events[-1].time + rng.choice([0, 100]))
        bills = {name: ledger.total for name, ledger in result.ledgers.items()}
        if not keep_origin:
            bills |= result.one_site_bills
        for name, bill in bills.items():
            assert bill >= result.optimum - 1e-6, (name, terms, events)


def test_a_rule_costs_what_its_objects_save_when_it_is_taken_out():
    nested = Rule("eu/pinned/", SITES[1:], SITES[1:], ("edge",))
    terms = Terms(PRICES, "us", rules=(nested, IN_EUROPE, TWO_COPIES))
    events = random_events(random.Random(1), SITES, ["a", "b", "eu/a", "eu/b", "eu/c", "eu/pinned/a"], 400)
    result = replayed(terms, events, ["zuo"])
    assert [(cost.rule, cost.fallback, cost.objects) for cost in result.rule_costs] == [
        (TWO_COPIES, None, 2),
        (IN_EUROPE, TWO_COPIES, 3),
        (nested, IN_EUROPE, 1),
    ]
    assert sum(cost.bill for cost in result.rule_costs) == pytest.approx(result.spent("zuo"))
    for cost in result.rule_costs:
        others = tuple(rule for rule in terms.rules if rule != cost.rule)
        saved = result.spent("zuo") - replayed(replace(terms, rules=others), events, ["zuo"]).spent("zuo")
        assert cost.bill - cost.bill_without == pytest.approx(saved)
        assert abs(saved) > 1


def test_a_rule_for_all_objects_costs_the_difference_between_two_replays():
    terms = Terms(replace(PRICES, put_fees={"eu": 7}), "us", served_remotely=True, rules=(TWO_COPIES,))
    events = random_events(random.Random(2), SITES, ["a", "b"], 100)
    result = replayed(terms, events, ["frugal"], own_requests=True)
    without = replayed(replace(terms, rules=()), events, ["frugal"], own_requests=True)
    (cost,) = result.rule_costs
    assert (cost.bill, cost.bill_without) == pytest.approx((result.spent("frugal"), without.spent("frugal")))


def test_a_write_that_a_second_holder_repeats_costs_nothing_and_is_no_warning():
    terms = Terms(PRICES, "us", rules=(TWO_COPIES,))
    events = [Event(0, "a", "us", 1, "write", "v1"), Event(0, "a", "us", 1, "write", "v1", held_at="eu")]
    result = replayed(terms, events, horizon=10)
    assert (result.spent("home"), result.optimum, result.writes) == (90, 90, 1)
    assert not result.unused


def test_a_move_by_hand_keeps_the_copies_that_the_rules_need():
    terms = Terms(PRICES, "us", rules=(IN_EUROPE, TWO_COPIES))
    events = [Event(0, "a", "eu", 1, "write"), Event(0, "eu/a", "eu", 1, "write"), Event(10, "eu/a", "us", 1)]
    # "a" gets a second copy at us. "eu/a" may not go there, so us reads it remotely.
    assert replayed(terms, events).one_site_bills["us"] == (60 + 3 * 10) + (2 * 10 + 60)


def test_idle_storage_and_the_trash_are_priced_where_the_rules_keep_them():
    terms = Terms(PRICES, "us", rules=(IN_EUROPE, TWO_COPIES))
    idle = replayed(terms, [Event(0, "a", "us", 1, "write")], horizon=31 * DAY_SECONDS).idle
    assert idle.storage == (1 + 2) * DAY_SECONDS
    events = [Event(0, "eu/a", "eu", 1, "write"), Event(1, "eu/a", "us", 0, "delete")]
    assert replayed(terms, events, horizon=100, trash_seconds=10).trash == 2 * 10


def test_a_drop_pays_for_as_many_witnesses_as_the_rule_needs():
    def fees(rules):
        own = OwnRequests(Terms(replace(PRICES, get_fees=dict.fromkeys(SITES, 1)), "us", rules=rules))
        for site in SITES:
            own.add(Decision(0, "create", "a", site, "miss", 1))
        own.add(Decision(1, "drop", "a", "edge", "expired", 1))
        return own.fees

    assert fees((TWO_COPIES,)) - fees(()) == VOUCHING.gets


def test_the_optimum_is_called_exact_if_it_is_for_every_object_of_the_trace():
    prices = random_prices(random.Random(5), 8, by_source=True)
    terms = Terms(prices, "s0", rules=(Rule("eu/", prices.sites[:2], prices.sites[:2]),))
    assert replayed(terms, [Event(0, "eu/a", "s5", 1)]).exact
    assert not replayed(terms, [Event(0, "eu/a", "s5", 1), Event(0, "a", "s5", 1)]).exact


def test_each_output_shows_what_the_rules_cost_and_no_bound(dynrep, folder):
    rules = '[[rules]]\nprefix = "o1"\nsites = ["eu", "edge"]\n[[rules]]\nprefix = "<script>\\u001b[2J\\n"\n'
    (folder / "c.toml").write_text(f"min_copies = 2\n{CONFIG}{rules}")
    found = replay_json(dynrep, "t.csv")
    assert found["bound"] is None
    assert [(rule["prefix"], rule["objects"], rule["fallback_prefix"]) for rule in found["rules"]] == [
        ("", 18, None),
        (HOSTILE, 0, ""),
        ("o1", 11, ""),
    ]
    assert sum(rule["bill"] for rule in found["rules"]) == pytest.approx(found["policies"]["zuo"]["total"])
    assert all(rule["bill"] > rule["bill_without"] for rule in found["rules"] if rule["objects"])

    text = dynrep.run("replay", "t.csv", "-c", "c.toml", "--report", "r.html").stdout
    page = (folder / "r.html").read_text()
    for output in text, page:
        assert "What each rule costs, under zuo" in output
        assert "2 copies; only at eu, edge" in output
        assert f"{found['rules'][2]['bill_without']:,.0f}" in output
        assert "because the config has placement rules" in output
        assert "\x1b" not in output
    assert "<script" not in page
    assert "&lt;script&gt;" in page
