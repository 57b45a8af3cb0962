"""Lays out the page."""

from collections.abc import Iterable, Sequence
from importlib.resources import files

from offline_audit.comparison import Result
from offline_audit.report.charts import Line, line_chart, timeline
from offline_audit.report.figures import (
    BASELINE_NAMES,
    count_text,
    money,
    ratio_text,
    saving_text,
    size_text,
    span_text,
    time_text,
)
from offline_audit.report.markup import Markup, bar, legend, row, table, tag
from offline_audit.report.notes import notes_on, optimum_name
from offline_audit.report.objects import dearest_objects, history_of
from policies.events import Decision, Event
from policies.registry import BASELINES
from policies.terms import Terms

DEAREST = 10
_NO_NETWORK = "default-src 'none'; style-src 'unsafe-inline'"
_KINDS = [("storage", "storage"), ("transfer", "transfer")]


def render_page(
    terms: Terms,
    start: float,
    results: Sequence[Result],
    events: Iterable[Event],
    decisions: Iterable[Decision],
    shown_object: str | None = None,
) -> str:
    """The page is about the first policy of `results`, which run from `start` to the horizon.

    `events` and that policy's `decisions` are in order of time, and are read more than once.
    """
    result = results[-1]
    lead = next(iter(result.ledgers))
    others = sorted(list(result.ledgers)[1:], key=result.spent)
    baselines = [name for name in others if name in BASELINES]
    rivals = [name for name in others if name not in BASELINES]
    title = f"What {lead} would have cost"
    facts = (
        f"{count_text(result.events, 'event')} of {count_text(result.objects, 'object')} at"
        f" {count_text(len(terms.prices.sites), 'site')}, over {span_text(result.horizon - start)} from"
        f" {time_text(start, '%Y-%m-%d %H:%M')} UTC. Costs are in the currency of the config's prices."
    )
    body = [
        tag("header", tag("p", "dynrep replay", class_="brand"), tag("h1", title), tag("p", facts)),
        _headlines(result, lead, baselines),
        _savings(result, lead, rivals, baselines, terms.served_remotely),
        _over_time(results, start, lead, rivals, baselines),
        _by_site(result, lead, terms),
        *_objects(result, lead, terms, events, decisions, shown_object),
        _section("Notes", tag("ul", (tag("li", note) for note in notes_on(result, terms, start)))),
    ]
    style = tag("style", Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8")))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_NO_NETWORK}">'
        f"{tag('title', f'dynrep: {title}')}{style}</head>{tag('body', tag('main', body))}</html>\n"
    )


def _section(title: str, *children: str | Iterable[str]) -> Markup:
    return tag("section", tag("h2", title), *children)


def _baseline_name(name: str) -> str:
    return BASELINE_NAMES.get(name, name)


def _headlines(result: Result, lead: str, baselines: list[str]) -> Markup:
    ledger, ratio = result.ledgers[lead], result.ratio(lead)
    hits = sum(account.hits for account in ledger.accounts.values())
    reads = hits + sum(account.misses for account in ledger.accounts.values())
    second = f", and {money(ledger.second_transfer)} for second transfers" if ledger.second_transfer else ""
    tiles = [(money(ledger.total), f"for storage and transfers{second}")]
    for best in baselines[:1]:
        saving = saving_text(result.saving(lead, best))
        link = {"-": "against", "the same": "as"}.get(saving, "than")
        tiles.append((saving, f"{link} the cheapest baseline: {_baseline_name(best)}"))
    least = (
        "the optimum, which knows every read in advance" if result.exact else "a lower bound on the optimum"
    )
    tiles.append(("-" if ratio is None else f"{ratio:,.2f} \N{MULTIPLICATION SIGN}", least))
    tiles.append((f"{hits / reads:.1%}" if reads else "-", "of reads found a copy at their own site"))
    return tag("div", (tag("p", tag("b", figure), words) for figure, words in tiles), class_="tiles")


