"""The stored results, summed over partitions, as plain JSON values."""

from collections.abc import Collection
from math import fsum
from typing import Any, get_args

from controller.audit.database import AuditDatabase, open_results
from controller.config.model import Config
from offline_audit.books import Books
from offline_audit.windows import HOME, BaselineReason, Totals, Window, combine, common_end, grid_before
from policies.terms import DAY_SECONDS, WEEK_SECONDS

ReportJson = dict[str, Any]


def read_report(config: Config) -> ReportJson | None:
    """The report, or None if no audit has run. Raises `UnavailableError` if the database is unreachable."""
    with open_results(config) as store:
        if store is None:
            return None
        catalog = store.meta()["catalog"]
        rows = store.rows()
        states = {number: state for number, row in rows.items() if (state := row.state()) is not None}
        current = {n: state.books for n, state in states.items() if state.catalog == catalog}
        spans = _spans(store, current, config)
    every = [state.books for state in states.values()]
    bases = [books.basis for books in current.values() if books.basis.policy]
    newest = max(bases, key=lambda basis: (basis.time or 0.0, basis.number), default=None)
    partitions = [_partition(number, books) for number, books in current.items() if books.basis.policy]
    against_home = _against_home(current.values())
    # The partitions of a controller that is changing its terms may differ for a moment.
    alike = [basis for basis in bases if newest is not None and basis.terms_id == newest.terms_id]
    return {
        "policy": newest and newest.policy,
        "bound": _shared([basis.plain_bound for basis in alike]),
        "max_overspend": _shared([basis.max_overspend for basis in alike]),
        "overspent": any(partition["overspent"] for partition in partitions),
        "saved_against_home": against_home and against_home["home_cost"] - against_home["cost"],
        "against_home": against_home,
        "optimum_exact": all(basis.exact for basis in bases),
        "bound_exceeded": any(partition["bound_exceeded"] for partition in partitions),
        "exceeded_windows": sum(books.exceeded_windows for books in every),
        "miscounted_events": sum(partition["miscounted_events"] for partition in partitions),
        "checked_at": min((row.checked_at for row in rows.values()), default=0.0) or None,
        "baselines": {
            r: sum(books.baselines.get(r, 0) for books in every) for r in get_args(BaselineReason)[1:]
        },
        "windows": spans,
        "partitions": partitions,
    }


def _shared(guarantees: list[float | None]) -> float | None:
    """A guarantee holds for the whole only if it holds for every partition."""
    return guarantees[0] if guarantees and None not in guarantees else None


def _against_home(all_books: Collection[Books]) -> ReportJson | None:
    savings = [books.savings for books in all_books]
    starts = [saved.since for saved in savings if saved.since is not None]
    if not starts:
        return None
    return {
        "since": min(starts),
        "home_cost": fsum(saved.home for saved in savings),
        "cost": fsum(saved.cost for saved in savings),
    }


def _spans(store: AuditDatabase, current: dict[int, Books], config: Config) -> dict[str, ReportJson]:
    latest = {number: books.window for number, books in current.items() if books.window is not None}
    if not latest:
        return {}
    length = config.audit.window_seconds
    shadows = config.audit.shadow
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
    since = min(window.basis.time or 0.0 for window in windows)
    until = max(window.end for window in windows)
    return spans | {"all": figures(since, until, combine(w.after for w in windows), shadows)}


def figures(start: float, end: float, totals: Totals, shadows: Collection[str]) -> ReportJson:
    """One span of time, as the report and the history give it."""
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


def _partition(number: int, books: Books) -> ReportJson:
    window = books.window
    basis = books.basis if window is None else window.basis  # the one by which that window was judged
    totals = Totals() if window is None else window.after
    home_cost, whole_cost = totals.shadows.get(HOME, (0.0, 0.0))
    return {
        "partition": number,
        "baseline": {"time": basis.time, "reason": basis.reason, "inherited_objects": basis.inherited},
        "policy": basis.policy,
        "bound": basis.bound,
        "has_ranges": basis.has_ranges,
        "end": window and window.end,
        "cost": totals.cost,
        "optimum": totals.optimum,
        "allowance": totals.allowance,
        "bound_exceeded": window is not None and window.exceeded,
        "miscounted_events": totals.miscounted,
        "max_overspend": basis.max_overspend,
        "against_home": {"home_cost": home_cost, "cost": whole_cost, "credit": basis.credit},
        "overspent": window is not None and window.overspent,
    }
