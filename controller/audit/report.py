"""The stored results, summed over partitions, as plain JSON values."""

from collections.abc import Collection
from typing import Any, get_args

from controller.audit.database import AuditDatabase, open_results
from controller.config.model import Config
from offline_audit.books import Books
from offline_audit.windows import Reason, Totals, Window, combine, common_end, grid_before
from policies.terms import DAY_SECONDS, WEEK_SECONDS

Json = dict[str, Any]


def read_report(config: Config) -> Json | None:
    """None if no audit has run. Raises `UnavailableError` if the database is away."""
    with open_results(config) as store:
        if store is None:
            return None
        catalog, rows = store.meta()["catalog"], store.rows()
        states = {number: state for number, row in rows.items() if (state := row.state()) is not None}
        current = {n: state.books for n, state in states.items() if state.catalog == catalog}
        spans = _spans(store, current, config)
    every = [state.books for state in states.values()]
    bases = [books.basis for books in current.values() if books.basis.policy]
    newest = max(bases, key=lambda basis: (basis.time or 0.0, basis.number), default=None)
    partitions = [_partition(number, books) for number, books in current.items() if books.basis.policy]
    return {
        "policy": newest and newest.policy,
        "bound": newest and newest.bound,
        "optimum_exact": all(basis.exact for basis in bases),
        "bound_exceeded": any(partition["bound_exceeded"] for partition in partitions),
        "exceeded_windows": sum(books.exceeded_windows for books in every),
        "miscounted_events": sum(partition["miscounted_events"] for partition in partitions),
        "checked_at": min((row.checked_at for row in rows.values()), default=0.0) or None,
        "baselines": {r: sum(books.baselines.get(r, 0) for books in every) for r in get_args(Reason)[1:]},
        "windows": spans,
        "partitions": partitions,
    }


def _spans(store: AuditDatabase, current: dict[int, Books], config: Config) -> dict[str, Json]:
    latest = {number: books.window for number, books in current.items() if books.window is not None}
    if not latest:
        return {}
    length, shadows = config.audit.window_seconds, config.audit.shadow
    end = common_end([window.end for window in latest.values()], length)
    slack = min(length, DAY_SECONDS) / 1000  # a point of the grid is rounded
    starts = {"last": grid_before(end, length), "day": end - DAY_SECONDS, "week": end - WEEK_SECONDS}
    spans = {}
    for name, start in starts.items():
        after = start if name == "last" else start + slack
        found = [store.edges(number, window.basis.number, after, end) for number, window in latest.items()]
        if edges := [pair for pair in found if pair]:
            totals = combine([last.after for _, last in edges], [first.before for first, _ in edges])
            spans[name] = figures(min(first.start for first, _ in edges), end, totals, shadows)
    windows: Collection[Window] = latest.values()
    since, until = min(w.basis.time or 0.0 for w in windows), max(w.end for w in windows)
    return spans | {"all": figures(since, until, combine(w.after for w in windows), shadows)}


def figures(start: float, end: float, totals: Totals, shadows: Collection[str]) -> Json:
    compared = {name: totals.shadows[name] for name in shadows if name in totals.shadows}
    return {
        "start": start,
        "end": end,
        "events": totals.events,
        "cost": totals.cost,
        "optimum": totals.optimum,
        "ratio": totals.ratio,
        "allowance": totals.allowance,
        "shadows": {
            name: {"cost": own, "controller_cost": actual, "saving": 1 - actual / own if own > 0 else None}
            for name, (own, actual) in compared.items()
        },
    }


def _partition(number: int, books: Books) -> Json:
    basis, window = books.basis, books.window
    totals = Totals() if window is None else window.after
    return {
        "partition": number,
        "baseline": {"time": basis.time, "reason": basis.reason, "inherited_objects": basis.inherited},
        "policy": basis.policy,
        "bound": basis.bound,
        "end": window and window.end,
        "cost": totals.cost,
        "optimum": totals.optimum,
        "allowance": totals.allowance,
        "bound_exceeded": window is not None and window.exceeded,
        "miscounted_events": totals.miscounted,
    }
