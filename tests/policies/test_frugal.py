"""What `frugal` buys and what it leaves, at cloud list prices."""

from dataclasses import replace
from math import inf
from random import Random

import pytest

from policies.events import Event
from policies.prices import Prices
from policies.terms import Terms
from tests.policies.bills import Bill, cost_of
from tests.policies.downloads import DAY, GIB, MIB, RANGED_SHAPES, download, generate_ranged
from tests.policies.test_frugal_promise import check

MONTH = 730 * 3600
REGIONS = ["us", "eu", "jp"]


def list_prices(storage, transfer, routes=None):
    get_fees = dict.fromkeys(storage, 4e-7)
    put_fees = dict.fromkeys(storage, 5e-6)
    return Prices(storage, transfer, GIB, MONTH, routes or {}, get_fees, put_fees)


CLOUD = Terms(list_prices(dict.fromkeys(REGIONS, 0.023), 0.02), "us")
FREE_TO_LEAVE = {"hub": dict.fromkeys(REGIONS, 0.0)}
WITH_HUB = Terms(list_prices(dict.fromkeys(REGIONS, 0.023) | {"hub": 0.015}, 0.09, FREE_TO_LEAVE), "us")


def run(terms, events):
    decisions = []
    bill = Bill(terms, "frugal", decisions.append).feed(sorted(events, key=lambda event: event.time))
    return bill, decisions


def copies_made(decisions, name):
    return [
        step for step in decisions if step.object == name and step.source and step.reason != "remote_read"
    ]


