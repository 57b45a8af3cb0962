"""Hits that `frugal` only tallies: they earn, count and survive restarts as other reads do."""

from dataclasses import replace
from functools import partial
from random import Random

import pytest

from policies.events import Event
from tests.policies.bills import Bill
from tests.policies.downloads import DAY, GIB
from tests.policies.ruled import with_random_rules
from tests.policies.test_frugal import CLOUD, REGIONS, WITH_HUB, copies_made, earner, run
from tests.policies.test_frugal_in_core import driver_of, messages, spent
from tests.policies.test_frugal_promise import check, note_added_copy


def busy_events(random, count=400):
    """Mostly whole reads of three objects, minutes apart, with a few silences, ranges and changes."""
    events = []
    time = 0.0
    for _ in range(count):
        time += random.choice([DAY, 60 * DAY]) if random.random() < 0.02 else random.choice([0, 60, 600])
        op = random.choices(["read", "write", "delete"], [200, 2, 1])[0]
        sent = GIB // 2 if op == "read" and random.random() < 0.05 else None
        events.append(Event(time, f"o{random.randrange(3)}", random.choice(REGIONS), GIB, op, sent=sent))
    return events


def tallies(copies):
    return sum(count for key, count in copies.memo.items() if key.startswith("q"))


@pytest.mark.parametrize("has_rules", [False, True])
def test_every_cent_is_accounted_for(has_rules):
    tallied = 0
    for seed in range(8):
        random = Random(seed)
        terms = replace(random.choice([CLOUD, WITH_HUB]), keep_origin=random.choice([(), ("o1",)]))
        if has_rules:
            terms = with_random_rules(random, terms)
        made_at_birth = []
        frugal = Bill(terms, "frugal")
        home = Bill(terms, "home", partial(note_added_copy, made_at_birth))
        check(frugal, home, busy_events(random), made_at_birth=made_at_birth)
        tallied += sum(tallies(copies) for _, copies in frugal.live())
    assert tallied


@pytest.mark.parametrize("seed", range(3))
def test_a_restart_within_a_burst_changes_nothing(seed):
    random = Random(seed)
    terms = replace(WITH_HUB, policy="frugal")
    events = busy_events(random)
    driver = driver_of(terms, [messages(events)], cache_objects=1, window_seconds=DAY)
    for _ in range(40):
        driver.step(random.randrange(1, 15))
        driver.restart()
    (progress,) = driver.finish()

    replayed = Bill(terms, "frugal").feed(events)
    assert spent(progress) == pytest.approx(replayed.at(progress.clock), rel=1e-9)
    assert driver.core.partitions[0].placer.policy.save() == replayed.placer.policy.save()


def test_tallied_hits_are_counted_at_the_next_read_after_their_burst():
    bill, _ = run(CLOUD, earner())
    copies = bill.copies["busy"]
    assert tallies(copies) > 10
    bill.feed([Event(2 * DAY, "busy", "eu", GIB)])
    assert tallies(copies) == 0
    # The counts fade over 16 break-even times, which is more than a year.
    assert copies.memo["reads"] == pytest.approx(401, rel=0.01)
    assert copies.memo["n1"] == pytest.approx(401, rel=0.01)


def test_a_copy_does_not_expire_while_its_site_keeps_reading():
    _, decisions = run(CLOUD, [Event(time, "busy", "eu", GIB) for time in range(0, 200 * DAY, 3600)])
    assert len(copies_made(decisions, "busy")) == 1
