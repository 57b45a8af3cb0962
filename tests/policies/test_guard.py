"""Long inputs built to make `adaptive` as dear as possible. The guarantee is checked at every read."""

from copy import deepcopy
from math import inf
from random import Random

import pytest

from policies.adaptive.gaps import MAX_PERIODS
from policies.adaptive.policy import GUARDED
from policies.prices import Prices
from policies.terms import Terms
from tests.policies.worlds import Run

TRANSFER = 100
RATES = {"equal": [1, 1, 1], "double": [1, 2], "between": [1, 1.1, 2.5], "steep": [1, 3, 3.1, 20]}


def start(rates, pins=()):
    prices = Prices({f"s{index}": rate for index, rate in enumerate(rates)}, TRANSFER)
    return Run(Terms(prices, prices.sites[-1], "adaptive", keep_origin=pins))


def attack(run, next_read, reads):
    """Returns the largest excess over bound times optimum, and how many reads the guard took."""
    policy, now, worst, guarded = run.placer.policy, 0.0, -inf, 0
    for _ in range(reads):
        now, site = next_read(now)
        cost, optimum = run.play([(now, site)], now)
        worst = max(worst, cost - policy.bound() * optimum)
        guarded += run.copies.memo["anchor"] == GUARDED
        assert run.copies.memo["spent"] == pytest.approx(cost)
        assert run.copies.memo["least"] <= optimum * (1 + 1e-9)
    for idle in (0.1, 0.3, 1, 2, 4, 10, 1000):
        cost, optimum = run.play([], now + idle * TRANSFER)
        worst = max(worst, cost - policy.bound() * optimum)
    return worst, guarded


def allowance(run):
    assert run.placer.policy.allowance("s0", 1) == 10 * len(run.placer.prices.sites) * TRANSFER
    return run.placer.policy.allowance("s0", 1)


def just_after_each_drop(run, random):
    def next_read(now):
        site = random.choice(run.placer.prices.sites)
        until = run.copies.until.get(site, now)
        return (now if until == inf else max(now, until)) + 1e-3, site

    return next_read


def bursts_and_silences(run, random):
    return lambda now: (now + 10 ** random.uniform(-2, 3), random.choice(run.placer.prices.sites))


# Whatever the learner says, the guard must hold: these are the worst things that it could say.
ADVICE = {
    "learnt": None,
    "keep nothing": lambda context, period: (0.0, 0.0),
    "keep and follow every read": lambda context, period: (MAX_PERIODS * period, 1e9),
}


@pytest.mark.parametrize("pins", [(), ("",)], ids=["free", "pinned"])
@pytest.mark.parametrize("advice", ADVICE)
@pytest.mark.parametrize("adversary", [just_after_each_drop, bursts_and_silences])
@pytest.mark.parametrize("rates", RATES)
def test_the_guarantee_holds_whatever_is_learnt(rates, adversary, advice, pins):
    run = start(RATES[rates], pins)
    if ADVICE[advice]:
        run.placer.policy._gaps.plan = ADVICE[advice]
    assert attack(run, adversary(run, Random(0)), 1000)[0] <= allowance(run)


@pytest.mark.parametrize("guard", [True, False])
def test_training_on_other_objects_and_then_flipping(guard):
    """Decoys teach it that a read like the victim's is never repeated; the victim's always is."""
    run = start([1, 1], ("",))
    if not guard:
        admit = run.placer.policy._guard.admit
        run.placer.policy._guard.admit = lambda *read: admit(*read) or True

    def next_read(now):
        # Each decoy is a twin of the victim that gets the same read and then falls silent.
        now += 10
        for _ in range(20):
            twin = deepcopy(run.copies)
            twin.memo.pop("c0", None)
            run.placer.policy.on_read(twin, "s0", now)
        return now, "s0"

    worst, guarded = attack(run, next_read, 600)
    assert (worst <= allowance(run)) == (guarded > 0) == guard


def test_the_guard_lets_go_once_the_debt_is_repaid():
    run = start([1, 1], ("",))
    run.placer.policy._gaps.plan = ADVICE["keep nothing"]
    run.play([(time, "s0") for time in range(20)], 20)
    assert run.copies.memo["anchor"] == GUARDED
    run.play([(1000, "s1")], 1000)
    assert run.copies.memo["anchor"] != GUARDED


def test_a_workload_that_flips_as_soon_as_it_is_learnt():
    run, random, steps = start([1, 1.5, 2]), Random(0), iter(range(10**6))

    def next_read(now):
        return now + (3 if next(steps) // 1000 % 2 else 150) * random.random(), f"s{random.randrange(3)}"

    assert attack(run, next_read, 6000)[0] <= allowance(run)