def _savings(result: Result, lead: str, rivals: list[str], baselines: list[str], second: bool) -> Markup:
    longest = max(map(result.spent, result.ledgers))
    scale, rows = result.ledgers[lead].total, []
    for name in [lead, *baselines, *rivals]:
        ledger = result.ledgers[name]
        parts = [
            ("storage", ledger.storage),
            ("transfer", ledger.transfer),
            ("second", ledger.second_transfer),
        ]
        label = tag("span", name, tag("small", _baseline_name(name) if name in BASELINES else "policy"))
        saving = result.saving(lead, name)
        verdict = "" if name == lead else tag("b", saving_text(saving), class_=_tone(saving))
        figures = [money(ledger.total, scale), ratio_text(result.ratio(name)), verdict]
        figures += [money(ledger.second_transfer, scale)] * second
        rows.append(row(label, bar(parts, longest), *figures, style="chosen" * (name == lead)))
    least = [money(result.optimum, scale), ratio_text(1.0 if result.optimum else None), *[""] * (1 + second)]
    rows.append(row(optimum_name(result), bar([("optimum", result.optimum)], longest), *least))
    headings = ["", "", "total", "ratio", f"{lead} costs", *["second transfer"] * second]
    kinds = _KINDS + [("second", "second transfer, outside the total")] * second
    return _section("The saving against each baseline", table(headings, rows), legend(kinds))


def _tone(saving: float | None) -> str:
    return "" if saving is None or abs(saving) < 0.0005 else "good" if saving > 0 else "bad"


def _over_time(
    results: Sequence[Result], start: float, lead: str, rivals: list[str], baselines: list[str]
) -> Markup:
    # The dearer baselines can cost many times more, and would flatten the other lines.
    styles = {lead: "lead"} | dict(zip(baselines, ("first", "next"), strict=False))
    costs = [
        Line(name, style, [(start, 0), *((at.horizon, at.ledgers[name].total) for at in results)])
        for name, style in styles.items()
    ]
    optimum = [(start, 0), *((at.horizon, at.optimum) for at in results)]
    costs.append(Line(optimum_name(results[-1]), "optimum", optimum))
    styles |= dict(zip(rivals, ("rival", "last"), strict=False))
    ratios = [
        Line(name, style, [(at.horizon, ratio) for at in results if (ratio := at.ratio(name)) is not None])
        for name, style in styles.items()
    ]
    end = results[-1].horizon
    charts = (
        line_chart("Cost since the start", costs, start, end, low=0),
        line_chart(f"Its ratio to the {optimum_name(results[-1])}", ratios, start, end, low=1),
    )
    return _section("Over time", tag("div", charts, class_="pair"))


def _by_site(result: Result, lead: str, terms: Terms) -> Markup:
    accounts = {site: result.ledgers[lead].account(site) for site in terms.prices.sites}
    totals = {site: account.storage + account.transfer for site, account in accounts.items()}
    longest, rows = max(totals.values()), []
    for site in sorted(accounts, key=totals.__getitem__, reverse=True):
        account = accounts[site]
        reads, parts = (
            account.hits + account.misses,
            [("storage", account.storage), ("transfer", account.transfer)],
        )
        costs = [money(cost, longest) for _, cost in parts]
        local = f"{account.hits / reads:.1%}" if reads else "-"
        rows.append(row(site, bar(parts, longest), *costs, f"{reads:,}", local))
    headings = ["site", "", "storage", "transfer in", "reads", "local"]
    return _section("Storage against transfer, by site", table(headings, rows), legend(_KINDS))


def _objects(
    result: Result,
    lead: str,
    terms: Terms,
    events: Iterable[Event],
    decisions: Iterable[Decision],
    name: str | None,
) -> list[Markup]:
    dearest, total = (
        dearest_objects(decisions, terms.prices, result.horizon, DEAREST),
        result.ledgers[lead].total,
    )
    if not dearest:
        return []
    longest = dearest[0][1].total
    rows = [
        row(
            tag("bdi", key),
            bar([("storage", bill.storage), ("transfer", bill.transfer)], longest),
            size_text(bill.size_bytes),
            f"{bill.transfers:,}",
            money(bill.total, longest),
            f"{bill.total / total:.1%}" if total else "-",
        )
        for key, bill in dearest
    ]
    name = dearest[0][0] if name is None else name
    history = history_of(name, events, decisions, result.horizon)
    span = span_text(history.end - history.start)
    words = f"over {span}" if history.end == result.horizon else f"in its first {span}; more would not fit"
    caption = tag("p", tag("bdi", name), f", {words}. Point at a copy or a transfer to see its reason.")
    return [
        _section("The dearest objects", table(["object", "", "size", "transfers", "cost", "share"], rows)),
        _section("One object's copies and transfers", caption, timeline(history, terms.prices.sites)),
    ]
