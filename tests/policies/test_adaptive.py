from collections import defaultdict
from random import Random

import msgspec
import pytest

from offline_audit.comparison import Comparison
from offline_audit.paper import RATE_SETS
from policies.copies import Copies, PolicyError
from policies.events import Event
from policies.ledger import Ledger
from policies.placer import Placer
from policies.prices import Prices
from policies.registry import make_policy
from policies.terms import Terms
from tests.policies.shapes import HOUR, SHAPES, SITES, generate

TERMS = Terms(Prices(dict(zip(SITES, RATE_SETS[2], strict=True)), 6 * HOUR, 2**30), "s0", "adaptive")
PAIR = Terms(Prices({"home": 1, "far": 2}, 200), "home", "adaptive")


def mixed_events():
    events = [
        msgspec.structs.replace(event, object=f"{shape}/{event.object}")
        for shape in ("spread", "bursts", "fading")
        for event in generate(shape, 8)
    ]
    return sorted(events, key=lambda event: event.time)


def decide(events, horizon, restart_every=0):
    """Each object's decisions before `horizon`. A restart also fires all expiries, in a shuffled order."""
    decisions, objects, random = defaultdict(list), {}, Random(1)

    def start():
        return Placer(TERMS, ledger, lambda step: step.time < horizon and decisions[step.object].append(step))

    def expire(now):
        for name in random.sample(sorted(objects), len(objects)):
            if objects[name] is not None:
                placer.expire(name, objects[name], now)

    ledger = Ledger()
    placer = start()
    for number, event in enumerate(events):
        if restart_every and number % restart_every == 0:
            expire(event.time)
            saved, placer = placer.policy.save(), start()
            placer.policy.restore(saved)
            objects = msgspec.msgpack.decode(msgspec.msgpack.encode(objects), type=dict[str, Copies | None])
        copies = objects.get(event.object)
        verdict = "first_read" if copies is None and event.op == "read" else event.op
        objects[event.object] = placer.apply(copies, verdict, event, event.time)
    expire(horizon)
    return decisions


def test_cutting_a_trace_short_changes_no_earlier_decision():
    events = mixed_events()
    cut = len(events) // 2
    assert decide(events[:cut], events[cut].time) == decide(events, events[cut].time) != {}


def test_restarts_and_the_order_of_expiries_change_no_decision():
    events = mixed_events()
    assert decide(events, events[-1].time, restart_every=7) == decide(events, events[-1].time)


def test_what_is_learnt_has_a_bounded_size():
    placer, objects, random, now = Placer(TERMS, Ledger()), {}, Random(0), 0
    for _ in range(20_000):
        now += random.expovariate(1 / 60)
        event = Event(now, f"o{int(random.paretovariate(0.3))}", SITES[int(random.expovariate(0.5)) % 10], 1)
        copies = objects.get(event.object)
        objects[event.object] = placer.apply(copies, "read" if copies else "first_read", event, now)
    assert len(objects) > 2000
    assert 10_000 < len(placer.policy.save()) < 48_000
    assert max(len(copies.memo) for copies in objects.values()) <= 9 + 3 * len(SITES)


def test_it_follows_a_change_of_workload():
    placer, now = Placer(PAIR, Ledger()), 0

    def kept_share(objects, reread):
        """Of new objects that `far` reads once, or again after half a break-even time."""
        nonlocal now
        kept = 0
        for _ in range(objects):
            now += 100
            copies = placer.apply(None, "first_read", Event(now, "a", "far", 1), now)
            kept += copies.until.get("far", 0) >= now + 50
            if reread:
                placer.apply(copies, "read", Event(now + 50, "a", "far", 1), now + 50)
        return kept / objects

    for reread in (True, False, True):
        kept_share(1500, reread)
        assert kept_share(100, reread) == reread


@pytest.mark.parametrize("shape", SHAPES)
def test_it_beats_zuo_on_workloads_of_many_shapes(shape):
    events = generate(shape, 40, seed=7)
    comparison = Comparison(TERMS, ["adaptive", "zuo"])
    comparison.feed((event, event.time) for event in events)
    result = comparison.result(events[-1].time)
    assert result.ratio("adaptive") < result.ratio("zuo")


def test_it_settles_at_the_source_that_is_cheap_to_leave():
    prices = Prices({"cheap": 1, "r2": 1.1, "a": 3, "b": 3}, 100, routes={"r2": {"cheap": 0, "a": 0, "b": 0}})
    comparison = Comparison(Terms(prices, "cheap"), ["adaptive", "simple"])
    comparison.feed((Event(50 * step, "x", ("a", "b", "r2")[step % 3], 1), 50 * step) for step in range(300))
    result = comparison.result(15_000)
    assert result.ratio("adaptive") < 1.1 < 3 < result.ratio("simple")


@pytest.mark.parametrize(
    ("saved", "message"),
    [(msgspec.msgpack.encode({"format": 2, "ends": "?"}), "newer dynrep"), (b"\xc1", "cannot be read")],
)
def test_unreadable_learning_is_refused(saved, message):
    with pytest.raises(PolicyError, match=message):
        make_policy(TERMS).restore(saved)


def test_learning_under_other_prices_is_set_aside():
    placer, policy = Placer(PAIR, Ledger()), make_policy(TERMS)
    placer.apply(None, "first_read", Event(1, "a", "far", 1), 1)
    policy.restore(placer.policy.save())
    policy.restore(b"")
    assert policy.save() == make_policy(TERMS).save()
