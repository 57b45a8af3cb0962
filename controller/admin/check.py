"""What a config means, whether its servers answer, and what about them will hurt later.

The report's `connections` say whether each server answers. Its `findings` are about everything else, and each
is ok, a warning or a failure. A warning means that `check` could not tell, and does not fail the report.
"""

import asyncio
import contextlib
import os
from collections.abc import Coroutine
from math import inf
from typing import Any

import aiomqtt

from controller.admin.site_checks import CheckResult, check_sites
from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.catalog.catalog import Catalog
from controller.catalog.connect import connect
from controller.config import Config
from controller.config.model import KafkaSection
from controller.errors import DynrepError
from controller.kafka.connection import KAFKA_ERRORS, open_consumer
from controller.kafka.hazards import OpenTransactions, describe_stuck, read_cleanup
from controller.kafka.reading import list_partitions
from controller.mqtt.connection import new_client
from controller.tables import printable, table_text
from offline_audit.guarantees import promised_overspend
from offline_audit.report.figures import count_text, span_text
from policies.registry import make_policy

TRANSACTIONS_SECONDS = 0.25  # between two looks at an open transaction
FIRST_CONTROLLER_LOGIN = "controller"  # in the ACL that dynrep first shipped, which deployments still use

_FAILURES = (*KAFKA_ERRORS, aiomqtt.MqttError, PeerError, DynrepError)


async def check(config: Config, offline: bool) -> dict[str, Any]:
    """The report, as `--json` prints it."""
    connections: dict[str, CheckResult] = {}
    findings = _check_mqtt_login(config)
    if not offline:
        connections = await _try_connections(config)
        if connections["kafka"].result == "ok":
            findings |= await _check_topic(config.kafka)
        findings |= await check_sites(config)
    terms = config.terms()
    policy = make_policy(terms)
    break_even = terms.prices.break_even_seconds
    return {
        "ok": all(finding.result != "failed" for finding in [*connections.values(), *findings.values()]),
        "policy": terms.policy,
        "bound": None if terms.rules else policy.bound(),  # a plug-in's proof knows nothing of rules
        "max_overspend": promised_overspend(policy),
        "keep_origin": config.keep_origin,
        "break_even_seconds": {
            site: None if seconds == inf else seconds for site, seconds in break_even.items()
        },
        "connections": {
            name: {"ok": tried.result == "ok", "detail": tried.detail} for name, tried in connections.items()
        },
        "findings": {title: finding._asdict() for title, finding in findings.items()},
    }


def _cause(error: Exception) -> str:
    return str(error) or "no answer in time"


async def _try_connections(config: Config) -> dict[str, CheckResult]:
    attempts = {
        "kafka": _reach_kafka(config),
        "mqtt": _reach_mqtt(config),
        "catalog": asyncio.to_thread(_reach_catalog, config),
    }
    attempts |= {f"agent {site}": _reach_agent(config, site) for site in config.sites}
    results = await asyncio.gather(*map(_attempt, attempts.values()))
    return dict(zip(attempts, results, strict=True))


async def _attempt(attempt: Coroutine[Any, Any, str]) -> CheckResult:
    try:
        return CheckResult("ok", await attempt)
    except _FAILURES as error:
        return CheckResult("failed", _cause(error))


async def _reach_kafka(config: Config) -> str:
    topic = config.kafka.topic
    async with open_consumer(config.kafka) as consumer:
        if not (partitions := await list_partitions(consumer, topic)):
            raise DynrepError(f"the topic {topic} does not exist, or this user may not read it")
    return f"{topic} has {count_text(len(partitions), 'partition')}"


async def _reach_mqtt(config: Config) -> str:
    async with new_client(config.mqtt, "check"):
        return f"connected to {config.mqtt.host}:{config.mqtt.port}"


def _reach_catalog(config: Config) -> str:
    section = config.catalog
    if not section.shared and not section.path.exists():
        if not os.access(section.path.parent, os.W_OK):
            raise DynrepError(f"catalog.path: cannot write in {section.path.parent}")
        return f"`dynrep run` will make {section.path}"
    with contextlib.closing(Catalog(connect(section))) as catalog:
        stamp = catalog.stamp()
        place = catalog.database.place
    if stamp is None:
        return f"{place} is empty"
    if stamp.topic != config.kafka.topic:
        raise DynrepError(f"{place} belongs to the topic {stamp.topic!r}")
    return f"{place} is from a dry run" if stamp.dry_run else f"{place} is live"


async def _reach_agent(config: Config, site: str) -> str:
    if config.sites[site].url is None:
        raise DynrepError(f"sites.{site}.url: not set; only `replay` and a dry run can do without it")
    async with open_peers(config) as peers:
        # This tries the token and the store. Whether such an object exists does not matter.
        await peers.look(site, "dynrep-check")
    return f"{config.sites[site].url} answers"


