"""What a config means, and whether its servers answer."""

import asyncio
import contextlib
import os
from collections.abc import Coroutine
from math import inf
from typing import Any

import aiomqtt

from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.catalog.catalog import Catalog
from controller.catalog.connect import connect
from controller.config import Config
from controller.errors import DynrepError
from controller.kafka.connection import KAFKA_ERRORS, open_consumer
from controller.kafka.reading import list_partitions
from controller.mqtt.connection import new_client
from controller.tables import printable, table_text
from offline_audit.report.figures import count_text, span_text
from policies.registry import make_policy

_FAILURES = (*KAFKA_ERRORS, aiomqtt.MqttError, PeerError, DynrepError)


async def check(config: Config, offline: bool) -> dict[str, Any]:
    terms, connections = config.terms(), {}
    if not offline:
        tries = {
            "kafka": _kafka(config),
            "mqtt": _mqtt(config),
            "catalog": asyncio.to_thread(_catalog, config),
        }
        tries |= {f"agent {site}": _agent(config, site) for site in config.sites}
        connections = dict(zip(tries, await asyncio.gather(*map(_attempt, tries.values())), strict=True))
    break_even = terms.prices.break_even_seconds
    return {
        "ok": all(result["ok"] for result in connections.values()),
        "policy": terms.policy,
        "bound": make_policy(terms).bound(),
        "keep_origin": config.keep_origin,
        "break_even_seconds": {
            site: None if seconds == inf else seconds for site, seconds in break_even.items()
        },
        "connections": connections,
    }


async def _attempt(attempt: Coroutine[Any, Any, str]) -> dict[str, Any]:
    try:
        return {"ok": True, "detail": await attempt}
    except _FAILURES as error:
        return {"ok": False, "detail": str(error) or "no answer in time"}


async def _kafka(config: Config) -> str:
    topic = config.kafka.topic
    async with open_consumer(config.kafka) as consumer:
        if not (partitions := await list_partitions(consumer, topic)):
            raise DynrepError(f"the topic {topic} does not exist, or this user may not read it")
    return f"{topic} has {count_text(len(partitions), 'partition')}"


async def _mqtt(config: Config) -> str:
    async with new_client(config.mqtt, "check"):
        return f"connected to {config.mqtt.host}:{config.mqtt.port}"


def _catalog(config: Config) -> str:
    section = config.catalog
    if not section.shared and not section.path.exists():
        if not os.access(section.path.parent, os.W_OK):
            raise DynrepError(f"catalog.path: cannot write in {section.path.parent}")
        return f"`dynrep run` will make {section.path}"
    with contextlib.closing(Catalog(connect(section))) as catalog:
        stamp, place = catalog.stamp(), catalog.database.place
    if stamp is not None and stamp.topic != config.kafka.topic:
        raise DynrepError(f"{place} belongs to the topic {stamp.topic!r}")
    return f"{place} is {'empty' if stamp is None else 'from a dry run' if stamp.dry_run else 'live'}"


async def _agent(config: Config, site: str) -> str:
    if config.sites[site].url is None:
        raise DynrepError(f"sites.{site}.url: not set; only `replay` and a dry run can do without it")
    async with open_peers(config) as peers:
        await peers.look(
            site, "dynrep-check"
        )  # tries the token and the store; whether it exists is no matter
    return f"{config.sites[site].url} answers"


def check_text(report: dict[str, Any]) -> str:
    bound = report["bound"]
    promise = (
        "has no proven bound with these prices" if bound is None else f"has the bound {bound:.3g} x optimum"
    )
    kept = {False: "may be dropped once another site holds one", True: "is never dropped"}
    origin = (
        kept[report["keep_origin"]]
        if isinstance(report["keep_origin"], bool)
        else "is kept for some prefixes"
    )
    sites = [[site, span_text(inf if s is None else s)] for site, s in report["break_even_seconds"].items()]
    parts = [
        f"The config is valid. Policy {report['policy']} {promise}.\n"
        f"An object's original copy {origin} (keep_origin).",
        table_text([["site", "breaks even after"], *sites]),
    ]
    if report["connections"]:
        rows = [
            [name, "ok" if r["ok"] else "FAILED", printable(r["detail"])]
            for name, r in report["connections"].items()
        ]
        parts.append(table_text([["connection", "result", "detail"], *rows], range(3)))
    return "\n\n".join(parts)