def earner(until=DAY):
    """A busy object, whose savings give the partition a balance that would pay for any copy below."""
    return [Event(time, "busy", "eu", GIB) for time in range(0, until, until // 400)]


def test_nothing_is_bought_for_objects_that_nobody_reads():
    events = [Event(day * DAY, f"o{day}", "us", GIB, "write") for day in range(100)]
    assert cost_of(CLOUD, "frugal", events) == cost_of(CLOUD, "home", events)


def test_a_busy_object_is_copied_once_its_reads_have_earned_the_fee():
    bill, decisions = run(CLOUD, earner())
    assert bill.at(DAY) < 0.02 * cost_of(CLOUD, "home", earner())
    assert {step.site for step in copies_made(decisions, "busy")} == {"eu"}


@pytest.mark.parametrize("served_remotely", [False, True])
def test_the_first_copy_is_not_bought_with_the_money_for_its_rent(served_remotely):
    prices = Prices({"us": 1, "eu": 1}, 1000, put_fees={"eu": 500})
    terms = Terms(prices, "us", served_remotely=served_remotely, keep_origin=("",))
    _, decisions = run(terms, [Event(time, "busy", "eu", 1) for time in range(1000)])
    assert len(copies_made(decisions, "busy")) == 1


def test_a_few_small_ranges_buy_no_copy_of_a_large_object():
    ranges = [Event(DAY + hour * 3600, "large", "jp", 10 * GIB, sent=4 * MIB) for hour in range(200)]
    bill, decisions = run(CLOUD, earner() + ranges)
    assert bill.placer.policy.headroom(ranges[-1].time) > 10 * CLOUD.prices.copy_cost("us", "jp", 10 * GIB)
    assert copies_made(decisions, "large") == []


def test_ranges_buy_a_copy_once_they_add_up():
    size = 10 * GIB
    ranges = [Event(DAY + hour * 3600, "large", "jp", size, sent=size // 40) for hour in range(400)]
    _, decisions = run(CLOUD, earner() + ranges)
    (copy,) = copies_made(decisions, "large")
    objects_read = sum(read.sent for read in ranges if read.time <= copy.time) / size
    assert copy.site == "jp"
    assert 0.5 <= objects_read <= 4


def test_a_split_download_counts_as_one_read():
    starts = [DAY, 3 * DAY, 9 * DAY]
    parts = [part for start in starts for part in download(start, "film", "jp", 200 * MIB)]
    whole = [Event(start, "film", "jp", 200 * MIB) for start in starts]
    counted = [run(CLOUD, earner() + reads)[0].copies["film"].memo["reads"] for reads in (parts, whole)]
    assert len(parts) == 75
    assert counted[0] == pytest.approx(counted[1], rel=1e-3)


def test_objects_that_are_downloaded_once_in_parts_are_not_taken_for_popular():
    events = earner()
    for number in range(60):
        events.append(Event(0, f"o{number}", "us", 200 * MIB, "write"))
        events += download((30 + 3 * number) * DAY, f"o{number}", "jp", 200 * MIB)
    _, decisions = run(CLOUD, events)
    assert [number for number in range(20, 60) if copies_made(decisions, f"o{number}")] == []


@pytest.mark.parametrize("shape", RANGED_SHAPES)
def test_generated_ranges_cost_less_than_keeping_every_copy(shape):
    events = generate_ranged(shape, REGIONS, 30, seed=1)
    costs = {name: cost_of(CLOUD, name, events) for name in ("frugal", "home", "forever")}
    assert costs["frugal"] <= 1.01 * costs["home"]
    assert costs["frugal"] < costs["forever"]


def shared_reads():
    """One object, read in turn from two other providers."""
    return [Event(hour * 3600, "shared", REGIONS[1 + hour % 2], GIB) for hour in range(600)]


def test_a_site_that_is_free_to_leave_takes_the_place_of_home():
    bill, _ = run(WITH_HUB, shared_reads())
    assert bill.copies["shared"].until == {"hub": inf}
    assert bill.at(600 * 3600) < 0.02 * cost_of(WITH_HUB, "home", shared_reads())


def test_a_site_that_goes_on_reading_keeps_its_copy_when_the_anchor_leaves():
    routes = {"us": {"eu": 0.14, "jp": 0.14}}
    terms = Terms(list_prices({"us": 0.04, "eu": 0.02, "jp": 0.1}, 0.02, routes), "us")
    reads = [Event(DAY + hour * 3600, "shared", ["us", "us", "eu"][hour % 3], GIB) for hour in range(90)]
    bill, decisions = run(terms, earner() + reads)
    assert bill.copies["shared"].until["eu"] == inf
    assert [step.site for step in copies_made(decisions, "shared")] == ["eu"]


@pytest.mark.parametrize("keep_origin", [("",), ("sha",)])
def test_keep_origin_holds_the_first_copy_and_still_uses_the_hub(keep_origin):
    bill, decisions = run(replace(WITH_HUB, keep_origin=keep_origin), shared_reads())
    assert [step for step in decisions if step.command == "drop" and step.site == "us"] == []
    assert bill.copies["shared"].until["us"] == inf
    assert "hub" in bill.copies["shared"].until


def after_the_flip(flip, name, start):
    size = 100 * GIB
    read = Event(start, name, "eu", size)
    followers = {
        "read_once": [],
        "overwritten": [Event(start + 60, name, "us", size, "write")],
        "deleted": [Event(start + 60, name, "us", 0, "delete")],
        "read_at_home": [Event(start + minute * 60, name, "us", size) for minute in range(1, 9)],
    }
    if flip == "download_abandoned":
        return [Event(start, name, "eu", size, sent=8 * MIB)]
    return [read, *followers[flip]]


@pytest.mark.parametrize("served_remotely", [False, True])
@pytest.mark.parametrize("terms", [CLOUD, WITH_HUB], ids=["cloud", "hub"])
@pytest.mark.parametrize(
    "flip", ["read_once", "overwritten", "deleted", "read_at_home", "download_abandoned"]
)
def test_a_lesson_that_turns_wrong_cannot_break_the_promise(flip, terms, served_remotely):
    """For 8 days each new object is downloaded often. Then far larger ones come, and are not."""
    lesson = []
    for day in range(12, 20):
        for number in range(40):
            lesson += download(day * DAY + number * 1800, f"o{day}", "eu", 16 * MIB)
    flipped = [event for day in range(20, 40) for event in after_the_flip(flip, f"o{day}", day * DAY)]
    terms = replace(terms, served_remotely=served_remotely)
    frugal = Bill(terms, "frugal").feed(lesson)
    home = Bill(terms, "home").feed(lesson)
    assert frugal.at(20 * DAY) < 0.9 * home.at(20 * DAY)
    check(frugal, home, flipped)


def test_what_is_stored_does_not_grow_with_the_reads_or_the_objects():
    sizes = []
    for count in (1000, 4000):
        random = Random(0)
        events = [
            Event(
                number * 3600,
                f"o{int(count ** random.random())}",
                random.choice(REGIONS),
                GIB,
                sent=random.choice([None, int(GIB ** random.random())]),
            )
            for number in range(count)
        ]
        bill, _ = run(WITH_HUB, events)
        sizes.append(len(bill.placer.policy.save()))
        assert max(len(copies.memo) for _, copies in bill.live()) <= 11 * len(WITH_HUB.prices.sites) + 8
    assert sizes[1] < min(2 * sizes[0], 60_000)