def _check_mqtt_login(config: Config) -> dict[str, CheckResult]:
    """Each agent logs in under its site's name, so a site named like the controller has its rights."""
    mqtt = config.mqtt
    advice = "Let the controller log in as controller@dynrep, which no site can be named, in the ACL too"
    # An agent's config holds the agent's own login. Only a controller's leads to a catalog.
    has_catalog = config.catalog.shared or config.catalog.path.exists()
    if FIRST_CONTROLLER_LOGIN in config.sites and mqtt.username == FIRST_CONTROLLER_LOGIN:
        clash = f"the site {mqtt.username} has the controller's login, so it can command every site"
        finding = CheckResult("failed", f"{clash}. {advice}")
    elif mqtt.username in config.sites and has_catalog:
        clash = f"if the controller logs in as {mqtt.username}, the site of that name can command every site"
        finding = CheckResult("warning", f"{clash}. {advice}")
    elif FIRST_CONTROLLER_LOGIN in config.sites:
        clash = (
            f"the site {FIRST_CONTROLLER_LOGIN} can command every site if the ACL names it as the controller"
        )
        finding = CheckResult("warning", f"{clash}. {advice}")
    else:
        return {}
    return {"mqtt login": finding}


async def _check_topic(kafka: KafkaSection) -> dict[str, CheckResult]:
    findings = {}
    for title, examine in {
        "topic cleanup": _check_cleanup,
        "topic transactions": _check_transactions,
    }.items():
        try:
            async with open_consumer(kafka) as consumer:
                findings[title] = await examine(consumer, kafka)
        except KAFKA_ERRORS as error:
            findings[title] = CheckResult("warning", f"cannot tell: {_cause(error)}")
    return findings


async def _check_cleanup(consumer: Any, kafka: KafkaSection) -> CheckResult:
    cleanup = await read_cleanup(consumer, kafka.topic)
    if cleanup.compacted is None:
        return CheckResult("warning", cleanup.sentence)
    return CheckResult("failed" if cleanup.compacted else "ok", cleanup.sentence)


async def _check_transactions(consumer: Any, kafka: KafkaSection) -> CheckResult:
    """Waits until the transactions that are open now have either ended or proved to be stuck."""
    partitions = await list_partitions(consumer, kafka.topic)
    transactions = OpenTransactions(consumer, kafka.topic)
    still_open = await transactions.look(partitions)
    while still_open:
        if stuck := [one for one in still_open if one.seconds >= kafka.stuck_transaction_seconds]:
            return CheckResult("failed", describe_stuck(kafka.topic, stuck))
        await asyncio.sleep(TRANSACTIONS_SECONDS)
        found = await transactions.look([one.partition for one in still_open])
        still_open = [one for one in found if one.seconds > 0]  # the others have begun since
    return CheckResult("ok", "no transaction is stuck")


def check_text(report: dict[str, Any]) -> str:
    sites = [
        [site, span_text(inf if seconds is None else seconds)]
        for site, seconds in report["break_even_seconds"].items()
    ]
    promise = _promise(report["bound"], report["max_overspend"])
    parts = [
        f"The config is valid. Policy {report['policy']} {promise}.\n"
        f"An object's original copy {_fate_of_origin(report['keep_origin'])} (keep_origin).",
        table_text([["site", "breaks even after"], *sites]),
    ]
    connections = {
        name: CheckResult("ok" if tried["ok"] else "failed", tried["detail"])
        for name, tried in report["connections"].items()
    }
    if connections:
        parts.append(_findings_table("connection", connections))
    if findings := {title: CheckResult(**finding) for title, finding in report["findings"].items()}:
        parts.append(_findings_table("check", findings))
    return "\n\n".join(parts)


def _promise(bound: float | None, max_overspend: float | None) -> str:
    if max_overspend is not None:
        return f"never costs more than {1 + max_overspend:g} x leaving each object at home"
    if bound is None:
        return "has no proven bound with these prices"
    return f"has the bound {bound:.3g} x optimum"


def _fate_of_origin(keep_origin: object) -> str:
    if not isinstance(keep_origin, bool):
        return "is kept for some prefixes"
    return "is never dropped" if keep_origin else "may be dropped once another site holds one"


def _findings_table(heading: str, findings: dict[str, CheckResult]) -> str:
    rows = [
        [title, "FAILED" if result == "failed" else result, printable(detail)]
        for title, (result, detail) in findings.items()
    ]
    return table_text([[heading, "result", "detail"], *rows], range(3))
