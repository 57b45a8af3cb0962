"""The audit's report and history, for a person."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from controller.tables import table_text
from offline_audit.report.figures import count_text, money, ratio_text, saving_text, span_text, time_text

Json = Mapping[str, Any]

_SPANS = {"last": "last window", "day": "last day", "week": "last week", "all": "since baseline"}
_REASONS = {
    "start": "start",
    "terms_changed": "prices, sites or policy changed",
    "offsets_lost": "the topic had lost events before they were audited",
    "journal_lost": "the journal had been pruned before it was audited",
    "catalog_restored": "the catalog was restored",
    "catalog_replaced": "the catalog was replaced",
}


def report_text(report: Json | None) -> str:
    """Plain text with no markup."""
    if report is None:
        return "No audit has run yet."
    spans, parts = report["windows"], []
    if spans:
        optimum = "optimum" if report["optimum_exact"] else "lower bound"
        rows = [["audit", "from (UTC)", "to", "events", "cost", optimum, "ratio"]]
        parts.append(
            table_text(rows + [[_SPANS[name], *_cells(span)] for name, span in spans.items()], (0, 1, 2))
        )
        if shadows := spans["all"]["shadows"]:
            rows = [["shadow policy", "its cost", "controller's", "controller costs"]]
            for name, shadow in shadows.items():
                costs = [shadow["cost"], shadow["controller_cost"]]
                rows.append(
                    [name, *(money(cost, max(costs)) for cost in costs), saving_text(shadow["saving"])]
                )
            parts.append(table_text(rows))
    return "\n\n".join([*parts, "\n".join(_notes(report))])


def breaches(report: Json) -> list[str]:
    return [
        f"partition {p['partition']} has cost {p['cost']:.6g}, more than {p['bound']:.4g} x optimum "
        f"{p['optimum']:.6g} + allowance {p['allowance']:.6g}"
        for p in report["partitions"]
        if p["bound_exceeded"]
    ]


def _notes(report: Json) -> Iterator[str]:
    policy, bound = report["policy"], report["bound"]
    if not report["windows"]:
        yield "No window has closed since the baseline."
    elif report["bound_exceeded"]:
        yield from (f"BOUND EXCEEDED: {breach}." for breach in breaches(report))
    elif bound is None:
        yield f"{policy} has no proven bound at these prices, so there is no alarm."
    else:
        allowance = report["windows"]["all"]["allowance"]
        yield f"Within the bound of {policy}: cost <= {bound:.4g} x optimum + allowance {allowance:.6g}."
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


def history_text(history: Sequence[Json]) -> str:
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


def _cells(span: Json, scale: float | None = None) -> list[str]:
    costs = [money(span[key], scale or max(span["cost"], span["optimum"])) for key in ("cost", "optimum")]
    return [
        time_text(span["start"]),
        time_text(span["end"]),
        f"{span['events']:,}",
        *costs,
        ratio_text(span["ratio"]),
    ]
