"""What a replay adds to the ledger's total, and what it claims, on traces worked by hand."""

from dataclasses import replace

import pytest

from controller.agent.stores import upload
from offline_audit import own_requests as own
from offline_audit.comparison import Comparison
from offline_audit.report.doubts import doubts_on
from offline_audit.report.notes import notes_on, zuo_bound
from policies.events import Event
from policies.prices import Prices
from policies.terms import DAY_SECONDS, Terms

PLAIN = Terms(Prices({"us": 1, "eu": 1, "edge": 1}, 10), "us")
GET = {"us": 0.001, "eu": 0.01, "edge": 0.1}
PUT = {"us": 0.002, "eu": 0.02, "edge": 0.2}
FEES = replace(PLAIN, prices=replace(PLAIN.prices, get_fees=GET, put_fees=PUT))


def replayed(terms, events, horizon, policies=("zuo", "home")):
    comparison = Comparison(terms, policies, own_requests=True)
    comparison.feed((event, event.time) for event in events)
    return comparison.result(horizon)


def fees(requests, site):
    return requests.gets * GET[site] + requests.puts * PUT[site]


@pytest.mark.parametrize("from_logs", [False, True])
def test_the_bill_has_each_store_request_once_at_its_sites_fee(from_logs):
    # Adopted at us and copied to eu. The copy at us expires, with eu vouching, and then eu's is deleted.
    events = [Event(0, "a", "us", 1, "write"), Event(5, "a", "eu", 1), Event(50, "a", "eu", 0, "delete")]
    result = replayed(replace(FEES, served_remotely=from_logs), events, 50)
    requests = (
        fees(own.ADOPTION, "us")
        + fees(own.SENDING, "us")
        + fees(own.RECEIVING, "eu")
        + fees(own.DROPPING, "us")
        + fees(own.VOUCHING, "eu")
        + fees(own.DROPPING, "eu")
        + fees(own.Requests(gets=2), "eu")  # a delete looks before it reads, and again before it deletes
    )
    zuo = result.ledgers["zuo"]
    assert zuo.transfer == pytest.approx(10 + PUT["eu"])
    assert result.spent("zuo") == pytest.approx(zuo.storage + (20 if from_logs else 10) + requests)
    assert result.spent("home") == 50 + 10
    assert result.saving("zuo", "home") == 1 - result.spent("zuo") / 60


@pytest.mark.parametrize(("parts", "puts"), [(1, 1), (3, 5), (30_000, upload.MAX_PARTS + 2)])
def test_a_large_object_is_read_and_uploaded_in_parts(parts, puts):
    free_bytes = replace(FEES, prices=replace(FEES.prices, transfer=0))

    def own_requests(size):
        events = [Event(0, "a", "us", size, "write"), Event(0, "a", "eu", size)]
        return replayed(free_bytes, events, 0).own_requests["zuo"]

    more_reads = 2 * (parts - 1) * GET["us"]  # to adopt it, and to send it
    more_writes = (puts - 1) * PUT["eu"] + (3 if parts > 1 else 1) * GET["eu"]
    assert own_requests(parts * upload.PART_BYTES) == pytest.approx(
        own_requests(1) + more_reads + more_writes
    )


def test_only_dynrep_pays_for_the_trash_and_only_to_the_horizon():
    comparison = Comparison(PLAIN, ["zuo", "home"], trash_seconds=20)
    events = [Event(0, name, "us", size, "write") for name, size in (("a", 1), ("b", 100))]
    events += [Event(time, name, "us", 0, "delete") for time, name in ((5, "a"), (6, "a"), (45, "b"))]
    comparison.feed((event, event.time) for event in events)
    result = comparison.result(50)
    assert result.spent("home") == 5 + 4500
    assert result.spent("zuo") == result.spent("home") + 20 + 500


