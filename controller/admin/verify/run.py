"""Lists the stores, compares each object with the catalog, and has the controller repair what it can.

Verifying changes nothing. A repair only asks the controller to check some copies again, and each then goes
the usual way, with all its checks. Sites and the catalog are read at different moments, so on a busy
deployment a difference may be no more than a change under way. A few such are looked at again before they are
reported.
"""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec import Struct, field, msgpack, to_builtins

from controller.admin.breaches import BREACH_TEXTS
from controller.admin.site_checks import ownership_problem, read_facts
from controller.admin.verify.comparison import Difference, compare, is_checked
from controller.agent.peers import HttpPeers, open_peers
from controller.agent.ports import PeerError
from controller.agent.protocol import Listed
from controller.catalog.catalog import Catalog
from controller.catalog.connect import open_existing
from controller.config import Config
from controller.core.state import ObjectRecord, decode_record
from controller.errors import DynrepError, UsageError

ALWAYS_PLAUSIBLE = 2  # so that one bad copy in a small store can be repaired
MAX_WATCHED = 200  # objects; more differences than this are no passing matter, and no quick repair
POLL_SECONDS = 0.5
MAX_SETTLE_SECONDS = 30.0
REPAIR_SECONDS = 20.0  # beyond `agent.repair_after_seconds` and `run.lateness_seconds`
RUNNING_WITHIN_SECONDS = 5.0  # a controller that last caught up longer ago will not act soon
UNCONFIRMED_LOOKS = 6  # time for a site to answer, if its bytes were put back
NO_PARTITION = -1  # of a copy that dynrep placed, but whose object the catalog has forgotten
_BATCH = 5000
_decode_listed = msgpack.Decoder(Listed).decode


class Named(Struct):
    count: int = 0
    objects: list[str] = []

    def add(self, name: str) -> None:
        self.count += 1
        self.objects.append(name)


class SiteFindings(Struct):
    """`comparison.py` explains the kinds. Untracked bytes are on no record, here or at their agent."""

    missing: Named = field(default_factory=Named)
    changed: Named = field(default_factory=Named)
    unreadable: Named = field(default_factory=Named)
    found: Named = field(default_factory=Named)
    outdated: Named = field(default_factory=Named)
    stray: Named = field(default_factory=Named)
    untracked: Named = field(default_factory=Named)
    checked: int = 0
    unreachable: str | None = None


class _Differing(NamedTuple):
    partition: int
    record: ObjectRecord
    differences: list[Difference]
    looks: int = 0  # since the first


async def verify(
    config: Config, sites: list[str] | None, rehash: bool, repair: bool, max_percent: float
) -> dict[str, Any]:
    """With no `sites`, all that are not written off."""
    with contextlib.closing(open_existing(config.catalog)) as catalog:
        view = catalog.view()
        if view.dry_run:
            raise UsageError("this is a dry run's catalog, which has placed no copy to verify")
        if sites is None:
            sites = [site for site in config.sites if site not in view.controls.lost]
        async with open_peers(config) as peers:
            return await _Verification(config, catalog, peers, sites, rehash).run(repair, max_percent)


