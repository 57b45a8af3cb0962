"""The page's sections on where the money went: over time, by site and by object."""

from collections.abc import Iterable, Sequence

from offline_audit.comparison import Result
from offline_audit.report.charts import ChartLine, line_chart, timeline
from offline_audit.report.figures import money, size_text, span_text
from offline_audit.report.markup import Markup, bar, legend, row, section, table, tag
from offline_audit.report.notes import optimum_name
from offline_audit.report.objects import history_of, most_expensive_objects
from offline_audit.report.savings import baselines_by_bill, featured_policies
from policies.events import Decision, Event
from policies.terms import Terms

SHOWN_OBJECTS = 10


def over_time(results: Sequence[Result], start: float) -> Markup:
    final = results[-1]
    # Only the two cheapest baselines: the others can cost many times more, and would flatten these lines.
    styles = dict(zip(featured_policies(final), ("lead", "rival"), strict=False))
    styles.update(zip(baselines_by_bill(final), ("first", "next"), strict=False))
    bills = []
    ratios = []
    for name, style in styles.items():
        bills.append(ChartLine(name, style, [(start, 0), *((at.horizon, at.spent(name)) for at in results)]))
        points = [(at.horizon, ratio) for at in results if (ratio := at.ratio(name)) is not None]
        ratios.append(ChartLine(name, style, points))
    least = optimum_name(final)
    bills.append(ChartLine(least, "optimum", [(start, 0), *((at.horizon, at.optimum) for at in results)]))
    charts = (
        line_chart("The bill since the start", bills, start, final.horizon, low=0),
        line_chart(f"The total's ratio to the {least}", ratios, start, final.horizon, low=1),
    )
    return section("Over time", tag("div", charts, class_="pair"))


def by_site(result: Result, policy: str, terms: Terms) -> Markup:
    accounts = {site: result.ledgers[policy].account(site) for site in terms.prices.sites}
    totals = {site: account.storage + account.transfer for site, account in accounts.items()}
    longest = max(totals.values())
    rows = []
    for site in sorted(accounts, key=totals.__getitem__, reverse=True):
        account = accounts[site]
        parts = [("storage", account.storage), ("transfer", account.transfer)]
        costs = [money(cost, longest) for _, cost in parts]
        reads = account.hits + account.misses
        local = f"{account.hits / reads:.1%}" if reads else "-"
        rows.append(row(site, bar(parts, longest), *costs, f"{reads:,}", local))
    headings = ["site", "", "storage", "transfer in", "reads", "local"]
    kinds = legend([("storage", "storage"), ("transfer", "transfer")])
    return section(f"Storage and transfer by site, under {policy}", table(headings, rows), kinds)


def objects(
    result: Result,
    policy: str,
    terms: Terms,
    events: Iterable[Event],
    decisions: Iterable[Decision],
    shown_object: str | None,
) -> list[Markup]:
    """The most expensive objects, and the timeline of `shown_object` or else of the first of them."""
    most_expensive = most_expensive_objects(decisions, terms.prices, result.horizon, SHOWN_OBJECTS)
    if not most_expensive:
        return []
    first_name, first_bill = most_expensive[0]
    total = result.ledgers[policy].total
    rows = [
        row(
            tag("bdi", name),
            bar([("storage", bill.storage), ("transfer", bill.transfer)], first_bill.total),
            size_text(bill.size_bytes),
            f"{bill.transfers:,}",
            money(bill.total, first_bill.total),
            f"{bill.total / total:.1%}" if total else "-",
        )
        for name, bill in most_expensive
    ]
    headings = ["object", "", "size", "transfers", "cost", "share"]

    name = first_name if shown_object is None else shown_object
    history = history_of(name, events, decisions, result.horizon)
    span = span_text(history.end - history.start)
    words = f"over {span}" if history.end == result.horizon else f"in its first {span}; more would not fit"
    caption = tag("p", tag("bdi", name), f", {words}. Point at a copy or a transfer to see its reason.")
    picture = timeline(history, terms.prices.sites)
    return [
        section(f"The most expensive objects, under {policy}", table(headings, rows)),
        section(f"One object's copies and transfers, under {policy}", caption, picture),
    ]
