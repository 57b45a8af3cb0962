"""The catalog's totals over all partitions, for the metrics and `dynrep status`."""

import time
from collections import Counter
from collections.abc import Iterable
from math import inf

from msgspec import Struct, field

from controller.catalog.catalog import Catalog
from controller.core.state import Controls, PartitionRecord, terms_from_json
from controller.wire import SILENCE_SECONDS
from policies.ledger import Ledger


class Bill(Struct):
    """One site's share of a ledger."""

    storage: float = 0.0
    transfer: float = 0.0
    second_transfer: float = 0.0
    copies: int = 0
    size_bytes: int = 0


class SiteSummary(Struct):
    desired: Bill = field(default_factory=Bill)
    confirmed: Bill = field(default_factory=Bill)
    hits: int = 0
    misses: int = 0
    holdings: int = 0  # objects that the site holds, or may hold
    unacknowledged: int = 0
    oldest_command_at: float | None = None
    online: bool = False
    heard_at: float | None = None
    acks: dict[str, int] = {}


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
    partitions: list[PartitionSummary] = []
    sites: dict[str, SiteSummary] = {}
    decisions: Counter[str] = field(default_factory=Counter)  # by "command reason"
    counts: Counter[str] = field(default_factory=Counter)  # as in `PartitionRecord`

    def counted(self, kind: str) -> dict[str, int]:
        return {
            key.removeprefix(f"{kind} "): n for key, n in self.counts.items() if key.startswith(f"{kind} ")
        }

    def site(self, name: str) -> SiteSummary:
        return self.sites.setdefault(name, SiteSummary())


def summarise(catalog: Catalog, sites: Iterable[str]) -> Summary:
    """`sites` appear even if nothing has happened there."""
    view, reports = catalog.view(), catalog.reports()
    summary = Summary(view.dry_run, view.controls, sites={site: SiteSummary() for site in sites})
    for number, owner, caught_up_at, progress in catalog.partitions():
        partition = PartitionSummary(number, owner, caught_up_at, int(reports.get(f"lag {number}", 0)))
        summary.partitions.append(partition)
        if progress is not None:
            partition.offset, partition.clock = (
                progress.offset,
                progress.clock if progress.clock > -inf else None,
            )
            summary.policy = summary.policy or terms_from_json(progress.terms).policy
            _add(summary, progress)
    for key, count in summary.counted("ack").items():
        name, outcome = key.split()
        summary.site(name).acks[outcome] = count
    for name, site in summary.sites.items():
        site.heard_at = reports.get(f"heard {name}")
        # With no controller running, the latest report grows old.
        fresh = site.heard_at is not None and time.time() - site.heard_at < SILENCE_SECONDS
        site.online = fresh and bool(reports.get(f"online {name}"))
        oldest = min(
            (reports.get(f"oldest {p.partition} {name}", inf) for p in summary.partitions), default=inf
        )
        site.oldest_command_at = oldest if site.unacknowledged and oldest < inf else None
    return summary


def _add(summary: Summary, progress: PartitionRecord) -> None:
    summary.events += progress.events
    summary.objects += progress.objects
    summary.unconfirmed_objects += progress.stranded
    summary.decisions.update(progress.ledger.decisions)
    summary.counts.update(progress.counts)
    for name, account in progress.ledger.accounts.items():
        site = summary.site(name)
        site.hits += account.hits
        site.misses += account.misses
        _add_bill(site.desired, progress.ledger, name)
    for name in progress.confirmed.accounts:
        _add_bill(summary.site(name).confirmed, progress.confirmed, name)
    for name, count in progress.holdings.items():
        summary.site(name).holdings += count
    for name, count in progress.unacknowledged.items():
        summary.site(name).unacknowledged += count


def _add_bill(bill: Bill, ledger: Ledger, site: str) -> None:
    for name in bill.__struct_fields__:
        setattr(bill, name, getattr(bill, name) + getattr(ledger.accounts[site], name))
