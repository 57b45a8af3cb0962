"""What `dynrep check` asks of the agents: whom their stores obey, their clocks, their disks and buckets."""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from controller.admin.breaches import OTHER_RULES
from controller.agent.ownership import FOREIGNER_SECONDS
from controller.agent.peers import HttpPeers, open_peers
from controller.agent.ports import PeerError
from controller.agent.protocol import Identity
from controller.catalog.catalog import Catalog
from controller.catalog.connect import NoCatalogError, open_existing
from controller.catalog.reports import MAX_SKEW_SECONDS
from controller.config import Config
from controller.core.standing import Trouble
from controller.errors import DynrepError
from controller.wire import rules_digest

FOREIGN_RECENT_SECONDS = 3600.0


class CheckResult(NamedTuple):
    result: Literal["ok", "warning", "failed"]
    detail: str


@dataclass
class CatalogFacts:
    """What a catalog knows of the sites' stores."""

    id: str | None = None  # None if there is no live catalog yet
    stores: dict[str, str] = field(default_factory=dict)
    marks: dict[str, int] = field(default_factory=dict)
    has_commanded: frozenset[str] = frozenset()


class _ClockedIdentity(NamedTuple):
    identity: Identity
    skew_seconds: float  # against this machine
    error_seconds: float


async def check_sites(config: Config) -> dict[str, CheckResult]:
    """A result and a sentence for each title. Agents that do not answer are left to the connection checks."""
    sites = [name for name, site in config.sites.items() if site.url]
    results: dict[str, CheckResult] = {}
    answers: dict[str, _ClockedIdentity] = {}
    with contextlib.suppress(DynrepError):
        async with open_peers(config) as peers:
            asked = await asyncio.gather(*(_ask(peers, site) for site in sites))
            for site, answer in zip(sites, asked, strict=True):
                if isinstance(answer, _ClockedIdentity):
                    answers[site] = answer
                elif answer is not None:
                    results[f"store {site}"] = answer
    # After the agents, so that every mark that they have seen is in what we read.
    facts = await asyncio.to_thread(_read_catalog, config)
    for site, answer in answers.items():
        if facts is not None:
            results[f"owner {site}"] = _check_owner(answer.identity, facts)
        results[f"clock {site}"] = _check_clock(answer)
        results[f"store {site}"] = _check_store(answer.identity)
        if (rules := rules_digest(config.terms().rules)) or answer.identity.rules:
            results[f"rules {site}"] = _check_rules(answer.identity, rules)
    return results


async def _ask(peers: HttpPeers, site: str) -> _ClockedIdentity | CheckResult | None:
    try:
        identity = await peers.identity(site, ask_store=True)
        asked_at = time.time()
        clock = (await peers.identity(site)).time  # again, because asking the store takes a while
    except PeerError as error:
        if str(error).startswith("HTTP 404"):
            return CheckResult(
                "warning", "could not tell: upgrade this agent to have its store, clock and disk checked"
            )
        return None
    half_trip = (time.time() - asked_at) / 2
    return _ClockedIdentity(identity, clock - (asked_at + half_trip), half_trip)


def _read_catalog(config: Config) -> CatalogFacts | None:
    """None if it cannot be read, which the connection checks report."""
    try:
        with contextlib.closing(open_existing(config.catalog)) as catalog:
            return read_facts(catalog, config.sites)
    except NoCatalogError:
        return CatalogFacts()
    except DynrepError:
        return None


def read_facts(catalog: Catalog, sites: Iterable[str]) -> CatalogFacts:
    view = catalog.view()
    if view.dry_run:
        return CatalogFacts()
    pasts = {site: catalog.site_past(site) for site in sites}
    marks = {site: past.mark for site, past in pasts.items()}
    has_commanded = frozenset(site for site, past in pasts.items() if past.has_answered)
    return CatalogFacts(view.catalog, view.controls.stores, marks, has_commanded)


def ownership_problem(identity: Identity, catalog: CatalogFacts) -> str | None:
    """Why the catalog cannot command this agent's store, if it cannot. Read the catalog last."""
    site = identity.site
    if identity.refusal:
        return identity.refusal
    if catalog.stores.get(site, identity.store) != identity.store:
        return Trouble.WRONG_STORE.sentence(site)
    if identity.catalog not in (None, catalog.id) or (identity.used and site not in catalog.has_commanded):
        return Trouble.OTHER_OWNER.sentence(site)
    if identity.mark > catalog.marks.get(site, 0):
        return Trouble.CATALOG_BEHIND.sentence(site)
    return None


def _check_owner(identity: Identity, catalog: CatalogFacts) -> CheckResult:
    if problem := ownership_problem(identity, catalog):
        return CheckResult("failed", problem)
    ago = identity.foreign_seconds_ago
    if ago is not None and ago < FOREIGN_RECENT_SECONDS:
        clash = (
            f"it refused a foreign controller {ago:.0f} s ago. Another deployment uses this broker, "
            "mqtt.prefix and site name; stop it, or give it a prefix of its own"
        )
        return CheckResult("failed" if ago < FOREIGNER_SECONDS else "warning", clash)
    if identity.catalog is None:
        return CheckResult("ok", "its store has no owner yet, and will take this catalog")
    return CheckResult("ok", "its store obeys this catalog")


def _check_rules(identity: Identity, rules: str) -> CheckResult:
    if identity.rules == rules:
        return CheckResult("ok", "its agent has the same placement rules")
    return CheckResult("failed", f"its agent {OTHER_RULES}")


def _check_clock(answer: _ClockedIdentity) -> CheckResult:
    skew = answer.skew_seconds
    if abs(skew) - answer.error_seconds <= MAX_SKEW_SECONDS:
        return CheckResult(
            "ok", f"it agrees with this machine's to within {abs(skew) + answer.error_seconds:.1f} s"
        )
    direction = "ahead of" if skew > 0 else "behind"
    return CheckResult(
        "failed", f"clock skew: it is {abs(skew):.0f} s {direction} this machine's. Synchronise both"
    )


def _check_store(identity: Identity) -> CheckResult:
    if identity.full:
        return CheckResult(
            "failed", "its disk is full, so it takes no new bytes. Free some room, or drain the site"
        )
    if identity.old_versions == "kept":
        return CheckResult("failed", f"a drop frees nothing: {identity.old_versions_detail}")
    if identity.old_versions == "unknown":
        return CheckResult(
            "warning", f"could not tell whether a drop frees anything: {identity.old_versions_detail}"
        )
    return CheckResult("ok", identity.old_versions_detail)