class _Verification:
    def __init__(
        self, config: Config, catalog: Catalog, peers: HttpPeers, sites: list[str], rehash: bool
    ) -> None:
        self._config = config
        self._catalog = catalog
        self._peers = peers
        self._rehash = rehash
        self._rule_for = config.terms().rule_for
        self._breaches = {breach: Named() for breach in BREACH_TEXTS}
        self._sites = {site: SiteFindings() for site in sites}

    async def run(self, repair: bool, max_percent: float) -> dict[str, Any]:
        await self._check_owners()
        differing = await self._compare_all()
        settle_seconds = min(self._config.run.lateness_seconds + 5, MAX_SETTLE_SECONDS)
        differing = await self._watch(differing, settle_seconds, _may_pass)
        unconfirmed = self._note(differing)
        misplaced_trash = await self._misplaced_trash()

        suspicious = [site for site, found in self._sites.items() if _is_implausible(found, max_percent)]
        repairs = self._ask_for_repairs(differing) if repair and not suspicious else 0
        if repairs:
            patience = self._config.agent.repair_after_seconds + settle_seconds + REPAIR_SECONDS
            differing = await self._watch(differing, patience, _may_be_repaired)
        return {
            "ok": not differing and not misplaced_trash.count and len(self._reached) == len(self._sites),
            "sites": to_builtins(self._sites),
            "unconfirmed": to_builtins(unconfirmed),
            "rule_breaches": to_builtins(self._breaches),
            "misplaced_trash": to_builtins(misplaced_trash),
            "suspicious": suspicious,
            "repairs": repairs,
            "left": sorted(differing),
        }

    @property
    def _reached(self) -> list[str]:
        return [site for site, found in self._sites.items() if found.unreachable is None]

    async def _check_owners(self) -> None:
        """A catalog that is not the store's own, or is behind it, can agree with it only by chance."""
        for site, findings in self._sites.items():
            with contextlib.suppress(PeerError):  # the listing will tell of that
                identity = await self._peers.identity(site)
                findings.unreachable = ownership_problem(identity, read_facts(self._catalog, [site]))

    async def _compare_all(self) -> dict[str, _Differing]:
        since = time.time()
        differing = {}
        # An unnamed database lives in a temporary file, so a listing need not fit in memory.
        with contextlib.closing(sqlite3.connect("")) as seen:
            seen.execute("CREATE TABLE listed (name, site, line, PRIMARY KEY (name, site)) WITHOUT ROWID")
            await asyncio.gather(*(self._list(site, seen) for site in self._reached))
            reached = self._reached
            for name, partition, record in self._catalog.records():
                rows = dict(seen.execute("DELETE FROM listed WHERE name = ? RETURNING site, line", [name]))
                listings = {site: _decode_listed(rows[site]) if site in rows else None for site in reached}
                for site in reached:
                    self._sites[site].checked += is_checked(record.holdings.get(site), since)
                if differences := list(compare(name, record, listings, since, self._rule_for(name))):
                    differing[name] = _Differing(partition, record, differences)
            for name, site, line in seen.execute("SELECT name, site, line FROM listed"):
                if site not in reached:
                    continue
                if _decode_listed(line).version is None:
                    self._sites[site].untracked.add(name)
                    if (rule := self._rule_for(name)) is not None and site not in rule.sites:
                        item = differing.setdefault(name, _Differing(NO_PARTITION, ObjectRecord(), []))
                        item.differences.append(Difference("sites", "", None))
                else:
                    self._refuse_unapplied_recovery(name)
                    item = differing.setdefault(name, _Differing(NO_PARTITION, ObjectRecord(), []))
                    item.differences.append(Difference("stray", site, None))
        return differing

    def _refuse_unapplied_recovery(self, name: str) -> None:
        """`recover` only reserves each name, and leaves its record for a controller to make."""
        if self._catalog.objects([name]) and self._catalog.view().controls.recovery is not None:
            raise DynrepError(
                "no controller has taken in all that `dynrep recover` found. Start one, and verify again"
            )

    async def _list(self, site: str, seen: sqlite3.Connection) -> None:
        try:
            async for listed in self._peers.listing(site, rehash=self._rehash):
                seen.execute(
                    "INSERT OR REPLACE INTO listed VALUES (?, ?, ?)",
                    [listed.name, site, msgpack.encode(listed)],
                )
        except PeerError as error:
            self._sites[site].unreachable = str(error)

    async def _watch(
        self,
        differing: dict[str, _Differing],
        seconds: float,
        worth_waiting_for: Callable[[_Differing], bool],
    ) -> dict[str, _Differing]:
        """Look again at some objects until they are in order, or it is clear that they will not be soon."""
        deadline = time.monotonic() + seconds
        left = dict(differing)
        while self._is_controller_at_work() and time.monotonic() < deadline:
            watched = [name for name, item in left.items() if worth_waiting_for(item)]
            if not 0 < len(watched) <= MAX_WATCHED:
                break
            await asyncio.sleep(POLL_SECONDS)
            for name in watched:
                with contextlib.suppress(PeerError):
                    if (item := await self._compare_one(name)) is None:
                        del left[name]
                    else:
                        left[name] = item._replace(looks=left[name].looks + 1)
        return left

    def _is_controller_at_work(self) -> bool:
        view = self._catalog.view()
        return view.controls.paused != "all" and time.time() - view.caught_up_at < RUNNING_WITHIN_SECONDS

    async def _compare_one(self, name: str) -> _Differing | None:
        since = time.time()
        listings: dict[str, Listed | None] = dict.fromkeys(self._reached)
        for site in listings:
            async for listed in self._peers.listing(site, name, self._rehash, exact=True):
                if listed.name == name:
                    listings[site] = listed
        for _, partition, stored in self._catalog.objects([name]):
            record = decode_record(stored) if stored else ObjectRecord()
            differences = list(compare(name, record, listings, since, self._rule_for(name)))
            # A copy that is being made again is not in order yet, although nothing differs.
            for site, holding in record.holdings.items():
                if not differences and site in listings and holding.state != "held" and holding.failures:
                    differences.append(Difference("missing", site, None))
            if differences:
                return _Differing(partition, record, differences)
        return None

    def _note(self, differing: dict[str, _Differing]) -> Named:
        """Put each difference under its site. Returns the unconfirmed objects, which have none."""
        unconfirmed = Named()
        for name, item in differing.items():
            for difference in item.differences:
                if difference.kind == "unconfirmed":
                    unconfirmed.add(name)
                elif difference.kind in self._breaches:
                    self._breaches[difference.kind].add(name)
                else:
                    getattr(self._sites[difference.site], difference.kind).add(name)
        return unconfirmed

    async def _misplaced_trash(self) -> Named:
        """What was put in a site's trash before a rule barred that site."""
        misplaced = Named()
        for site in self._reached:
            if all(site in rule.sites for rule in self._config.terms().rules):
                continue
            try:
                async for item in self._peers.trash(site):
                    if (rule := self._rule_for(item.object)) is not None and site not in rule.sites:
                        misplaced.add(item.object)
            except PeerError as error:
                self._sites[site].unreachable = str(error)
        return misplaced

    def _ask_for_repairs(self, differing: dict[str, _Differing]) -> int:
        doubts = [
            (item.partition, d.repair) for item in differing.values() for d in item.differences if d.repair
        ]
        for start in range(0, len(doubts), _BATCH):
            with self._catalog.database.transaction():
                self._catalog.add_to_inbox(doubts[start : start + _BATCH])
        return len(doubts)


def _is_implausible(found: SiteFindings, max_percent: float) -> bool:
    """So much differs that it looks like the wrong store."""
    plausible = max(ALWAYS_PLAUSIBLE, found.checked * max_percent / 100)
    return found.missing.count + found.changed.count > plausible


def _may_pass(item: _Differing) -> bool:
    """Whether the controller is at work on the object, or an event about it may be on its way."""
    kinds = {difference.kind for difference in item.differences}
    just_changed = (
        item.record.life is not None and time.time() - item.record.life.changed_at < 2 * MAX_SETTLE_SECONDS
    )
    just_commanded = time.time() - item.record.seq / 1e6 < 2 * POLL_SECONDS
    return just_commanded or (just_changed and "outdated" in kinds)


def _may_be_repaired(item: _Differing) -> bool:
    """Not if every look for the bytes has failed, or if no command will touch what differs."""
    holdings = item.record.holdings.values()
    if item.record.unconfirmed:
        return item.looks < UNCONFIRMED_LOOKS or any(holding.command for holding in holdings)
    return item.partition != NO_PARTITION and any(
        difference.repair or difference.kind not in ("stray", "unreadable") for difference in item.differences
    )
