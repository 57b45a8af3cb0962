"""Exports the audit's stored results, so any process with the config can serve them."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.audit.report import read_report
from controller.config.model import Config

log = logging.getLogger(__name__)

_BY_WINDOW = {
    "ratio": ("ratio", "The controller's cost over the optimum's. Absent while that is zero."),
    "cost": ("cost", "What the controller's ledger grew by."),
    "optimum": ("optimum", "What the offline optimum grew by."),
    "allowance": ("allowance", "What the cost may be beyond the bound times the optimum."),
    "start": ("start_timestamp_seconds", "The event time at which the span starts."),
    "end": ("end_timestamp_seconds", "The event time at which the span ends."),
}
_BY_SHADOW = {
    "cost": ("shadow_cost", "What a shadow policy would have cost."),
    "controller_cost": ("shadow_controller_cost", "What the controller spent while that shadow policy ran."),
}


class AuditCollector(Collector):
    """Reads the report at each scrape.

    Each scrape has its own connection, so threads share nothing but the last known time.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._checked_at = 0.0

    def describe(self) -> Iterable[Metric]:
        return []  # or registering would read the database

    def collect(self) -> Iterator[Metric]:
        report = None
        readable = True
        try:
            report = read_report(self._config)
            self._checked_at = 0.0 if report is None else report["checked_at"] or 0.0
        except Exception as error:  # the controller's metrics share the scrape
            readable = False
            log.debug("cannot read the audit's results", extra={"cause": str(error)})
        yield _gauge("readable", "1 if the audit's database answered this scrape.", readable)
        meaning = "When the audit had last caught up on every partition; 0 if it never has."
        yield _gauge("last_success_timestamp_seconds", meaning, self._checked_at)
        if report is not None:
            yield from _verdicts(report)
            yield from _against_home(report)
            yield from _spans(report["windows"])


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"dynrep_audit_{name}", meaning, float(value))


def _verdicts(report: Mapping[str, Any]) -> Iterator[Metric]:
    if report["bound"] is not None:
        yield _gauge("bound", "The running policy's proven bound. Absent if it has none.", report["bound"])
    meaning = "1 if any partition's cost since its baseline breaks the policy's bound, or its promise."
    yield _gauge("bound_exceeded", meaning, report["bound_exceeded"])
    yield _gauge("optimum_exact", "0 if the optimum is only a lower bound.", report["optimum_exact"])
    meaning = "Events since the baseline that only one of the controller and the audit saw."
    yield _gauge("miscounted_events", meaning, report["miscounted_events"])
    meaning = "Checkpoints at which a partition was above the bound or the promise."
    yield CounterMetricFamily("dynrep_audit_exceeded_windows", meaning, report["exceeded_windows"])
    baselines = CounterMetricFamily("dynrep_audit_baselines", "Partitions' new baselines.", labels=["reason"])
    for reason, count in report["baselines"].items():
        baselines.add_metric([reason], count)
    yield baselines


def _against_home(report: Mapping[str, Any]) -> Iterator[Metric]:
    if report["max_overspend"] is not None:
        meaning = "The share by which the policy may cost more than home. Absent if it promises nothing."
        yield _gauge("max_overspend", meaning, report["max_overspend"])
    meaning = "1 if any partition's cost since its baseline is above (1 + max_overspend) times home's."
    yield _gauge("overspent", meaning, report["overspent"])
    if report["against_home"] is not None:
        meaning = "What home would have cost since the start, less what the controller spent."
        yield _gauge("saved_against_home", meaning, report["saved_against_home"])
        meaning = "What home would have cost since the start."
        yield _gauge("home_cost", meaning, report["against_home"]["home_cost"])


def _spans(spans: Mapping[str, Any]) -> Iterator[Metric]:
    for key, (name, meaning) in _BY_WINDOW.items():
        family = GaugeMetricFamily(f"dynrep_audit_{name}", meaning, labels=["window"])
        for window, span in spans.items():
            if span[key] is not None:
                family.add_metric([window], span[key])
        yield family
    for key, (name, meaning) in _BY_SHADOW.items():
        family = GaugeMetricFamily(f"dynrep_audit_{name}", meaning, labels=["policy", "window"])
        for window, span in spans.items():
            for policy, shadow in span["shadows"].items():
                family.add_metric([policy, window], shadow[key])
        yield family
