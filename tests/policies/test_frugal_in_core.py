"""`frugal` in the real core and catalog: restarts, rebalances, changed prices and `explain`."""

import json
from dataclasses import replace
from random import Random

import msgspec
import pytest

from controller.admin.explain import SENTENCES, explain, explain_text
from controller.catalog.catalog import Catalog, FencedError
from controller.catalog.sqlite import Sqlite
from controller.config.load import load_config
from controller.core.state import decode_record
from policies.events import Event
from policies.frugal.reasons import Choice
from policies.prices import Prices
from policies.terms import Terms
from tests.core.driver import Driver
from tests.core.test_ledger import keyed
from tests.policies.bills import Bill
from tests.policies.test_frugal_promise import (
    ROUNDING,
    random_events,
    random_prices,
    random_terms,
    rise_of_the_way_home,
)

SITES = ["a", "b", "c", "d"]
PARTITIONS = 2


def messages(events):
    return [
        {key: value for key, value in msgspec.structs.asdict(event).items() if value is not None}
        for event in events
    ]


def spent(progress):
    return progress.ledger.total + progress.ledger.second_transfer


def extend(topic, events):
    for partition, more in zip(topic, keyed(messages(events), len(topic)), strict=True):
        partition += more


def driver_of(terms, topic, **settings):
    return Driver(Catalog(Sqlite(None)), topic, terms=terms, **settings)


def assert_promise(frugal, home, terms, excused=0.0):
    ceiling = (1 + terms.max_overspend) * home + excused
    assert frugal <= ceiling + ROUNDING * (1 + ceiling)


@pytest.mark.parametrize("seed", range(6))
def test_restarts_and_rebalances_neither_lose_nor_repeat_money(seed):
    random = Random(seed)
    terms = random_terms(random, SITES)
    events = random_events(random, SITES, 300)
    topic = [[] for _ in range(PARTITIONS)]
    extend(topic, events)
    owner = driver_of(terms, topic, cache_objects=1, step_size=7)
    for _ in range(15):
        owner.step(random.randrange(1, 15))
        if random.random() < 0.5:
            owner.restart()
            continue
        former = owner
        owner = Driver(former.catalog, topic, terms=terms, cache_objects=1, step_size=7)
        with pytest.raises(FencedError):  # what the former owner earns and spends from here on is lost
            former.step(10)

    undisturbed = driver_of(terms, topic).finish()
    home = driver_of(replace(terms, policy="home"), topic).finish()
    for disturbed, expected, at_home in zip(owner.finish(), undisturbed, home, strict=True):
        assert spent(disturbed) == pytest.approx(spent(expected), rel=1e-9)
        assert_promise(spent(disturbed), spent(at_home), terms)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_costs_what_a_replay_does(seed):
    random = Random(seed)
    terms = random_terms(random, SITES)
    events = random_events(random, SITES, 300)
    (progress,) = driver_of(terms, [messages(events)]).finish()
    assert spent(progress) == pytest.approx(Bill(terms, "frugal").feed(events).at(progress.clock), rel=1e-9)


def live_copies(driver):
    rows = driver.catalog.objects([f"o{number}" for number in range(4)])
    records = [decode_record(stored) for _, _, stored in rows]
    return [record.copies for record in records if record.copies is not None]


@pytest.mark.parametrize("seed", range(6))
def test_changed_prices_excuse_no_more_than_a_more_expensive_way_home(seed):
    random = Random(seed)
    terms = random_terms(random, SITES)
    topic = [[] for _ in range(PARTITIONS)]
    frugal = driver_of(terms, topic)
    home = driver_of(replace(terms, policy="home"), topic)
    now = 0.0
    excused = 0.0
    for _ in range(4):
        events = random_events(random, SITES, 60, now)
        now = events[-1].time
        extend(topic, events)
        frugal_cost = sum(map(spent, frugal.finish()))
        home_cost = sum(map(spent, home.finish()))
        assert_promise(frugal_cost, home_cost, terms, excused)

        changed = replace(terms, prices=random_prices(random, SITES))
        excused += sum(rise_of_the_way_home(copies, terms, changed) for copies in live_copies(frugal))
        terms = changed
        frugal.restart(terms=terms, step_size=1, stop_at_end=False)
        frugal.step()
        frugal.step()  # the next restart comes in the middle of the change
        frugal.finish()
        home.finish(terms=replace(terms, policy="home"))


def test_explain_gives_each_decision_in_money(tmp_path):
    path = tmp_path / "dynrep.toml"
    path.write_text(
        'origin = "us"\n[prices]\ntransfer = 1\n[sites.us]\nstorage = 1\n'
        f"[catalog]\npath = {json.dumps(str(tmp_path / 'catalog.db'))}\n"
    )
    config = load_config(path, {})
    terms = Terms(Prices({"us": 1, "eu": 1}, 1000, put_fees={"eu": 500}), "us", "frugal", keep_origin=("",))
    events = [Event(0, "early", "eu", 1), Event(1, "early", "eu", 1)]
    events += [Event(time, "busy", "eu", 1) for time in range(2, 200)]
    events += [Event(200, "once", "eu", 0, "write")]
    catalog = Catalog(Sqlite(config.catalog.path))
    Driver(catalog, [messages(events)], terms=terms).finish()
    catalog.close()

    early = explain(config, "early")
    assert early["decisions"]["eu"]["choice"] == "unaffordable"
    assert early["decisions"]["eu"]["expected_saving"] > early["decisions"]["eu"]["price"] == 500
    assert "the savings so far do not cover its 500.00 and" in explain_text(early)

    busy = explain(config, "busy")
    decision = busy["decisions"]["eu"]
    assert decision["choice"] in ("copied", "renewed")
    assert decision["storage_to_expiry"] == pytest.approx(
        busy["copies"]["eu"]["expires_at"] - decision["time"]
    )
    assert "Its storage until it expires costs" in explain_text(busy)
    assert explain(config, "once")["decisions"] == {}


def test_every_choice_has_a_sentence():
    assert SENTENCES.keys() == set(Choice)
