"""Lays out the page: the saving first, then the costs, the details, the notes and the recommendation."""

from collections.abc import Iterable, Sequence
from importlib.resources import files

from offline_audit.comparison import Result
from offline_audit.report.advice import Recommendation, recommend
from offline_audit.report.costs import cost_table
from offline_audit.report.details import by_site, objects, over_time
from offline_audit.report.doubts import doubts_text
from offline_audit.report.figures import count_text, money, span_text, time_text
from offline_audit.report.markup import Markup, bar, legend, row, section, table, tag
from offline_audit.report.notes import notes_on, optimum_name
from offline_audit.report.rules import RULE_HEADINGS, rule_rows, rules_key, rules_title
from offline_audit.report.savings import (
    Saving,
    baseline_words,
    baselines_by_bill,
    cheapest_baseline,
    featured_policies,
)
from policies.events import Decision, Event
from policies.registry import BASELINES
from policies.terms import Terms

TITLE = "What dynrep would have cost"
_NO_NETWORK = "default-src 'none'; style-src 'unsafe-inline'"


def render_page(
    terms: Terms,
    start: float,
    results: Sequence[Result],
    events: Iterable[Event],
    decisions: Iterable[Decision],
    shown_object: str | None = None,
    input_notes: Sequence[str] = (),
    doubts: Sequence[str] = (),
) -> str:
    """One HTML page about `results`, which run from `start` to the horizon.

    Its details are about their first policy. `events` and that policy's `decisions` are in order of time,
    and are read more than once.
    """
    result = results[-1]
    lead = next(iter(result.ledgers))
    advice = recommend(result, terms, start, doubts)
    body = [_header(result, terms, start)]
    if result.events:
        body += [
            _headlines(result, terms, is_doubtful=bool(doubts)),
            _verdict(advice, doubts),
            _costs(result, terms),
            _rules(result, terms),
            over_time(results, start),
            by_site(result, lead, terms),
            *objects(result, lead, terms, events, decisions, shown_object),
        ]
    if notes := notes_on(result, terms, start, input_notes):
        body.append(section("What these figures rest on", tag("ul", (tag("li", note) for note in notes))))
    if advice is not None:
        reasons = tag("p", " ".join(advice.reasons))
        body.append(section("Recommendation", tag("p", advice.summary, class_="advice"), reasons))

    style = tag("style", Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8")))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">'
        f"{tag('title', TITLE)}{style}</head>{tag('body', tag('main', body))}</html>\n"
    )


def _header(result: Result, terms: Terms, start: float) -> Markup:
    facts = "There is no event to replay, so there is nothing to compare."
    if result.events:
        facts = (
            f"{count_text(result.events, 'event')} of {count_text(result.objects, 'object')} at"
            f" {count_text(len(terms.prices.sites), 'site')}, over {span_text(result.horizon - start)} from"
            f" {time_text(start, '%Y-%m-%d %H:%M')} UTC. Costs are in the currency of the config's prices."
        )
    return tag("header", tag("p", "dynrep replay", class_="brand"), tag("h1", TITLE), tag("p", facts))


def _headlines(result: Result, terms: Terms, is_doubtful: bool) -> Markup:
    baseline = cheapest_baseline(result)
    if baseline is None:
        return Markup()
    tiles = []
    for policy in featured_policies(result):
        saving = Saving.of(result, policy, baseline)
        figure = tag("b", saving.text(), class_="" if is_doubtful else _tone(saving))
        words = f"{saving.link()} the cheapest baseline, with {policy}: {saving.amount_text()}"
        tiles.append(tag("p", figure, words))
    words = f"for the cheapest baseline: {baseline_words(baseline, terms)}"
    tiles.append(tag("p", tag("b", money(result.spent(baseline))), words))
    return tag("div", tiles, class_="tiles")


def _verdict(advice: Recommendation | None, doubts: Sequence[str]) -> Markup:
    """Repeats the recommendation under the headlines, so that nobody reads a saving without it."""
    if advice is None:
        return Markup()
    warning = f" These figures rest on {doubts_text(doubts)}." if doubts else ""
    more = f"{warning} The reasons are at the end of this page."
    return tag("p", tag("b", advice.summary), more, class_="verdict")


def _tone(saving: Saving) -> str:
    if saving.text().endswith("the same"):
        return ""
    return "good" if saving.amount > 0 else "bad"


def _costs(result: Result, terms: Terms) -> Markup:
    costs = cost_table(result, terms)
    # The bars show storage against transfer, so the page needs no columns for them.
    shown = [index for index, heading in enumerate(costs.headings) if heading not in ("storage", "transfer")]
    longest = max(map(result.spent, result.ledgers))
    chosen = [*featured_policies(result), *baselines_by_bill(result)[:1]]
    rows = []
    for cost_row in costs.rows:
        name = cost_row.name
        label = tag("span", name, tag("small", _kind_of(name, result, terms)))
        cells = [cost_row.cells[index] for index in shown]
        style = "chosen" if name in chosen else ""
        rows.append(row(label, bar(_parts_of(name, result), longest), *cells, style=style))
    kinds = [("storage", "storage"), ("transfer", "transfer")]
    if "bill" in costs.headings:
        kinds.append(("second", "on the bill but outside the total"))
    headings = ["", "", *(costs.headings[index] for index in shown)]
    return section("The cost of each policy and baseline", table(headings, rows), legend(kinds))


def _rules(result: Result, terms: Terms) -> Markup:
    if not result.rule_costs:
        return Markup()
    rows = [row(tag("bdi", prefix), *cells) for prefix, *cells in rule_rows(result, terms)]
    return section(rules_title(result), table(RULE_HEADINGS, rows), tag("p", rules_key(result)))


def _kind_of(name: str, result: Result, terms: Terms) -> str:
    if name in BASELINES:
        return baseline_words(name, terms)
    return "knows every read in advance" if name == optimum_name(result) else "dynrep"


def _parts_of(name: str, result: Result) -> list[tuple[str, float]]:
    ledger = result.ledgers.get(name)
    if ledger is None:
        return [("optimum", result.optimum)]
    outside = result.spent(name) - ledger.total
    return [("storage", ledger.storage), ("transfer", ledger.transfer), ("second", outside)]
