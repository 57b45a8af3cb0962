"""The state of a deployment, as JSON and as text."""

import contextlib
import time
from typing import Any

import msgspec

from controller.audit.report import read_report
from controller.audit.table import report_text
from controller.catalog.connect import open_existing
from controller.catalog.summary import Bill, summarise
from controller.config import Config
from controller.tables import printable, table_text
from offline_audit.report.figures import count_text, money, size_text, span_text, time_text


def read_status(config: Config) -> dict[str, Any]:
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        summary = summarise(catalog, config.sites)
    controls, sites = summary.controls, summary.sites.values()
    audit = read_report(config)
    return {
        "dry_run": summary.dry_run,
        "policy": summary.policy,
        "paused": controls.paused,
        "pause_reason": controls.reason or None,
        "events": summary.events,
        "late": summary.counts["late"],
        "rejected": sum(summary.counted("rejected").values()),
        "objects": summary.objects,
        "unconfirmed_objects": summary.unconfirmed_objects,
        "pending_commands": sum(site.unacknowledged for site in sites),
        "commands": summary.counted("command"),
        "cost": _cost([site.desired for site in sites]),
        "confirmed_cost": _cost([site.confirmed for site in sites]),
        "ratio": audit and audit["windows"].get("all", {}).get("ratio"),
        "bound": audit and audit["bound"],
        "audit": audit,
        "partitions": msgspec.to_builtins(summary.partitions),
        "sites": {
            name: msgspec.to_builtins(site) | {"drained": name in controls.drained}
            for name, site in summary.sites.items()
        },
    }


def _cost(bills: list[Bill]) -> dict[str, float]:
    cost = {
        kind: sum(getattr(bill, kind) for bill in bills)
        for kind in ("storage", "transfer", "second_transfer")
    }
    return cost | {"total": cost["storage"] + cost["transfer"]}


def status_text(status: dict[str, Any]) -> str:
    now, cost, confirmed = time.time(), status["cost"], status["confirmed_cost"]
    lines = [
        f"{'Dry run' if status['dry_run'] else 'Live'}, policy {status['policy'] or 'not started'}: "
        f"{count_text(status['events'], 'event')} "
        f"({status['late']:,} late, {status['rejected']:,} rejected), "
        f"{count_text(status['objects'], 'object')}, "
        f"{count_text(status['pending_commands'], 'pending command')}.",
        f"Spent {money(cost['total'])}: storage {money(cost['storage'], cost['total'])}, "
        f"transfer {money(cost['transfer'], cost['total'])}.",
    ]
    if cost["second_transfer"]:
        lines.append(f"Second transfers, outside that and the ratio: {money(cost['second_transfer'])}.")
    if not status["dry_run"]:
        lines.append(f"What the sites confirmed cost {money(confirmed['total'], cost['total'])}.")
    if status["paused"]:
        lines.append(f"PAUSED, {pause_text(status['paused'])}: {printable(status['pause_reason'] or '')}")
    if count := status["unconfirmed_objects"]:
        lines.append(f"No confirmed copy of {count_text(count, 'object')}; `dynrep verify` names them.")

    partitions = [["partition", "owner", "offset", "lag", "clock (UTC)", "caught up"]]
    for row in status["partitions"]:
        offset = "-" if row["offset"] is None else f"{row['offset']:,}"
        clock = "-" if row["clock"] is None else time_text(row["clock"])
        caught_up = f"{span_text(max(0, now - row['caught_up_at']))} ago" if row["caught_up_at"] else "never"
        partitions.append([str(row["partition"]), row["owner"], offset, f"{row['lag']:,}", clock, caught_up])
    sites = [["site", "agent", "desired", "confirmed", "stored", "pending", "cost", "confirmed cost"]]
    for name, site in status["sites"].items():
        bills = site["desired"], site["confirmed"]
        sites.append(
            [
                name,
                _site_state(site),
                *(f"{bill['copies']:,}" for bill in bills),
                size_text(site["confirmed"]["size_bytes"]),
                f"{site['unacknowledged']:,}",
                *(money(bill["storage"] + bill["transfer"], cost["total"]) for bill in bills),
            ]
        )
    tables = table_text(partitions, (0, 1)), table_text(sites, (0, 1))
    return "\n\n".join(["\n".join(lines), *tables, report_text(status["audit"])])


def pause_text(paused: str) -> str:
    return "no drop is sent" if paused == "drops" else "no command is sent"


def _site_state(site: dict[str, Any]) -> str:
    state = "never heard" if site["heard_at"] is None else "online" if site["online"] else "offline"
    if not site["drained"]:
        return state
    return f"{state}, draining {site['holdings']:,}" if site["holdings"] else f"{state}, drained and empty"
