"""The controller's metrics. They are read from the catalog, so restarts and rebalances do not move them.

Every controller of a catalog exports the same totals: aggregate with `max`, not `sum`, across instances.
"""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from msgspec.structs import asdict
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.catalog.catalog import Catalog
from controller.catalog.connect import NoCatalogError, open_existing
from controller.catalog.database import UnavailableError
from controller.catalog.summary import SiteBill, Summary, summarise
from controller.config import Config
from controller.core.standing import Trouble
from controller.wire import Outcome
from policies.events import Action
from policies.rules import Breach

log = logging.getLogger(__name__)

REJECTIONS = ("malformed", "too_large", "bad_number", "bad_name", "unknown_site", "future")
IGNORED = ("repeated", "superseded", "read_after_delete")


class CatalogCollector(Collector):
    def __init__(self, config: Config) -> None:
        self._config = config
        self._lock = threading.Lock()
        self._catalog: Catalog | None = None

    def close(self) -> None:
        if self._catalog is not None:
            with self._lock:
                self._catalog.close()

    def collect(self) -> Iterator[Metric]:
        summary = self._read()
        yield _metric("catalog_up", "Whether this process could read the catalog.", summary is not None)
        if summary is not None:
            yield from _events(summary)
            yield from _costs(summary, self._config.source.format != "dynrep")
            yield from _commands(summary)
            yield from _state(summary)
            yield from _hazards(summary)
            yield from _stores(summary)
            yield from _rules(summary)

    def _read(self) -> Summary | None:
        with self._lock:
            try:
                self._catalog = self._catalog or open_existing(self._config.catalog)
                return summarise(self._catalog, self._config.sites)
            except (UnavailableError, NoCatalogError):
                if self._catalog is not None:
                    self._catalog.close()
                self._catalog = None
                return None


def _metric(name: str, text: str, values: float | Mapping[Any, float], *labels: str) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"dynrep_{name}", text, labels=labels)
    for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
        family.add_metric(key if isinstance(key, tuple) else [str(key)], float(value))
    return family


def _events(summary: Summary) -> Iterator[Metric]:
    counts = summary.counts
    sites = summary.sites.items()
    rejected = dict.fromkeys(REJECTIONS, 0) | counts.rejections()
    ignored = {verdict: counts.verdicts().get(verdict, 0) for verdict in IGNORED}
    ignored["no_demand"] = counts.of("ignored")
    ignored["echo"] = counts.of("echo")
    yield _metric("early_events_total", "Events that were ahead of the wall clock.", counts.of("ahead"))
    yield _metric("events_total", "Valid events that were applied.", summary.events)
    yield _metric("late_events_total", "Events older than their partition's clock.", counts.of("late"))
    yield _metric("rejected_events_total", "Events sent to the dead-letter topic.", rejected, "reason")
    yield _metric("ignored_events_total", "Messages and events that changed nothing.", ignored, "reason")
    yield _metric(
        "forwarded_events_total", "Events that arrived off their object's partition.", counts.of("forwarded")
    )
    yield _metric(
        "size_mismatches_total", "Reads that gave another size than their version's.", counts.of("other_size")
    )
    yield _metric("hits_total", "Reads at a site with a desired copy.", {n: s.hits for n, s in sites}, "site")
    yield _metric("misses_total", "Reads at a site with none.", {n: s.misses for n, s in sites}, "site")


def _costs(summary: Summary, from_logs: bool) -> Iterator[Metric]:
    desired = {name: site.desired for name, site in summary.sites.items()}
    confirmed = {name: site.confirmed for name, site in summary.sites.items()}
    kinds = ["storage", "transfer"]
    second = (
        ["second_transfer"] if from_logs or any(bill.second_transfer for bill in desired.values()) else []
    )

    def costs(bills: dict[str, SiteBill], kinds: list[str]) -> dict[tuple[str, str], float]:
        return {(kind, site): getattr(bill, kind) for kind in kinds for site, bill in bills.items()}

    text = "The ledger: what the policy's decisions cost."
    yield _metric("cost_total", text, costs(desired, kinds + second), "kind", "site")
    text = "What the copies, transfers and store requests that sites confirmed cost."
    yield _metric("confirmed_cost_total", text, costs(confirmed, [*kinds, "requests"]), "kind", "site")
    for prefix, bills, whose in (
        ("", desired, "the policy desires"),
        ("confirmed_", confirmed, "sites confirmed"),
    ):
        yield _metric(
            f"{prefix}copies", f"Copies that {whose}.", {s: b.copies for s, b in bills.items()}, "site"
        )
        sizes = {site: bill.size_bytes for site, bill in bills.items()}
        yield _metric(f"{prefix}stored_bytes", f"Bytes in the copies that {whose}.", sizes, "site")
    yield _metric("objects", "Live objects.", summary.objects)
    text = "Live objects whose current version no site could confirm."
    yield _metric("unconfirmed_objects", text, summary.unconfirmed_objects)


