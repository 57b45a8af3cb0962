"""The state of a deployment, as JSON and as text."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import msgspec

from controller.admin.breaches import BREACH_TEXTS, OTHER_RULES
from controller.admin.orders import pause_text
from controller.audit.report import read_report
from controller.audit.table import report_text
from controller.catalog.connect import open_existing
from controller.catalog.reports import MAX_SKEW_SECONDS
from controller.catalog.summary import SiteBill, summarise
from controller.config import Config
from controller.core.standing import Trouble
from controller.tables import printable, table_text
from offline_audit.report.figures import count_text, money, size_text, span_text, time_text


def read_status(config: Config) -> dict[str, Any]:
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        summary = summarise(catalog, config.sites)
    controls = summary.controls
    sites = summary.sites.values()
    audit = read_report(config)
    return {
        "dry_run": summary.dry_run,
        "policy": summary.policy,
        "paused": controls.paused,
        "pause_reason": controls.reason or None,
        "events": summary.events,
        "late": summary.counts.of("late"),
        "rejected": sum(summary.counts.rejections().values()),
        "objects": summary.objects,
        "unconfirmed_objects": summary.unconfirmed_objects,
        "rule_breaches": {
            "objects": summary.breaching_objects,
            **{breach: summary.breaches[breach] for breach in BREACH_TEXTS},
            "oldest": [{"object": name, "since": since} for since, name in summary.oldest_breaches],
        },
        "pending_commands": sum(site.unacknowledged for site in sites),
        "commands": summary.counts.commands(),
        "cost": _cost([site.desired for site in sites]),
        "confirmed_cost": _cost([site.confirmed for site in sites]),
        "cost_before_recovery": controls.recovery.earlier_cost if controls.recovery else 0.0,
        "recovered_at": controls.recovery.at if controls.recovery else None,
        "saved_against_home": audit and audit.get("saved_against_home"),
        "ratio": audit and audit["windows"].get("all", {}).get("ratio"),
        "bound": audit and audit["bound"],
        "audit": audit,
        "partitions": msgspec.to_builtins(summary.partitions),
        "sites": {
            name: msgspec.to_builtins(site) | {"drained": name in controls.drained}
            for name, site in summary.sites.items()
        },
    }


def _cost(bills: list[SiteBill]) -> dict[str, float]:
    cost = {
        kind: sum(getattr(bill, kind) for bill in bills)
        for kind in ("storage", "transfer", "second_transfer", "requests")
    }
    return cost | {"total": cost["storage"] + cost["transfer"] + cost["requests"]}


def status_text(status: dict[str, Any]) -> str:
    lines = [*_totals(status), *_jobs(status), *_warnings(status)]
    return "\n\n".join(
        ["\n".join(lines), _partitions_table(status), _sites_table(status), report_text(status["audit"])]
    )


def _totals(status: dict[str, Any]) -> Iterator[str]:
    cost = status["cost"]
    confirmed = status["confirmed_cost"]
    yield (
        f"{'Dry run' if status['dry_run'] else 'Live'}, policy {status['policy'] or 'not started'}: "
        f"{count_text(status['events'], 'event')} "
        f"({status['late']:,} late, {status['rejected']:,} rejected), "
        f"{count_text(status['objects'], 'object')}, "
        f"{count_text(status['pending_commands'], 'pending command')}."
    )
    yield (
        f"Spent {money(cost['total'])}: storage {money(cost['storage'], cost['total'])}, "
        f"transfer {money(cost['transfer'], cost['total'])}."
    )
    if status["cost_before_recovery"]:
        yield f"Before `dynrep recover` began this catalog: {money(status['cost_before_recovery'])}."
    if cost["second_transfer"]:
        yield f"Second transfers, outside that and the ratio: {money(cost['second_transfer'])}."
    if not status["dry_run"]:
        yield (
            f"By what the sites confirmed, the bill is {money(confirmed['total'], cost['total'])}, of which "
            f"{money(confirmed['requests'], cost['total'])} went on the agents' own store requests."
        )
    trashes = [site["trash"] for site in status["sites"].values()]
    if objects := sum(trash["objects"] for trash in trashes):
        size = size_text(sum(trash["size_bytes"] for trash in trashes))
        monthly = money(sum(trash["cost_per_month"] for trash in trashes))
        yield f"The trash holds {count_text(objects, 'object')} ({size}), at a further {monthly} a month."


def _jobs(status: dict[str, Any]) -> Iterator[str]:
    for name, site in status["sites"].items():
        if job := site["importing"]:
            yield f"Importing at {name}: {_job_text(job, 'checked')}"
        if job := site["draining"]:
            yield f"Draining {name}: {_job_text(job, 'gone')}"


def _job_text(job: dict[str, Any], done_word: str) -> str:
    text = f"{job['done']:,} of {job['total']:,} copies {done_word} ({100 * job['done'] // job['total']}%)"
    if job["seconds_left"] is None:
        text += ", and none in the last minute." if job["done"] else "."
    else:
        left = span_text(max(1, round(job["seconds_left"])))
        text += f", {job['per_second']:,.1f} a second, about {left} left."
    return f"{text} More are still arriving." if job["growing"] else text


def _warnings(status: dict[str, Any]) -> Iterator[str]:
    if status["recovered_at"] is not None and status["policy"] is None:
        yield "What `dynrep recover` found will show here once a controller has started."
    if status["paused"]:
        yield f"PAUSED, {pause_text(status['paused'])}: {printable(status['pause_reason'] or '')}"
    if count := status["unconfirmed_objects"]:
        yield f"No confirmed copy of {count_text(count, 'object')}; `dynrep verify` names them."
    yield from _breaches(status["rule_breaches"])
    for name, site in status["sites"].items():
        if site["unreachable"]:
            yield f"Site {name} or its store has been away for so long that its copies do not count."
        if site["other_rules"]:
            yield f"The agent at {name} {OTHER_RULES}."
        if site["trouble"]:
            yield f"NOT COMMANDED: {Trouble[site['trouble'].upper()].sentence(name)}."
        if site["full"]:
            yield f"The disk at {name} is full, so that site takes no new bytes."
        if site["foreign_controller"]:
            yield f"Site {name} is refusing another deployment's controller; give that its own mqtt.prefix."
        if site["keeps_old_versions"]:
            yield f"The bucket at {name} keeps old versions for ever, so a drop saves nothing there."
        if abs(site["clock_skew_seconds"]) > MAX_SKEW_SECONDS:
            yield f"The clock at {name} is {site['clock_skew_seconds']:+.0f} s from the controller's."


def _breaches(breaches: dict[str, Any]) -> Iterator[str]:
    if not breaches["objects"]:
        return
    kinds = [f"{breaches[kind]:,} with {text}" for kind, text in BREACH_TEXTS.items() if breaches[kind]]
    yield f"A placement rule is not met for {count_text(breaches['objects'], 'object')}: {', '.join(kinds)}."
    for item in breaches["oldest"]:
        yield f"  {printable(item['object'])}, for {span_text(max(0, time.time() - item['since']))}"


def _partitions_table(status: dict[str, Any]) -> str:
    now = time.time()
    rows = [["partition", "owner", "offset", "lag", "clock (UTC)", "caught up"]]
    for row in status["partitions"]:
        offset = "-" if row["offset"] is None else f"{row['offset']:,}"
        clock = "-" if row["clock"] is None else time_text(row["clock"])
        caught_up = f"{span_text(max(0, now - row['caught_up_at']))} ago" if row["caught_up_at"] else "never"
        rows.append([str(row["partition"]), row["owner"], offset, f"{row['lag']:,}", clock, caught_up])
    return table_text(rows, (0, 1))


def _sites_table(status: dict[str, Any]) -> str:
    rows = [["site", "agent", "desired", "confirmed", "stored", "pending", "cost", "confirmed cost"]]
    for name, site in status["sites"].items():
        bills = [site["desired"], site["confirmed"]]
        costs = [bill["storage"] + bill["transfer"] + bill["requests"] for bill in bills]
        rows.append(
            [
                name,
                _site_state(site),
                *(f"{bill['copies']:,}" for bill in bills),
                size_text(site["confirmed"]["size_bytes"]),
                f"{site['unacknowledged']:,}",
                *(money(cost, status["cost"]["total"]) for cost in costs),
            ]
        )
    return table_text(rows, (0, 1))


def _site_state(site: dict[str, Any]) -> str:
    state = "online" if site["online"] else "offline"
    if site["trouble"]:
        state = site["trouble"].replace("_", " ")
    elif site["heard_at"] is None:
        state = "never heard"
    if not site["drained"]:
        return state
    return f"{state}, draining {site['holdings']:,}" if site["holdings"] else f"{state}, drained and empty"