@pytest.mark.parametrize(
    ("days", "horizon", "is_doubted"),
    [([0, 999, 1000], 1000, True), ([0, 1], 1000, True), ([0, 500, 1000], 1000, False), ([0, 20], 20, False)],
)
def test_a_trace_that_is_nearly_all_silence_is_doubted(days, horizon, is_doubted):
    events = [Event(day * DAY_SECONDS, "a", "eu", 1) for day in days]
    result = replayed(PLAIN, events, horizon * DAY_SECONDS)
    assert bool(doubts_on(result, 0, [])) == is_doubted
    assert any("--since" in note for note in notes_on(result, PLAIN, 0)) == is_doubted


def test_one_site_for_everything_pays_for_each_move_and_each_remote_read():
    events = [Event(0, "a", "eu", 4), Event(1, "a", "edge", 4, sent=1), Event(5, "a", "us", 2, "write")]
    result = replayed(FEES, events, 8)
    assert result.one_site_bills["us"] == pytest.approx(result.spent("home"))
    moves = 10 * (4 + 2) + 2 * (GET["us"] + PUT["eu"])
    assert result.one_site_bills["eu"] == pytest.approx(4 * 5 + 2 * 3 + moves + 10 * 1)


def test_idle_storage_begins_30_days_after_each_use():
    size = 2**20
    daily = replace(PLAIN, prices=Prices({"us": 1, "eu": 2}, 1, size, DAY_SECONDS))
    events = [
        Event(0, "big", "eu", size, "write"),
        Event(0, "small", "us", size // 2),
        Event(40 * DAY_SECONDS, "big", "us", size),
        Event(50 * DAY_SECONDS, "small", "us", 0, "delete"),
    ]
    idle = replayed(daily, events, 140 * DAY_SECONDS).idle
    assert idle.storage == pytest.approx(2 * (10 + 70) + 0.5 * 20)
    assert idle.tiering_saves == pytest.approx(2 * (70 * (1 - 0.0125 / 0.023) + 10 * (1 - 0.004 / 0.023)))


# Only us is every site's cheapest source.
UNEVEN = replace(PLAIN, prices=replace(PLAIN.prices, routes={"us": {"eu": 5, "edge": 5}}))
PINNED = replace(UNEVEN, keep_origin=("",))
WHOLE = [Event(0, "a", "eu", 8), Event(1, "a", "edge", 8, sent=8)]


@pytest.mark.parametrize(
    ("terms", "events", "bound", "words"),
    [
        (PLAIN, WHOLE, 2, "never to exceed 2 times"),
        (PLAIN, [*WHOLE, Event(2, "a", "us", 8, sent=1)], None, "only part of an object"),
        (PLAIN, [Event(0, "a", "eu", 8, sent=1)], None, "only part of an object"),
        (FEES, WHOLE, None, "requests have fees"),
        (UNEVEN, WHOLE, None, "prices differ"),
        (PINNED, WHOLE, 2, "never to exceed 2 times"),
        (PINNED, [*WHOLE, Event(2, "b", "eu", 8, "write")], None, "prices differ"),
        (PINNED, [*WHOLE, Event(2, "b", "us", 8, served_by="eu")], None, "prices differ"),
    ],
)
def test_a_bound_is_shown_only_where_its_proof_holds(terms, events, bound, words):
    result = replayed(terms, events, 3)
    assert zuo_bound(terms, result) == bound
    assert words in notes_on(result, terms, 0)[-1]


def test_the_break_even_time_is_that_of_the_route_in_use():
    # Fetching from the hub is free, but nothing is stored there.
    prices = Prices({"us": 2, "eu": 2, "hub": 1}, 20, routes={"hub": {"us": 0, "eu": 0}})
    terms = Terms(prices, "us")
    short, long = (notes_on(replayed(terms, [Event(0, "a", "eu", 1)], end), terms, 0) for end in (9, 11))
    assert "a copy at eu takes 10 seconds to cost as much as a transfer from us" in short[0]
    assert long == short[1:]
