"""Replaces the catalog with one that is built from the running agents, and hands their stores to it.

The order makes this safe while clients go on writing. The topic's ends are noted first, and only then are the
sites listed. So a change is either in what the sites show, or after those offsets, where the new catalog
begins to read; one that is in both counts as repeated. Nothing is changed until the operator has agreed. The
new catalog has a new id, and the stores are given to it last, which shuts out any controller of the old one.
If that is cut short, running the command again finishes it.
"""

import asyncio
import contextlib
import itertools
import pickle
import tempfile
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from aiokafka.partitioner import DefaultPartitioner

from controller.admin.recover.candidates import NEW_ID_PREFIX, Evidence
from controller.admin.recover.former import read_former, sole_use
from controller.admin.recover.gathering import Gathered
from controller.admin.recover.verdict import Finding, decide
from controller.agent.peers import HttpPeers, open_peers
from controller.agent.ports import PeerError
from controller.agent.protocol import Identity
from controller.catalog.catalog import FORMAT, Catalog, Stamp
from controller.catalog.connect import connect
from controller.config import Config
from controller.core.state import Controls, Recovered, Recovery
from controller.errors import DynrepError, UsageError
from controller.kafka.connection import open_consumer
from controller.kafka.reading import reaching, stored_offsets

BATCH_OBJECTS = 5000
IDLE_WAIT_SECONDS = 30


@dataclass
class Found:
    """What a recovery found, in the keys of its JSON."""

    sites: list[str]
    without: list[str]
    objects: int = 0
    size_bytes: int = 0
    deleted: int = 0
    copies: int = 0
    extra_copies: int = 0  # of `copies`, those beyond each object's first
    old_copies: int = 0
    untracked: int = 0
    undecided: dict[str, str] = field(default_factory=dict)
    lost: list[str] = field(default_factory=list)
    paused: str | None = None
    drained: list[str] = field(default_factory=list)
    former_damaged: bool = False
    replaced: str | None = None  # where the former SQLite file is kept

    def add(self, evidence: Evidence, finding: Finding) -> None:
        self.untracked += not evidence.is_tracked
        if finding.lost:
            self.lost.append(evidence.name)
        if finding.doubt is not None:
            self.undecided[evidence.name] = finding.doubt
        if (recovered := finding.recovered) is None:
            return
        with_bytes = [holding for holding in recovered.holdings.values() if holding.state != "missing"]
        old_copies = sum(holding.old is not None for holding in with_bytes)
        self.old_copies += old_copies
        copies = len(with_bytes) - old_copies
        self.copies += copies
        self.extra_copies += max(0, copies - 1)
        if recovered.version is None:
            self.deleted += 1
        elif not finding.lost:
            self.objects += 1
            self.size_bytes += recovered.version.size


async def recover(config: Config, without: list[str], agree: Callable[[Found], None]) -> Found:
    """`agree` is shown what was found, and raises to leave everything as it is."""
    sites = [site for site in config.sites if site not in without]
    if not sites:
        raise UsageError("--without: at least one site must be left")
    found = Found(sites, without)
    with contextlib.ExitStack() as stack:
        stack.enter_context(sole_use(config.catalog))
        gathered = stack.enter_context(contextlib.closing(Gathered()))
        spool = stack.enter_context(tempfile.TemporaryFile())
        async with open_peers(config) as peers:
            identities = await _identify_when_idle(peers, sites)
            owners = {identity.catalog for identity in identities.values()}
            former = await read_former(config, owners, gathered)
            recovery = await _read_topic(config, gathered)
            await asyncio.gather(*(gathered.add_site(peers, site) for site in sites))

            # A site that has lost its records cannot tell its copies from other files, but a backup can.
            unsure = [] if former.is_evidence else [site for site in sites if identities[site].records_lost]
            await _decide_all(config, gathered.objects(peers, unsure), recovery, found, spool)
            found.paused = former.controls.paused
            found.drained = [site for site in former.controls.drained if site in sites]
            found.former_damaged = former.is_damaged
            agree(found)  # nothing else is running, so it may block
            await _refuse_commanded_sites(peers, identities)

            recovery.earlier_cost = former.cost
            controls = _new_controls(former.controls, identities, recovery, without)
            stamp = Stamp(FORMAT, uuid.uuid4().hex, config.kafka.topic)
            found.replaced = _write_catalog(config, stamp, controls, spool)
            await _hand_over(peers, identities, stamp.id)
    return found


async def _identify_when_idle(peers: HttpPeers, sites: list[str]) -> dict[str, Identity]:
    """A transfer that ended after its site was listed would leave a copy that no catalog knows."""
    for _ in range(IDLE_WAIT_SECONDS):
        identities = await _identify(peers, sites)
        busy = [site for site in sites if identities[site].commands]
        if not busy:
            return identities
        await asyncio.sleep(1)
    raise DynrepError(
        f"{busy[0]} is still carrying out commands, so nothing was changed. With the controllers stopped, "
        "let it finish or restart its agent, and run this again"
    )


