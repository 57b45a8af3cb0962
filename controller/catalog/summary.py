"""The catalog's totals over all partitions, for the metrics and `dynrep status`."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from math import inf

from msgspec import Struct, field

from controller.catalog.catalog import Catalog
from controller.catalog.reports import Reports
from controller.core.counts import Counts
from controller.core.jobs import SAMPLE_SECONDS, speed
from controller.core.ports import BREACH
from controller.core.state import Controls, Job, PartitionRecord, SiteUsage, terms_from_json
from controller.wire import SILENCE_SECONDS
from policies.ledger import Account
from policies.prices import Prices

MONTH_SECONDS = 730 * 3600.0
MAX_NAMED_BREACHES = 5


class SiteBill(Struct):
    """One site's share of a ledger."""

    storage: float = 0.0
    transfer: float = 0.0
    second_transfer: float = 0.0
    copies: int = 0
    size_bytes: int = 0
    requests: float = 0.0  # the cost of the agent's own store requests, in the confirmed bill alone


class StoreRequests(Struct):
    """What a site's agents have asked of its store, beyond the one request that each client pays for."""

    get: int = 0
    put: int = 0
    list: int = 0
    delete: int = 0


class TrashSummary(Struct):
    objects: int = 0
    size_bytes: int = 0
    cost_per_month: float = 0.0


class JobSummary(Struct):
    """A drain or an import that is under way, counted in objects."""

    started_at: float
    done: int
    total: int
    growing: bool  # an import is still adding to `total`
    per_second: float  # in the last minute
    seconds_left: float | None  # None if nothing was done in that time


class SiteSummary(Struct):
    desired: SiteBill = field(default_factory=SiteBill)
    confirmed: SiteBill = field(default_factory=SiteBill)
    hits: int = 0
    misses: int = 0
    holdings: int = 0  # objects that the site holds, or may hold
    unacknowledged: int = 0
    oldest_command_at: float | None = None
    online: bool = False
    heard_at: float | None = None
    acks: dict[str, int] = {}
    unreachable: bool = False  # for so long that its copies do not count toward a rule
    other_rules: bool = False  # in its agent's config
    trouble: str | None = None  # the name of a `Trouble`, in lower case
    full: bool = False
    foreign_controller: bool = False
    keeps_old_versions: bool = False
    clock_skew_seconds: float = 0.0
    trash: TrashSummary = field(default_factory=TrashSummary)
    store_requests: StoreRequests = field(default_factory=StoreRequests)
    store_bytes_read: int = 0
    draining: JobSummary | None = None
    importing: JobSummary | None = None


class PartitionSummary(Struct):
    partition: int
    owner: str
    caught_up_at: float
    lag: int
    offset: int | None = None
    clock: float | None = None


class Summary(Struct):
    dry_run: bool
    controls: Controls
    policy: str | None = None
    events: int = 0
    objects: int = 0
    unconfirmed_objects: int = 0
    breaching_objects: int = 0  # that break their placement rule
    breaches: Counter[str] = field(default_factory=Counter)
    oldest_breaches: list[tuple[float, str]] = []  # since when, and the object
    partitions: list[PartitionSummary] = []
    sites: dict[str, SiteSummary] = {}
    decisions: Counter[str] = field(default_factory=Counter)  # by "command reason", as in the ledger
    counts: Counts = field(default_factory=Counts)

    def site(self, name: str) -> SiteSummary:
        return self.sites.setdefault(name, SiteSummary())


