"""The engine, with its bulk optimum, against the plain steps that the controller and the audit take."""

from dataclasses import replace

import msgspec
import pytest

from offline_audit import comparison
from offline_audit.comparison import Comparison
from offline_audit.optimum import Optimum
from offline_audit.stream import Stream
from policies.events import Event
from policies.ledger import Ledger
from policies.lifecycle import judge
from policies.placer import Placer
from policies.prices import Prices
from policies.terms import Terms
from tests.replay.workload import RATES, TRANSFER, mixed_events

PLAIN = Terms(Prices(RATES, TRANSFER), "eu", tombstone_seconds=100)
TERMS = {
    "one price": PLAIN,
    "free storage": replace(PLAIN, prices=Prices(RATES | {"edge": 0}, TRANSFER)),
    "free transfers": replace(PLAIN, prices=Prices(RATES, 0)),
    "one price by routes": replace(
        PLAIN, prices=Prices(RATES, 1, routes={a: {b: 90 for b in RATES if b != a} for a in RATES})
    ),
    "routes": replace(PLAIN, prices=Prices(RATES, TRANSFER, routes={"us": {"edge": 5}})),
    "fees": replace(PLAIN, prices=Prices(RATES, TRANSFER, get_fees=dict.fromkeys(RATES, 900))),
    "some pinned": replace(PLAIN, keep_origin=("o1",)),
}


def plain_costs(terms, timed_events, horizon):
    placer, optimum, states, least = Placer(terms, Ledger()), Optimum(terms), {}, 0
    for event, now in timed_events:
        life, copies, frontier = states.get(event.object, (None, None, None))
        verdict, life = judge(life, event, now, terms.tombstone_seconds)
        frontier, ended = optimum.apply(frontier, verdict, event, now)
        states[event.object] = life, placer.apply(copies, verdict, event, now), frontier
        least += ended
    for name, (_, copies, frontier) in states.items():
        if copies is not None:
            placer.expire(name, copies, horizon)
            least += optimum.cost(frontier, horizon)
    placer.ledger.accrue(terms.prices, horizon)
    return pytest.approx((placer.ledger.total, least), rel=1e-10)


def costs(result):
    return result.ledgers["zuo"].total, result.optimum


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("batch", [300, 100_000])
def test_every_prefix_equals_the_plain_steps(monkeypatch, name, batch):
    monkeypatch.setattr(comparison, "BATCH_EVENTS", batch)
    monkeypatch.setattr(comparison, "MAX_WAITING_READS", batch)
    events = mixed_events(4000, seed=batch)
    events[::3] = [
        msgspec.structs.replace(event, sent=event.size // 3, served_by="us") for event in events[::3]
    ]
    timed = [(event, event.time) for event in events]
    engine = Comparison(TERMS[name], ["wang", "zuo"])
    for stop in (2000, 4000):
        engine.feed(timed[stop - 2000 : stop])
        horizon = timed[stop - 1][1]
        assert costs(engine.result(horizon)) == plain_costs(TERMS[name], timed[:stop], horizon)


def test_most_reads_go_in_bulk(monkeypatch):
    plain_reads = []
    monkeypatch.setattr(Stream, "read", lambda _stream, _frontier, reads: plain_reads.extend(reads))
    engine, events = Comparison(PLAIN, ["zuo"]), mixed_events(4000)
    engine.feed((event, event.time) for event in events)
    engine.result(events[-1].time)
    assert 0 < len(plain_reads) < 1000


def test_order_matters_only_within_an_object():
    # Late events, applied at a clock that is ahead of them.
    timed = [(event, event.time // 50 * 50 + 50) for event in mixed_events(3000)]
    engine, horizon = Comparison(PLAIN, ["zuo"]), timed[-1][1] + 1000
    engine.feed(sorted(timed, key=lambda pair: pair[0].object))
    assert costs(engine.result(horizon)) == plain_costs(PLAIN, timed, horizon)


def test_it_counts_what_it_does_not_believe():
    events = [
        Event(0, "a", "us", 1),
        Event(1, "a", "us", 2),
        Event(2, "a", "us", 0, "delete"),
        Event(3, "a", "us", 1),
    ]
    engine = Comparison(PLAIN, ["zuo"])
    engine.feed((event, event.time) for event in events)
    result = engine.result(3)
    assert (result.events, result.objects, result.other_sizes) == (4, 1, 1)
    assert result.unused == {"read_after_delete": 1}


def test_a_saving_includes_second_transfers():
    engine = Comparison(replace(PLAIN, origin="us", served_remotely=True), ["zuo", "home"])
    engine.feed([(Event(0, "a", "eu", 1), 0)])
    result = engine.result(0)
    assert result.ratio("zuo") == result.ratio("home") == 1
    assert result.saving("zuo", "home") == -1
