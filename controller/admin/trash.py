"""Shows the sites' trash, brings deleted objects back from it, and empties it early.

An undelete writes the kept bytes again as a new version, through the agent's ordinary write path. It is
refused if the object exists, or has changed again since the delete, so it never replaces newer bytes. It is
also refused while a site does not answer, because that site may have the version that was deleted last.
"""

import contextlib
from collections.abc import Iterator
from operator import itemgetter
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
_LATEST_SHOWN = 2.5e11  # Unix seconds; a date cannot be written after the year 9999


class _RefusedError(Exception):
    """Why one object cannot be brought back."""


async def read_trash(config: Config, prefix: str) -> dict[str, Any]:
    async with open_peers(config) as peers:
        items, unreachable = await _list_trash(peers, peers.others, prefix)
    return _report(config, items, unreachable, emptied=False)


async def empty_trash(config: Config, listed: dict[str, Any]) -> dict[str, Any]:
    """Delete for good what `read_trash` listed. Whatever has come since stays."""
    cleared = []
    unreachable = dict(listed["unreachable"])
    async with open_peers(config) as peers:
        for item in listed["objects"]:
            if item["site"] in unreachable:
                continue
            try:
                await peers.clear_trash(item["site"], item["object"], item["key"])
            except PeerError as error:
                unreachable[item["site"]] = str(error)
            else:
                cleared.append(item)
    return _report(config, cleared, unreachable, emptied=True)


def _report(
    config: Config, items: list[dict[str, Any]], unreachable: dict[str, str], emptied: bool
) -> dict[str, Any]:
    rate = config.terms().prices.rate
    return {
        "ok": not unreachable,
        "emptied": emptied,
        "objects": items,
        "size_bytes": sum(item["size"] for item in items),
        "cost_per_month": sum(item["size"] * rate[item["site"]] * MONTH_SECONDS for item in items),
        "unreachable": unreachable,
    }


async def _list_trash(
    peers: HttpPeers, sites: list[str], prefix: str
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """Returns the items, latest delete first, and the cause for each site that could not be asked."""
    items: list[dict[str, Any]] = []
    unreachable: dict[str, str] = {}
    for site in sites:
        try:
            async for item in peers.trash(site, prefix):
                items.append(
                    {
                        "object": item.object,
                        "site": site,
                        "key": item.key,
                        "size": item.size,
                        "deleted_at": item.deleted_at,
                        "keep_until": item.keep_until,
                    }
                )
        except PeerError as error:
            unreachable[site] = str(error)
    items.sort(key=itemgetter("deleted_at"), reverse=True)
    return items, unreachable


def trash_text(report: dict[str, Any]) -> str:
    items = report["objects"]
    contents = f"{count_text(len(items), 'object')} ({size_text(report['size_bytes'])})"
    lines = [f"The trash holds {contents}, which costs {money(report['cost_per_month'])} a month."]
    if report["emptied"]:
        lines = [f"Deleted {contents} for good."]
    elif items:
        rows = [["object", "site", "size", "deleted (UTC)", "kept until (UTC)"]]
        for item in items[:MAX_ROWS]:
            times = [time_text(min(item[key], _LATEST_SHOWN)) for key in ("deleted_at", "keep_until")]
            rows.append([printable(item["object"]), item["site"], size_text(item["size"]), *times])
        lines += ["", table_text(rows, (0, 1))]
        if len(items) > MAX_ROWS:
            lines.append(f"and {len(items) - MAX_ROWS:,} more; --json lists them all.")
    lines += [
        f"{site} could not be asked: {printable(cause)}" for site, cause in report["unreachable"].items()
    ]
    return "\n".join(lines)


async def undelete(config: Config, names: list[str], prefix: str | None) -> dict[str, Any]:
    """`prefix` adds every deleted object whose name starts with it, if a site still has its bytes."""
    restored: dict[str, str] = {}
    failed: dict[str, str] = {}
    unreachable: dict[str, str] = {}
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        written_off = catalog.view().controls.lost
        async with open_peers(config) as peers:
            sites = [site for site in peers.others if site not in written_off]
            if prefix is not None:
                # The catalog first: a copy that is dropped meanwhile is in the trash by the time we look.
                names = [*names, *_awaiting_drop(catalog, prefix)]
                items, unreachable = await _list_trash(peers, sites, prefix)
                names += [item["object"] for item in items]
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


def _awaiting_drop(catalog: Catalog, prefix: str) -> Iterator[str]:
    """Deleted objects that have not reached the trash, as while drops are paused."""
    for name, _, record in catalog.records():
        is_deleted = record.life is not None and record.life.deleted
        has_bytes = any(holding.state not in ("absent", "missing") for holding in record.holdings.values())
        if name.startswith(prefix) and is_deleted and has_bytes:
            yield name


async def _offer(peers: HttpPeers, site: str, name: str) -> Undeletable | None:
    try:
        return await peers.undeletable(site, name)
    except PeerError as error:
        raise _RefusedError(
            f"{site} may have its latest version, but does not answer ({error}). Start its agent or, if it "
            f"is gone for good, run `dynrep drain {site} --lost`"
        ) from None


async def _undelete(catalog: Catalog, peers: HttpPeers, sites: list[str], name: str) -> str:
    """Returns the site that has the object now."""
    if name != name.encode(errors="replace").decode():
        raise _RefusedError("the name is not UTF-8")
    stored = next((record for _, _, record in catalog.objects([name])), None)
    life = decode_record(stored).life if stored else None
    if life is not None and not life.deleted and life.changes:
        raise _RefusedError("it exists, as far as the controller has heard")

    offers = {site: offer for site in sites if (offer := await _offer(peers, site, name)) is not None}
    if not offers:
        raise _RefusedError("no site's trash has it")
    # The tombstone may have expired, and a read may since have made the catalog assume that it is back.
    has_tombstone = life is not None and life.deleted
    if not has_tombstone and any(not offer.in_trash for offer in offers.values()):
        raise _RefusedError("it exists")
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
    return "\n".join(lines) if lines else "No deleted object with that prefix is left to bring back."