def summarise(catalog: Catalog, sites: Iterable[str]) -> Summary:
    """`sites` appear even if nothing has happened there."""
    view = catalog.view()
    reports = Reports(catalog.reports())
    summary = Summary(view.dry_run, view.controls, sites={site: SiteSummary() for site in sites})
    prices = None
    states = catalog.partitions()
    for number, owner, caught_up_at, progress in states:
        partition = PartitionSummary(number, owner, caught_up_at, reports.lag(number))
        summary.partitions.append(partition)
        if progress is None:
            continue
        partition.offset = progress.offset
        partition.clock = progress.clock if progress.clock > -inf else None
        if prices is None:
            terms = terms_from_json(progress.terms)
            summary.policy = terms.policy
            prices = terms.prices
        _add_partition(summary, progress)
        if progress.breaching:
            waiting = catalog.timers(number, BREACH, -inf, MAX_NAMED_BREACHES)
            summary.oldest_breaches += [(since, name) for name, since in waiting]
    summary.oldest_breaches = sorted(summary.oldest_breaches)[:MAX_NAMED_BREACHES]
    records = [state.progress for state in states if state.progress is not None]
    now = time.time()
    for name, site in summary.sites.items():
        _add_reports(summary, name, reports, prices)
        site.importing = summarise_job([r.imports[name] for r in records if name in r.imports], now)
        if name in view.controls.drained:
            site.draining = summarise_job([r.drains[name] for r in records if name in r.drains], now)
    return summary


def summarise_job(parts: Sequence[Job], now: float) -> JobSummary | None:
    """`parts` are the partitions' own. They share the site, so their speeds add up."""
    left = sum(part.left for part in parts)
    growing = any(now - part.grew_at < SAMPLE_SECONDS for part in parts)
    if not left:
        return None
    done = sum(part.done for part in parts)
    per_second = sum(speed(part, now) for part in parts)
    started_at = min(part.started_at for part in parts)
    seconds_left = left / per_second if per_second else None
    return JobSummary(started_at, done, done + left, growing, per_second, seconds_left)


def _add_partition(summary: Summary, progress: PartitionRecord) -> None:
    summary.events += progress.events
    summary.objects += progress.objects
    summary.unconfirmed_objects += progress.stranded
    summary.breaching_objects += progress.breaching
    summary.breaches.update(progress.breaches)
    for name in progress.unreachable:
        summary.site(name).unreachable = True
    summary.decisions.update(progress.ledger.decisions)
    summary.counts.add_all(progress.counts)
    for name, account in progress.ledger.accounts.items():
        site = summary.site(name)
        site.hits += account.hits
        site.misses += account.misses
        _add_account(site.desired, account)
    for name, account in progress.confirmed.accounts.items():
        _add_account(summary.site(name).confirmed, account)
    for name, usage in progress.usage.items():
        _add_usage(summary.site(name), usage)
    for name, count in progress.holdings.items():
        summary.site(name).holdings += count
    for name, count in progress.unacknowledged.items():
        summary.site(name).unacknowledged += count


def _add_account(bill: SiteBill, account: Account) -> None:
    bill.storage += account.storage
    bill.transfer += account.transfer
    bill.second_transfer += account.second_transfer
    bill.copies += account.copies
    bill.size_bytes += account.size_bytes


def _add_usage(site: SiteSummary, usage: SiteUsage) -> None:
    site.confirmed.requests += usage.request_cost
    site.store_requests = StoreRequests(usage.gets, usage.puts, usage.lists, usage.deletes)
    site.store_bytes_read = usage.bytes_read


def _add_reports(summary: Summary, name: str, reports: Reports, prices: Prices | None) -> None:
    site = summary.sites[name]
    report = reports.site(name)
    site.acks = summary.counts.acks(name)
    site.heard_at = report.heard_at
    # With no controller running, the latest report grows old.
    is_fresh = report.heard_at is not None and time.time() - report.heard_at < SILENCE_SECONDS
    site.online = is_fresh and report.online
    site.trouble = report.trouble.name.lower() if report.trouble else None
    site.full = report.full
    site.other_rules = report.has_other_rules
    site.foreign_controller = report.hears_foreigner
    site.keeps_old_versions = report.keeps_old_versions
    site.clock_skew_seconds = report.skew_seconds
    rate = prices.rate.get(name, 0.0) if prices else 0.0
    site.trash = TrashSummary(
        report.trash_objects, report.trash_bytes, report.trash_bytes * rate * MONTH_SECONDS
    )
    oldest = min((reports.oldest_command(p.partition, name) for p in summary.partitions), default=inf)
    site.oldest_command_at = oldest if site.unacknowledged and oldest < inf else None