async def _identify(peers: HttpPeers, sites: list[str]) -> dict[str, Identity]:
    """Every site must answer, and from its own store: one that is missed could hold the latest change."""
    identities = {}
    for site in sites:
        try:
            identities[site] = await peers.identity(site)
        except PeerError as error:
            advice = f"or, if it is gone for good, leave it out with `--without {site}`"
            raise DynrepError(
                f"the agent of {site} does not answer ({error}). Start or upgrade it {advice}"
            ) from None
    for site, identity in identities.items():
        newest = max(identities.values(), key=lambda other: (site in other.stores, other.serial))
        if identity.refusal or newest.stores.get(site, identity.store) != identity.store:
            raise DynrepError(
                f"{site} is not on the store that the others know for it. Mount it and restart the agent "
                f"or, if it is gone for good, use `--without {site}` and afterwards `dynrep bind {site}`"
            )
    return identities


async def _refuse_commanded_sites(peers: HttpPeers, before: dict[str, Identity]) -> None:
    """A controller on some other catalog may have moved copies while the sites were being listed."""
    for site, identity in (await _identify(peers, list(before))).items():
        if identity.mark != before[site].mark:
            raise UsageError(
                f"stop the controllers first: one has just commanded {site}. Nothing was changed"
            )


async def _read_topic(config: Config, gathered: Gathered) -> Recovery:
    with reaching(config.kafka):
        async with open_consumer(config.kafka) as consumer:
            at = time.time()
            offsets = await stored_offsets(consumer, config.kafka.topic)
            await gathered.add_topic(config, consumer, offsets)
    return Recovery(at, {partition: held.stop for partition, held in offsets.items()})


async def _decide_all(
    config: Config, objects: AsyncIterator[Evidence], recovery: Recovery, found: Found, spool: IO[bytes]
) -> None:
    """Writes each object to `spool`, with the partition to which a producer sends its name."""
    partitions = sorted(recovery.offsets)
    partitioner = DefaultPartitioner()
    numbers = itertools.count(1)
    async for evidence in objects:
        finding = decide(evidence, lambda: f"{NEW_ID_PREFIX}{next(numbers)}-{recovery.at * 1000:.0f}")
        recovered = finding.recovered
        if recovered is not None and _is_forgotten(recovered, recovery.at - config.tombstone_seconds):
            continue
        found.add(evidence, finding)
        if recovered is not None:
            pickle.dump((partitioner(evidence.name.encode(), partitions, partitions), recovered), spool)


def _is_forgotten(recovered: Recovered, tombstones_since: float) -> bool:
    """Whether it was deleted so long ago that no tombstone is due, and no site has bytes of it."""
    return recovered.version is None and not recovered.holdings and recovered.event.time < tombstones_since


def _new_controls(
    former: Controls, identities: dict[str, Identity], recovery: Recovery, without: list[str]
) -> Controls:
    """Pauses and drains stay in force. A site that was left out is written off until `drain --undo`."""
    stores = {site: identity.store for site, identity in identities.items()}
    for site in without:  # so that no empty folder is taken for its store
        known = [other.stores[site] for other in identities.values() if site in other.stores]
        if known:
            stores[site] = known[0]
    return Controls(
        paused=former.paused,
        reason=former.reason,
        paused_at=former.paused_at,
        drained=list(dict.fromkeys([*former.drained, *without])),
        lost=without,
        stores=stores,
        stores_serial=1 + max(identity.serial for identity in identities.values()),
        recovery=recovery,
    )


def _write_catalog(config: Config, stamp: Stamp, controls: Controls, spool: IO[bytes]) -> str | None:
    """Returns where a former SQLite file was put."""
    replaced = None if config.catalog.shared else _move_away(config.catalog.path)
    partitions = controls.recovery.offsets if controls.recovery else {}
    with contextlib.closing(Catalog(connect(config.catalog))) as catalog:
        catalog.replace_contents(stamp, controls, partitions, _batches(spool))
    return replaced


def _move_away(path: Path) -> str | None:
    path = path.resolve()
    existed = path.exists()
    kept = path.with_name(f"{path.name}.replaced-{time.time_ns() // 1_000_000}")
    # A log that has outlived its file must go too, or SQLite would apply it to the new one.
    for suffix in ("", "-wal", "-shm"):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    return str(kept) if existed else None


def _batches(spool: IO[bytes]) -> Iterator[list[tuple[int, Recovered]]]:
    def rows() -> Iterator[Any]:
        with contextlib.suppress(EOFError):
            while True:
                yield pickle.load(spool)  # our own nameless file

    spool.seek(0)
    unread = rows()
    while batch := list(itertools.islice(unread, BATCH_OBJECTS)):
        yield batch


async def _hand_over(peers: HttpPeers, identities: dict[str, Identity], catalog: str) -> None:
    for site, identity in identities.items():
        try:
            await peers.set_owner(site, identity.store, catalog, recovered=True)
        except PeerError as error:
            raise DynrepError(
                f"the catalog is written, but {site} did not take it ({error}); run this again"
            ) from None
