"""Shows the sites' trash, brings deleted objects back from it, and empties it early.

An undelete writes the kept bytes again as a new version, through the agent's ordinary write path. It is
refused if the object exists, or has changed again since the delete, so it never replaces newer bytes.
"""

import asyncio
import contextlib
from typing import Any

from controller.agent.peers import HttpPeers, open_peers
from controller.agent.ports import PeerError
from controller.agent.protocol import Undeletable
from controller.catalog.catalog import Catalog
from controller.catalog.connect import open_existing
from controller.catalog.summary import MONTH_SECONDS
from controller.config import Config
from controller.core.state import decode_record
from controller.tables import printable, table_text
from offline_audit.report.figures import count_text, money, size_text, time_text

MAX_ROWS = 50  # in the text; the JSON has them all


class _RefusedError(Exception):
    """Why one object cannot be brought back."""


async def read_trash(config: Config, prefix: str, empty: bool = False) -> dict[str, Any]:
    """With `empty`, what it lists has been deleted for good."""
    rate = config.terms().prices.rate
    items: list[dict[str, Any]] = []
    unreachable: dict[str, str] = {}
    async with open_peers(config) as peers:
        for site in peers.others:
            try:
                async for item in peers.trash(site, prefix, empty):
                    items.append(
                        {
                            "object": item.object,
                            "site": site,
                            "size": item.size,
                            "deleted_at": item.deleted_at,
                            "keep_until": item.keep_until,
                        }
                    )
            except PeerError as error:
                unreachable[site] = str(error)
    items.sort(key=lambda item: item["deleted_at"], reverse=True)
    return {
        "ok": not unreachable,
        "emptied": empty,
        "objects": items,
        "size_bytes": sum(item["size"] for item in items),
        "cost_per_month": sum(item["size"] * rate[item["site"]] * MONTH_SECONDS for item in items),
        "unreachable": unreachable,
    }


def trash_text(report: dict[str, Any]) -> str:
    items = report["objects"]
    contents = f"{count_text(len(items), 'object')} ({size_text(report['size_bytes'])})"
    lines = [f"The trash holds {contents}, which costs {money(report['cost_per_month'])} a month."]
    if report["emptied"]:
        lines = [f"Deleted {contents} for good."]
    elif items:
        rows = [["object", "site", "size", "deleted (UTC)", "kept until (UTC)"]]
        for item in items[:MAX_ROWS]:
            times = [time_text(min(item[key], 2.5e11)) for key in ("deleted_at", "keep_until")]
            rows.append([printable(item["object"]), item["site"], size_text(item["size"]), *times])
        lines += ["", table_text(rows, (0, 1))]
        if len(items) > MAX_ROWS:
            lines.append(f"and {len(items) - MAX_ROWS:,} more; --json lists them all.")
    lines += [
        f"{site} could not be asked: {printable(cause)}" for site, cause in report["unreachable"].items()
    ]
    return "\n".join(lines)


async def undelete(config: Config, names: list[str], prefix: str | None) -> dict[str, Any]:
    """`prefix` adds every object in the trash whose name starts with it."""
    restored: dict[str, str] = {}
    failed: dict[str, str] = {}
    unreachable: dict[str, str] = {}
    if prefix is not None:
        trash = await read_trash(config, prefix)
        names = [*names, *(item["object"] for item in trash["objects"])]
        unreachable = trash["unreachable"]
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        async with open_peers(config) as peers:
            sites = [site for site in peers.others if site not in catalog.view().controls.lost]
            for name in dict.fromkeys(names):
                try:
                    restored[name] = await _undelete(catalog, peers, sites, name)
                except _RefusedError as error:
                    failed[name] = str(error)
    return {
        "ok": not failed and not unreachable,
        "restored": restored,
        "failed": failed,
        "unreachable": unreachable,
    }


async def _undelete(catalog: Catalog, peers: HttpPeers, sites: list[str], name: str) -> str:
    """Returns the site that has the object now."""
    if name != name.encode(errors="replace").decode():
        raise _RefusedError("the name is not UTF-8")
    rows = catalog.objects([name])
    life = decode_record(rows[0][2]).life if rows and rows[0][2] else None
    if life is not None and not life.deleted and life.changes:
        raise _RefusedError("it exists, as far as the controller has heard")

    answers = await asyncio.gather(*(peers.undeletable(site, name) for site in sites), return_exceptions=True)
    offers = {site: a for site, a in zip(sites, answers, strict=True) if isinstance(a, Undeletable)}
    silent = [site for site, a in zip(sites, answers, strict=True) if isinstance(a, BaseException)]
    # The tombstone may have expired, and a read may since have made the catalog assume that the object is
    # back.
    has_tombstone = life is not None and life.deleted
    if not has_tombstone and any(not offer.in_trash for offer in offers.values()):
        raise _RefusedError("it exists")
    if not offers:
        raise _RefusedError(
            "no site's trash has it" + (f", but {', '.join(silent)} did not answer" if silent else "")
        )
    site = max(offers, key=lambda site: offers[site].written_at)
    try:
        await peers.undelete(site, name, life.changed_at if life else 0.0)
    except PeerError as error:
        raise _RefusedError(f"{site}: {error}") from None
    return site


def undelete_text(report: dict[str, Any]) -> str:
    lines = [f"Brought back {printable(name)} at {site}." for name, site in report["restored"].items()]
    lines += [
        f"Cannot bring back {printable(name)}: {printable(why)}." for name, why in report["failed"].items()
    ]
    lines += [
        f"{site} could not be asked: {printable(cause)}" for site, cause in report["unreachable"].items()
    ]
    return "\n".join(lines) if lines else "The trash has nothing with that prefix."