def _commands(summary: Summary) -> Iterator[Metric]:
    sites = summary.sites.items()
    now = time.time()
    decisions = {tuple(key.split(" ", 1)): count for key, count in summary.decisions.items()}
    sent = dict.fromkeys(get_args(Action), 0) | summary.counts.commands()
    sent["create"] += sent["transfer"]
    acks = {
        (name, outcome): site.acks.get(outcome, 0) for name, site in sites for outcome in get_args(Outcome)
    }
    waiting = {name: site.unacknowledged for name, site in sites}
    ages = {name: max(0, now - (site.oldest_command_at or now)) for name, site in sites}
    yield _metric(
        "decisions_total", "The policy's decisions, in a dry run too.", decisions, "command", "reason"
    )
    yield _metric("commands_total", "Commands issued. A transfer carries a create.", sent, "command")
    yield _metric(
        "resent_commands_total", "Commands sent again for want of an ack.", summary.counts.of("resent")
    )
    yield _metric("acks_total", "Answers from sites.", acks, "site", "outcome")
    yield _metric("unacknowledged_commands", "Commands that await an answer.", waiting, "site")
    yield _metric("oldest_command_age_seconds", "How long the oldest of them has waited.", ages, "site")


def _state(summary: Summary) -> Iterator[Metric]:
    sites = summary.sites.items()
    controls = summary.controls
    lag = {p.partition: p.lag for p in summary.partitions}
    caught_up = {p.partition: p.caught_up_at for p in summary.partitions}
    heard = {name: site.heard_at or 0 for name, site in sites}
    paused = {"drops": controls.paused is not None, "all": controls.paused == "all"}
    yield _metric("consumer_lag", "Records in Kafka that are not yet applied.", lag, "partition")
    yield _metric(
        "caught_up_timestamp_seconds", "When nothing was last left to apply.", caught_up, "partition"
    )
    yield _metric(
        "site_online", "Whether the site's agent is connected.", {n: s.online for n, s in sites}, "site"
    )
    yield _metric("site_heard_timestamp_seconds", "When its agent last spoke; 0 for never.", heard, "site")
    drained = {name: name in controls.drained for name, _ in sites}
    yield _metric("site_drained", "Whether an operator has drained the site.", drained, "site")
    yield _metric("paused", "Whether an operator has paused these commands.", paused, "commands")
    yield _metric("dry_run", "Whether the catalog is a dry run's.", summary.dry_run)


def _hazards(summary: Summary) -> Iterator[Metric]:
    sites = summary.sites.items()
    kinds = [trouble.name.lower() for trouble in Trouble if trouble]
    troubles = {(name, kind): site.trouble == kind for name, site in sites for kind in kinds}
    foreign = {name: site.foreign_controller for name, site in sites}
    full = {name: site.full for name, site in sites}
    keeping = {name: site.keeps_old_versions for name, site in sites}
    skews = {name: site.clock_skew_seconds for name, site in sites}
    yield _metric("site_trouble", "Why a site that answers is not commanded.", troubles, "site", "trouble")
    yield _metric("site_foreign_controller", "Whether it is refusing another controller.", foreign, "site")
    yield _metric("site_full", "Whether its disk is full.", full, "site")
    yield _metric("site_keeps_old_versions", "Whether its bucket keeps dropped bytes.", keeping, "site")
    yield _metric("site_clock_skew_seconds", "How far its clock is ahead of the controller's.", skews, "site")


def _stores(summary: Summary) -> Iterator[Metric]:
    sites = summary.sites.items()
    requests = {(name, kind): n for name, site in sites for kind, n in asdict(site.store_requests).items()}
    bytes_read = {name: site.store_bytes_read for name, site in sites}
    trash_objects = {name: site.trash.objects for name, site in sites}
    trash_bytes = {name: site.trash.size_bytes for name, site in sites}
    trash_cost = {name: site.trash.cost_per_month for name, site in sites}
    yield _metric("store_requests_total", "The agents' own store requests.", requests, "site", "request")
    yield _metric("store_read_bytes_total", "Bytes that agents read from their stores.", bytes_read, "site")
    yield _metric("trash_objects", "Deleted objects that are kept aside.", trash_objects, "site")
    yield _metric("trash_bytes", "Their bytes.", trash_bytes, "site")
    yield _metric("trash_cost_per_month", "What keeping them costs in a month.", trash_cost, "site")


def _rules(summary: Summary) -> Iterator[Metric]:
    breaches = {breach: summary.breaches[breach] for breach in get_args(Breach)}
    ages = [time.time() - since for since, _ in summary.oldest_breaches]
    yield _metric("rule_breaches", "Objects whose confirmed copies break a placement rule.", breaches, "rule")
    yield _metric("oldest_rule_breach_age_seconds", "For how long the oldest has done so.", max([0, *ages]))
