"""Compares the catalog with what the stores really hold."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Iterator
from typing import Any

from msgspec import Struct, to_builtins

from controller.agent.peers import HttpPeers, open_peers
from controller.agent.ports import PeerError
from controller.catalog.catalog import Catalog
from controller.catalog.connect import open_existing
from controller.config import Config
from controller.core.holdings import version_of
from controller.core.state import Doubt, decode_mail, encode
from controller.errors import UsageError
from controller.tables import printable, table_text

MAX_NAMED = 20
ALWAYS_PLAUSIBLE = 2  # so that one bad copy in a small store can be repaired
_BATCH = 5000


class Finding(Struct):
    """A count, and the first names."""

    count: int = 0
    objects: list[str] = []

    def add(self, name: str) -> None:
        self.count += 1
        if len(self.objects) < MAX_NAMED:
            self.objects.append(name)


class SiteReport(Struct):
    missing: Finding
    changed: Finding
    found: Finding  # copies of the current version that the catalog has no note of
    untracked: Finding
    checked: int = 0
    unreachable: str | None = None

    @property
    def bad(self) -> int:
        return self.missing.count + self.changed.count


async def verify(
    config: Config, sites: list[str], rehash: bool, repair: bool, max_percent: float
) -> dict[str, Any]:
    """A repair only has the controller check those copies, and make them again if the sites agree."""
    reports = {site: SiteReport(Finding(), Finding(), Finding(), Finding()) for site in sites}
    unconfirmed, started_at = Finding(), time.time()
    # An unnamed database lives in a temporary file, so a listing need not fit in memory.
    with (
        contextlib.closing(open_existing(config.catalog)) as catalog,
        contextlib.closing(sqlite3.connect("")) as seen,
    ):
        if catalog.view().dry_run:
            raise UsageError("this is a dry run's catalog, which has placed no copy to verify")
        seen.execute(
            "CREATE TABLE listed (name, site, version, checksum, PRIMARY KEY (name, site)) WITHOUT ROWID"
        )
        seen.execute("CREATE TABLE doubts (part, body)")
        async with open_peers(config) as peers:
            await asyncio.gather(*(_list(peers, site, rehash, seen, reports[site]) for site in sites))
        reached = {site: report for site, report in reports.items() if report.unreachable is None}
        seen.executemany(
            "INSERT INTO doubts VALUES (?, ?)", _compare(catalog, seen, reached, unconfirmed, started_at)
        )
        for name, site in seen.execute("SELECT name, site FROM listed"):
            if site in reached:
                reached[site].untracked.add(name)

        suspicious = [
            s for s, r in reached.items() if r.bad > max(ALWAYS_PLAUSIBLE, r.checked * max_percent / 100)
        ]
        repairs = 0
        if repair and not suspicious:
            doubts = seen.execute("SELECT * FROM doubts")
            while rows := doubts.fetchmany(_BATCH):
                with catalog.database.transaction():
                    catalog.post([(part, decode_mail(body)) for part, body in rows])
                repairs += len(rows)
    differs = bool(unconfirmed.count or any(report.bad for report in reached.values()))
    return {
        "ok": len(reached) == len(sites) and (not differs or repairs > 0),
        "sites": to_builtins(reports),
        "unconfirmed": to_builtins(unconfirmed),
        "suspicious": suspicious,
        "repairs": repairs,
    }


async def _list(
    peers: HttpPeers, site: str, rehash: bool, seen: sqlite3.Connection, report: SiteReport
) -> None:
    try:
        async for listed in peers.listing(site, rehash=rehash):
            checksum = listed.rehashed if rehash else listed.checksum
            seen.execute(
                "INSERT OR REPLACE INTO listed VALUES (?, ?, ?, ?)",
                [listed.name, site, listed.version, checksum],
            )
    except PeerError as error:
        report.unreachable = str(error)


def _compare(
    catalog: Catalog,
    seen: sqlite3.Connection,
    reports: dict[str, SiteReport],
    unconfirmed: Finding,
    since: float,
) -> Iterator[tuple[int, bytes]]:
    """Yields the copies in doubt, and leaves in `seen` only what the catalog does not know of."""
    for name, partition, record in catalog.records():
        if record.stranded:
            unconfirmed.add(name)
            yield partition, encode(Doubt(name, ""))
        rows = seen.execute("SELECT site, version, checksum FROM listed WHERE name = ?", [name])
        listed = {site: (version, checksum) for site, version, checksum in rows}
        for site, report in reports.items():
            holding, (version, checksum) = record.holdings.get(site), listed.get(site, (None, None))
            expected = holding is not None and (holding.state != "absent" or holding.command is not None)
            noted = expected and holding is not None and holding.old is None and holding.state != "missing"
            if not noted and checksum and record.version is not None and version == record.version.id:
                report.found.add(name)
                yield partition, encode(Doubt(name, site, (record.version.id, checksum)))
            elif not expected:
                continue
            # A copy that was confirmed since the listing began may rightly not be in it.
            elif holding is not None and holding.state == "held" and (holding.confirmed_at or 0) < since:
                report.checked += 1
                if checksum != version_of(record, holding).checksum:
                    (report.changed if site in listed else report.missing).add(name)
                    yield partition, encode(Doubt(name, site))
            seen.execute("DELETE FROM listed WHERE name = ? AND site = ?", [name, site])


def verify_text(report: dict[str, Any]) -> str:
    kinds = ("missing", "changed", "found", "untracked")
    rows, lines = [["site", "checked", *kinds]], []
    for name, site in report["sites"].items():
        if site["unreachable"]:
            lines.append(f"{name} could not be listed: {printable(site['unreachable'])}")
        else:
            rows.append([name, f"{site['checked']:,}", *(f"{site[kind]['count']:,}" for kind in kinds)])
            lines += [line for kind in kinds for line in _named(f"{kind} at {name}", site[kind])]
    lines += _named("with no confirmed copy", report["unconfirmed"])
    if any(site["untracked"]["count"] for site in report["sites"].values()):
        lines.append("Untracked objects are never touched. `dynrep import` adopts them.")
    if report["suspicious"]:
        lines.append(
            f"So much differs at {', '.join(report['suspicious'])} that nothing will be repaired. "
            "Check that the store is mounted and is the right one; if it is, raise --max-percent."
        )
    elif report["repairs"]:
        lines.append(f"The controller will check {report['repairs']:,} again, and copy those that are bad.")
    elif report["ok"]:
        lines.append("Every confirmed copy is there.")
    elif not any(site["unreachable"] for site in report["sites"].values()):
        lines.append("Nothing was changed. --repair has the bad copies made again.")
    return "\n".join([table_text(rows), "", *lines])


def _named(title: str, finding: dict[str, Any]) -> list[str]:
    more = finding["count"] - len(finding["objects"])
    lines = [f"  {printable(name)}" for name in finding["objects"]] + (
        [f"  and {more:,} more"] if more else []
    )
    return [f"Objects {title}:", *lines] if lines else []
