"""Decides whether a copy that is no longer wanted may be dropped now. No other code issues a drop.

A policy only says which copies it wants. Before one of the others goes, all of these must hold:

1. Another site has a confirmed copy of the current version, and is to keep it. Such sites are the command's
   witnesses. Under a placement rule there must be `min_copies` of them that count, and the pinned copies must
   have been made. An old copy that is in the way of one of those needs just one witness, but goes only once
   the current version has arrived to take its place. Only a user's delete needs none.
2. No transfer is reading from this copy.
3. Every partition has been read to `run.lateness_seconds` past the copy's confirmation. A site may have
   confirmed the bytes of a later write, and that write's event has arrived by then.
4. If only a store's log told of the delete, that store's site has shown that the catalog knows all its
   commands. A restored backup takes the echo of a drop that it has forgotten for a user's delete.
5. No operator has paused drops, and the cap on them has room.

The catalog can be out of date even so. The site therefore checks again, and asks a witness itself, just
before it deletes: see `agent/drop.py`.
"""

from collections.abc import Collection
from copy import copy
from math import inf
from typing import NamedTuple

from controller.core.copy_states import Step
from controller.core.holdings import confirmed_sites, version_of
from controller.core.issuer import Issuer, Timers, successor_command, wait_in, wait_until
from controller.core.partition import Partition
from controller.core.ports import DROPS, RETRY, SETTLE, Settings, site_queue
from controller.core.state import ObjectRecord, Version
from controller.core.working_set import CachedObject
from controller.wire import Command, Witness
from policies.last_copy import may_drop
from policies.rules import Rule


class Backing(NamedTuple):
    """The sites that may vouch for a drop, and how many of them must."""

    witnesses: list[Witness]
    needed: int = 1
    needs_successor: bool = False  # they are too few for the rule, so the current version must come first


