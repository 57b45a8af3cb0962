"""The page of `replay --report`."""

import json
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from controller.replay.replaying import replay
from controller.replay.sorting import Sorter
from controller.replay.summary import Replayed, as_text
from controller.sources.files.tally import Tally
from offline_audit.report.objects import MAX_TIMELINE_TRANSFERS, history_of, most_expensive_objects
from offline_audit.report.page import render_page
from policies.events import Decision, Event
from policies.prices import Prices
from policies.registry import BASELINES
from policies.terms import Terms
from tests.replay.workload import RATES, TRANSFER, mixed_events, replay_json

TERMS = Terms(Prices(RATES, TRANSFER), "us")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs

    def handle_data(self, data):
        self.texts.append(data)


def replayed(events, terms=TERMS, policy="zuo"):
    ordered, decisions = Sorter(Event, 10**9), Sorter(Decision, 10**9)
    ordered.extend(events)
    start, end = ordered.span()
    results = replay(
        terms, list(dict.fromkeys([policy, *BASELINES])), ordered, [(start + end) / 2, end], decisions
    )
    return start, results, ordered, decisions


def test_the_page_stands_alone_and_names_stay_text(dynrep, folder):
    name = '</title></svg><script src="//x.example">"&amp;[red]'
    extra = json.dumps({"time": mixed_events(1)[0].time, "object": name, "site": "eu", "size": 10**6})
    result = replay_json(dynrep, "t.csv", "-", "--report", "r.html", input=extra)
    page = Page((folder / "r.html").read_text())

    assert page.texts.count(name) == 2  # the dearest object, and the timeline's
    assert page.tags.count("svg") == 3
    assert not {"script", "link", "img"} & set(page.tags)
    assert not {"src", "href"} & {key for key, _ in page.attributes}
    totals = {policy: costs["total"] for policy, costs in result["policies"].items()}
    saving = 1 - totals["zuo"] / min(totals[baseline] for baseline in BASELINES)
    first_share = next(text for text in page.texts if "%" in text and "{" not in text)
    assert first_share == f"{abs(saving):,.1%} {'less' if saving > 0 else 'more'}"
    assert {f"{total:,.0f}" for total in totals.values()} <= set(page.texts)
    assert " ".join(page.texts).strip().endswith(result["recommendation"]["text"])


@pytest.mark.parametrize("policy", ["zuo", "home"])
def test_the_objects_bills_add_up_to_the_ledger(policy):
    _, results, _, decisions = replayed(mixed_events(3000), policy=policy)
    costliest = most_expensive_objects(decisions, TERMS.prices, results[-1].horizon, 1000)
    bills = [bill.total for _, bill in costliest]
    assert bills == sorted(bills, reverse=True)
    assert sum(bills) == pytest.approx(results[-1].ledgers[policy].total)


def test_a_long_history_is_cut_short():
    events = [Event(1000.0 * n, "a", ["eu", "us"][n % 2], 1) for n in range(500)]
    _, results, ordered, decisions = replayed(events)
    history = history_of("a", ordered, decisions, results[-1].horizon)
    assert len(history.transfers) == MAX_TIMELINE_TRANSFERS == len(history.copies) - 1
    assert history.events == [event for event in events if event.time <= history.end]


@pytest.mark.parametrize(
    "events",
    [
        [Event(0.0, "a", "us", 0)],
        [Event(5.0, "a", "eu", 1), Event(5.0, "b", "us", 0, "delete")],
        [Event(0.0, "a", "eu", 1), Event(9e10, "b", "edge", 2**50)],
    ],
)
def test_odd_traces_give_a_page_with_no_broken_number(events):
    page = Page(render_page(TERMS, *replayed(events), events[-1].object))
    assert page.tags.count("svg") == 3
    assert not [value for _, value in page.attributes if "nan" in value or "inf" in value]


def test_a_lower_bound_is_labelled_and_no_bound_is_claimed():
    rates = RATES | {f"s{number}": 3 for number in range(20)}
    terms = replace(TERMS, prices=Prices(rates, TRANSFER, routes={"us": {"eu": 5}}))
    start, results, events, decisions = replayed(mixed_events(200), terms)
    for text in (
        render_page(terms, start, results, events, decisions),
        as_text(Replayed(results[-1], terms, start, Tally())),
    ):
        assert "lower bound" in text
        assert "No bound is proven" in text
