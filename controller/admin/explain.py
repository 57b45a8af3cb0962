"""One object: where its copies are, why, until when, and what it has cost."""

import contextlib
from math import inf
from typing import Any

from controller.catalog.connect import open_existing
from controller.config import Config
from controller.core.state import ObjectRecord, PartitionRecord, decode_record, terms_from_json
from controller.errors import UsageError
from controller.tables import printable, table_text
from offline_audit.report.figures import money, size_text, time_text


def explain(config: Config, name: str) -> dict[str, Any]:
    with (
        contextlib.closing(open_existing(config.catalog)) as catalog,
        catalog.database.transaction(write=False),
    ):
        rows = catalog.objects([name]) if name == name.encode(errors="replace").decode() else []
        partitions = {state.partition: state.progress for state in catalog.partitions()}
    _, number, stored = rows[0] if rows else (name, -1, None)
    record, progress = decode_record(stored) if stored else ObjectRecord(), partitions.get(number)
    if record.life is None or progress is None:
        raise UsageError(f"the catalog knows no object {name!r}; names are exact, with their letter case")
    version = record.version
    return {
        "object": name,
        "partition": number,
        "clock": progress.clock,
        "deleted": record.life.deleted,
        "changed_at": record.life.changed_at,
        "size": record.life.size,
        "version": version and version.id,
        "checksum": version and version.checksum,
        "cost": cost_of(record, progress),
        "copies": {site: _copy(record, site) for site in dict.fromkeys([*record.placed, *record.holdings])},
    }


def cost_of(record: ObjectRecord, progress: PartitionRecord) -> float:
    """Over all the versions that the catalog remembers, up to the partition's clock."""
    rate, size = terms_from_json(progress.terms).prices.rate, record.life.size if record.life else 0
    held = ((site, progress.clock - since) for site, (since, _) in record.placed.items())
    return record.spent + sum(rate.get(site, 0) * size * seconds for site, seconds in held)


def _copy(record: ObjectRecord, site: str) -> dict[str, Any]:
    holding, copies = record.holdings.get(site), record.copies
    until = copies.until.get(site) if copies else None
    pinned = copies is not None and copies.pinned and copies.first == site
    return {
        "desired": until is not None,
        "reason": record.placed[site][1] if site in record.placed else holding and holding.reason,
        "expires_at": None if until == inf else until,
        "keep_origin": pinned,
        "state": holding.state if holding else "absent",
        "old_version": holding.old.id if holding and holding.old else None,
        "pending": holding.command.command if holding and holding.command else None,
        "problem": holding and holding.problem,
    }


def explain_text(report: dict[str, Any]) -> str:
    what = "deleted" if report["deleted"] else f"{size_text(report['size'])}, version {report['version']} of"
    lines = [
        f"{printable(report['object'])}: {what} {time_text(report['changed_at'])} UTC.",
        f"It has cost {money(report['cost'])} up to {time_text(report['clock'])} UTC, "
        f"the clock of partition {report['partition']}.",
    ]
    rows = [["site", "wanted", "because", "expires (UTC)", "at the site", "pending", "latest problem"]]
    for site, copy in report["copies"].items():
        lasting = "never: keep_origin" if copy["keep_origin"] else "no expiry" if copy["desired"] else "-"
        rows.append(
            [
                site,
                "yes" if copy["desired"] else "no",
                copy["reason"],
                lasting if copy["expires_at"] is None else time_text(min(copy["expires_at"], 2.5e11)),
                copy["state"] + (", an old version" if copy["old_version"] else ""),
                copy["pending"] or "-",
                printable(copy["problem"] or "-"),
            ]
        )
    return "\n".join([*lines, "", table_text(rows, range(7))] if report["copies"] else lines)