class Drops:
    def __init__(self, settings: Settings, issuer: Issuer) -> None:
        self._run = settings.run
        self._terms = settings.terms
        self._trash_seconds = settings.trash_seconds
        self._issuer = issuer
        self._sites = issuer.sites
        self.settled_at = -inf  # every event produced before this wall time has been applied
        self.left: float = inf  # how many more the pause and the cap allow in this step

    def consider(
        self, partition: Partition, cached: CachedObject, site: str, wanted: Collection[str], timers: Timers
    ) -> None:
        """Issue the drop, or note in `timers` what it waits for. An ack brings the object back by itself."""
        record = cached.record
        holding = record.holdings[site]
        wall = partition.wall
        rule = self._terms.rule_for(cached.name)
        backing = self.backing(record, site, wanted, rule, partition.progress.unreachable)
        if backing is None or holding.command is not None:
            return
        if _is_a_source(record, site, partition.progress.unreachable):
            return
        if rule is not None and holding.old is None and _awaits_a_pin(partition, record, wanted, rule):
            return
        offline = [witness.site for witness in backing.witnesses if not self._sites[witness.site].online]
        checked_at = holding.retry_at if holding.confirmed_at is None else holding.confirmed_at
        safe_at = checked_at + self._run.lateness_seconds
        if (silent_site := self._silent_site_of_delete(record)) is not None:
            wait_in(timers, site_queue(silent_site), cached, wall)
        elif offline and not may_drop(len(backing.witnesses) - len(offline), backing.needed):
            for witness in offline:
                wait_in(timers, site_queue(witness), cached, wall)
        elif self.settled_at <= safe_at:
            wait_until(timers, SETTLE, safe_at)
        elif self.left < 1:
            wait_in(timers, DROPS, cached, wall)
        elif self._is_for_trash(cached, site) and self._another_is_trashing(record, site):
            wait_until(timers, RETRY, wall + self._run.resend_seconds)  # that site may go offline
        elif self._issuer.may_send(cached, site, 0, timers, wall):
            self._issue(partition, cached, site, backing)

    def backing(
        self,
        record: ObjectRecord,
        site: str,
        wanted: Collection[str],
        rule: Rule | None,
        unreachable: Collection[str],
    ) -> Backing | None:
        """The last-copy check: who else holds the current version. None forbids the drop."""
        version = record.version
        if version is None:
            return Backing([])
        others = [other for other in confirmed_sites(record) if other != site]
        # Two unwanted copies must not vouch for each other. But an old one may be in the way of a wanted one.
        is_old = record.holdings[site].old is not None
        if not is_old:
            others = [other for other in others if other in wanted]
        if version.checksum is None:
            return None
        others.sort(key=lambda other: not self._sites[other].online)
        witnesses = [Witness(other, version.id, version.checksum) for other in others]
        counted = witnesses
        if rule is not None:
            counted = [w for w in witnesses if w.site in rule.counted and w.site not in unreachable]
        needed = 1 if rule is None else rule.min_copies
        if may_drop(len(counted), needed):
            return Backing(counted, needed)
        if is_old and site in wanted and may_drop(len(witnesses)):
            # Bytes that the site could not confirm protect nothing, and may be an earlier try's successor.
            return Backing(witnesses, needs_successor=record.holdings[site].state == "held")
        return None

    def _silent_site_of_delete(self, record: ObjectRecord) -> str | None:
        """The site whose log told of the delete, while it is offline. `Bindings` checks it first."""
        if record.logged_delete is None:
            return None
        site = record.logged_delete.site
        is_gone = site not in self._sites or site in self._issuer.controls.lost
        return None if is_gone or self._sites[site].online else site

    def _issue(self, partition: Partition, cached: CachedObject, site: str, backing: Backing) -> None:
        record = cached.record
        holding = record.holdings[site]
        partition.holdings.take_step(record, site, Step.SEND_DROP, partition.wall)
        if holding.old is None and site in record.placed:
            holding.reason = "drained"
        command = self._issuer.new_command(cached, site, "drop", partition.wall)
        command.witnesses = backing.witnesses
        command.min_copies = backing.needed
        if backing.needs_successor and record.version is not None:
            self._add_successor(cached, site, command, record.version)
        command.aside = holding.old is not None and holding.old.lost
        if record.version is None and record.life is not None:
            command.deleted = True
            command.deleted_at = record.life.changed_at
            command.trash_seconds = self._trash_seconds if self._is_for_trash(cached, site) else 0.0
        self._issuer.issue(partition, cached, site, command)
        self._count_against_cap(partition)

    def _add_successor(self, cached: CachedObject, site: str, drop: Command, version: Version) -> None:
        holding = cached.record.holdings[site]
        online = [witness.site for witness in drop.witnesses if self._sites[witness.site].online]
        sources = self._terms.prices.sources(online, site, version.size)
        drop.source = sources[holding.failures % len(sources)]  # each retry tries the next
        drop.successor = successor_command(cached, version, drop.source)
        holding.displaced = copy(version)  # once the old copy is gone, the site is asked about this one

    def _is_for_trash(self, cached: CachedObject, site: str) -> bool:
        """A deleted object's copies go to the trash until one site has its newest version there."""
        record = cached.record
        if record.version is not None or not self._trash_seconds:
            return False
        if (rule := self._terms.rule_for(cached.name)) is not None and site not in rule.sites:
            return False
        version = version_of(record, record.holdings[site])
        return not version.lost and (record.trashed is None or record.trashed < version.written_at)

    def _another_is_trashing(self, record: ObjectRecord, site: str) -> bool:
        """One site at a time, so that the trash gets one copy, and the others remain if that fails."""
        written_at = version_of(record, record.holdings[site]).written_at
        for other, holding in record.holdings.items():
            command = holding.command
            is_trashing = command and command.trash_seconds and command.written_at >= written_at
            if is_trashing and self._sites[other].online:
                return True
        return False

    def _count_against_cap(self, partition: Partition) -> None:
        self.left -= 1
        if self._run.max_drops_per_minute is not None:
            recent = partition.progress.recent_drops
            second = int(partition.wall)
            recent[second] = recent.get(second, 0) + 1


def _awaits_a_pin(partition: Partition, record: ObjectRecord, wanted: Collection[str], rule: Rule) -> bool:
    """Whether a pinned copy can be made, and has not been yet."""
    awaited = {site for site in rule.pin if site in wanted and site not in partition.progress.unreachable}
    return not awaited.issubset(confirmed_sites(record))


def _is_a_source(record: ObjectRecord, site: str, unreachable: Collection[str]) -> bool:
    """A site that has long been offline holds on to no source, which may be in the way of a new copy."""
    return any(
        holding.command is not None and holding.command.source == site and target not in unreachable
        for target, holding in record.holdings.items()
    )
