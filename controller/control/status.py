"""The state of a deployment, as JSON and as text."""

import contextlib
import time
from typing import Any

import msgspec
from rich.console import Console
from rich.table import Table

from controller.catalog.connect import open_existing
from controller.catalog.summary import Bill, summarise
from controller.config import Config


def read_status(config: Config) -> dict[str, Any]:
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        summary = summarise(catalog, config.sites)
    controls, sites = summary.controls, summary.sites.values()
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


def print_status(status: dict[str, Any], console: Console) -> None:
    console.print(status["cost"], Table(), time.time())
