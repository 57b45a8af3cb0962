"""Past windows, summed over partitions."""

from collections import defaultdict
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from controller.audit.database import AuditDatabase, open_results
from controller.audit.report import ReportJson, figures
from controller.config.model import Config
from offline_audit.windows import Window, combine, grid_before


class _Line(NamedTuple):
    """What the windows in one line of the history have in common."""

    catalog: str
    start: float
    undone: bool  # by a restore, after which this time was run again
    terms_id: int


def read_history(config: Config, count: int) -> list[ReportJson]:
    """The latest `count` windows, the oldest first. A change of terms divides a window."""
    lines: dict[_Line, list[Window]] = defaultdict(list)
    closed_at: dict[str, float] = {}
    with open_results(config) as store:
        if store is None:
            return []
        for partition in store.rows():
            seen = set()
            for line, at, window in _windows(store, partition, config.audit.window_seconds):
                if not line.undone:
                    seen.add(line)
                if len(seen) > count:
                    break
                lines[line].append(window)
                closed_at[line.catalog] = max(at, closed_at.get(line.catalog, at))
    order = sorted(
        lines, key=lambda line: (closed_at[line.catalog], max(w.end for w in lines[line]), not line.undone)
    )
    return [_summarize(line, lines[line]) for line in order[-count:]]


def _windows(store: AuditDatabase, partition: int, length: float) -> Iterator[tuple[_Line, float, Window]]:
    """One partition's windows, the latest first, each with its line and the wall time of its closing."""
    later: Window | None = None
    rerun_from: dict[str, float] = {}
    later_catalog = ""
    for catalog, at, window in store.windows(partition):
        if later is not None and later.basis.number != window.basis.number:
            rerun_from[later_catalog] = min(later.basis.time or 0.0, rerun_from.get(later_catalog, inf))
        undone = window.end > rerun_from.get(catalog, inf)
        yield _Line(catalog, grid_before(window.end, length), undone, window.basis.terms_id), at, window
        later = window
        later_catalog = catalog


def _summarize(line: _Line, windows: list[Window]) -> ReportJson:
    totals = combine([w.after for w in windows], [w.before for w in windows])
    basis = windows[0].basis
    bounds = [window.basis.plain_bound for window in windows]
    reasons = {w.basis.reason for w in windows if w.start == w.basis.time}
    span = figures(min(w.start for w in windows), max(w.end for w in windows), totals, totals.shadows)
    return span | {
        "policy": basis.policy,
        "bound": None if None in bounds else basis.plain_bound,
        "optimum_exact": basis.exact,
        "bound_exceeded": any(window.exceeded for window in windows),
        "overspent": any(window.overspent for window in windows),
        "miscounted_events": totals.miscounted,
        "baselines": sorted(reasons),
        "undone": line.undone,
    }
