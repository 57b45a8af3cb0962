"""The audit's report and history, for a person."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

from controller.audit.report import ReportJson
from controller.tables import table_text
from offline_audit.report.figures import count_text, money, ratio_text, saving_text, span_text, time_text

_SPANS = {"last": "last window", "day": "last day", "week": "last week", "all": "since baseline"}
_REASONS = {
    "start": "start",
    "terms_changed": "prices, sites or policy changed",
    "offsets_lost": "the topic had lost events before they were audited",
    "journal_lost": "the journal had been pruned before it was audited",
    "catalog_restored": "the catalog was restored",
    "catalog_replaced": "the catalog was replaced",
    "upgraded": "logs from before an upgrade are read differently now",
}


def report_text(report: ReportJson | None) -> str:
    """The report as plain text, with no markup."""
    if report is None:
        return "No audit has run yet."
    parts = []
    if report["windows"]:
        parts.append(_spans_table(report))
        if shadows := report["windows"]["all"]["shadows"]:
            parts.append(_shadows_table(shadows))
    lines = [*_savings(report), *_verdicts(report), *_notes(report)]
    return "\n\n".join([*parts, "\n".join(lines)])


def breaches(report: ReportJson) -> list[str]:
    """A phrase for each partition that has raised the alarm."""
    return [_breach(partition) for partition in report["partitions"] if partition["bound_exceeded"]]


def _breach(partition: ReportJson) -> str:
    if partition["overspent"]:
        bills = partition["against_home"]
        cost = bills["cost"]
        limit = f"{1 + partition['max_overspend']:.6g} x home {bills['home_cost']:.6g}"
        if bills["credit"]:
            limit += f" + credit {bills['credit']:.6g}"
    else:
        cost = partition["cost"]
        limit = f"{partition['bound']:.4g} x optimum {partition['optimum']:.6g}"
        limit += f" + allowance {partition['allowance']:.6g}"
    return f"partition {partition['partition']} has cost {cost:.6g}, more than {limit}"


def _spans_table(report: ReportJson) -> str:
    optimum = "optimum" if report["optimum_exact"] else "lower bound"
    rows = [["audit", "from (UTC)", "to", "events", "cost", optimum, "ratio"]]
    rows += [[_SPANS[name], *_cells(span)] for name, span in report["windows"].items()]
    return table_text(rows, left=(0, 1, 2))


def _shadows_table(shadows: ReportJson) -> str:
    rows = [["shadow policy", "its cost", "controller's", "controller costs"]]
    for name, shadow in shadows.items():
        costs = [shadow["cost"], shadow["controller_cost"]]
        rows.append([name, *(money(cost, max(costs)) for cost in costs), saving_text(shadow["saving"])])
    return table_text(rows)


def _savings(report: ReportJson) -> Iterator[str]:
    bills = report["against_home"]
    if bills is None:
        return
    saved = report["saved_against_home"]
    scale = max(bills["home_cost"], bills["cost"])
    yield (
        f"{'Saved' if saved >= 0 else 'Lost'} {money(abs(saved), scale)} against home since "
        f"{time_text(bills['since'])} UTC: {money(bills['cost'], scale)} spent, where home would have cost "
        f"{money(bills['home_cost'], scale)}. That leaves out dynrep's own requests."
    )


def _verdicts(report: ReportJson) -> Iterator[str]:
    if not report["windows"]:
        yield "No window has closed since the baseline."
        return
    if report["bound_exceeded"]:
        yield from (f"BOUND EXCEEDED: {breach}." for breach in breaches(report))
        return
    policy = report["policy"]
    allowance = report["windows"]["all"]["allowance"]
    partitions = report["partitions"]
    bounded = [partition for partition in partitions if partition["bound"] is not None]
    promised = [partition for partition in partitions if partition["max_overspend"] is not None]
    if promised:
        limit = f"{1 + promised[0]['max_overspend']:.6g} x home"
        yield f"Within the promise of {policy}{_where(promised, partitions)}: cost <= {limit}."
    if bounded:
        limit = f"{bounded[0]['bound']:.4g} x optimum + allowance {allowance:.6g}"
        yield f"Within the bound of {policy}{_where(bounded, partitions)}: cost <= {limit}."
        if any(partition["has_ranges"] for partition in bounded):
            yield "Some reads took only a range, so the ratio itself has no bound. The allowance covers them."
    if not promised and not bounded:
        yield f"{policy} has no proven bound for these prices, rules and events, so there is no alarm."


def _where(some: Sequence[ReportJson], partitions: Sequence[ReportJson]) -> str:
    if len(some) == len(partitions):
        return ""
    return f" on partition {', '.join(str(partition['partition']) for partition in some)} (others have none)"


def _notes(report: ReportJson) -> Iterator[str]:
    if report["exceeded_windows"] and not report["bound_exceeded"]:
        yield f"The bound was exceeded earlier, at {count_text(report['exceeded_windows'], 'checkpoint')}."
    if not report["optimum_exact"]:
        yield "At these prices the optimum is only a lower bound, so the true ratio may be smaller."
    if report["miscounted_events"]:
        events = count_text(report["miscounted_events"], "event")
        yield f"WARNING: the audit's count and the controller's differ by {events}; is the topic compacted?"
    by_reason = defaultdict(list)
    for partition in report["partitions"]:
        by_reason[partition["baseline"]["reason"]].append(partition)
    for reason, partitions in by_reason.items():
        if reason != "start":
            numbers = ", ".join(str(p["partition"]) for p in partitions)
            inherited = count_text(sum(p["baseline"]["inherited_objects"] for p in partitions), "object")
            yield f"New baseline on partition {numbers}, with {inherited} inherited: {_REASONS[reason]}."
    if report["checked_at"] is None:
        yield "The audit has not yet caught up on every partition."
    else:
        yield f"Caught up {span_text(max(0, round(time.time() - report['checked_at'])))} ago."


def history_text(history: Sequence[ReportJson]) -> str:
    if not history:
        return "No window has been audited yet."
    rows = [["policy", "from (UTC)", "to", "events", "cost", "optimum", "ratio", "notes"]]
    scale = max(window["cost"] for window in history)
    for window in history:
        remarks = {
            "BOUND EXCEEDED": window["bound_exceeded"],
            f"{count_text(window['miscounted_events'], 'event')} miscounted": window["miscounted_events"],
            "lower bound": not window["optimum_exact"],
            "undone by a restore": window["undone"],
        } | {f"baseline: {_REASONS[reason]}": True for reason in window["baselines"]}
        notes = "; ".join(remark for remark, holds in remarks.items() if holds)
        rows.append([window["policy"], *_cells(window, scale), notes])
    return table_text(rows, left=(0, 1, 2, 7))


def _cells(span: ReportJson, scale: float | None = None) -> list[str]:
    costs = [money(span[key], scale or max(span["cost"], span["optimum"])) for key in ("cost", "optimum")]
    return [
        time_text(span["start"]),
        time_text(span["end"]),
        f"{span['events']:,}",
        *costs,
        ratio_text(span["ratio"]),
    ]
