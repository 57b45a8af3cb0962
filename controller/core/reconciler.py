"""Compares an object's desired copies with the confirmed ones. Nothing else issues a command."""

from collections.abc import Collection
from math import inf

from controller.core.holdings import MAX_LOOKS, version_of
from controller.core.partition import Partition
from controller.core.ports import DROPS, FLIGHT, RETRY, SETTLE, Settings, site_queue
from controller.core.sites import Site
from controller.core.state import Controls, Holding, ObjectRecord, Version
from controller.core.working_set import CachedObject
from controller.wire import Command, Witness
from policies.events import Action

Timers = dict[str, float]


class Reconciler:
    def __init__(self, settings: Settings) -> None:
        self._prices, self._run = settings.terms.prices, settings.run
        self.sites = {site: Site(settings.run) for site in self._prices.sites}
        self.controls = Controls()
        self.settled_at = -inf  # every event produced before this wall time has been applied
        self.drops_left: float = inf
        self.commands: dict[tuple[str, int], list[Command]] = {}

    def wanted(self, record: ObjectRecord) -> Collection[str]:
        """The desired copies, less those at drained sites."""
        copies, drained = record.copies, self.controls.drained
        if copies is None:
            return ()
        if not drained:
            return copies.until
        kept = copies.first if copies.pinned and copies.first not in self.controls.lost else None
        wanted = [site for site in copies.until if site not in drained or site == kept]
        others = [site for site in self.sites if site not in drained]
        return wanted or sorted(others, key=self._prices.expiry_rank.__getitem__)[-1:] or copies.until

    def reconcile(self, partition: Partition, slot: CachedObject) -> Timers:
        """Issue the commands that are due. Returns what the others wait for."""
        record, holdings, wall = slot.record, slot.record.holdings, partition.wall
        for site in self.controls.lost:
            if (holding := holdings.get(site)) is not None:
                if holding.command is not None:
                    self.pop_pending(partition, site, slot.name)
                partition.holdings.forget(record, site, wall)

        wanted = self.wanted(record)
        confirmed = self.confirmed(record)
        spoiled = []  # left alone, their bytes would cost for ever and bar the site to later versions
        for site, holding in list(holdings.items()):
            if holding.command is None and self._is_pointless(site, holding, site in wanted, bool(confirmed)):
                if holding.spoiled:
                    spoiled.append(site)
                else:
                    partition.holdings.give_up(record, site, wall)
        if confirmed:
            for site in wanted:
                if site not in holdings and site not in self.controls.lost:
                    reason = record.placed[site][1] if site in record.placed else "drained"
                    partition.holdings.add(record, site, Holding("absent", reason), wall)

        timers: Timers = {}
        # Drops come last, so that they see which copies have just become sources.
        for site, holding in holdings.items():
            if holding.command is None and holding.state != "held" and site not in spoiled:
                self._bring(partition, slot, site, confirmed, timers)
        for site, holding in holdings.items():
            if site in spoiled or (holding.state == "held" and (holding.old or site not in wanted)):
                self._drop(partition, slot, site, wanted, timers)
        if any(holding.command is not None for holding in holdings.values()):
            timers[FLIGHT] = 0.0
        return timers

    @staticmethod
    def confirmed(record: ObjectRecord) -> list[str]:
        """The sites that can be relied on for the current version."""
        return [site for site, held in record.holdings.items() if held.state == "held" and held.old is None]

    def _is_pointless(self, site: str, holding: Holding, wanted: bool, has_source: bool) -> bool:
        if holding.state == "absent":
            return holding.old is not None or not wanted
        if holding.state != "missing":
            return False
        # With no source, the place where the bytes should be is the only lead.
        given_up = holding.failures >= MAX_LOOKS and site in self.controls.drained
        return holding.old is not None or (not wanted and (has_source or given_up))

    def _bring(
        self, partition: Partition, slot: CachedObject, site: str, sources: list[str], timers: Timers
    ) -> None:
        """Get a copy confirmed: by a transfer if the site lacks the bytes, else by a create."""
        record, holding = slot.record, slot.record.holdings[site]
        version = version_of(record, holding)
        announced = version.written and version.checksum is None
        if holding.state in ("absent", "missing") and sources:
            reachable = self.reachable(sources, site, version.size)
            if not reachable:
                for source in sources:
                    _wait(timers, site_queue(source), slot, partition.wall)
            elif self._may_send(partition, slot, site, version.size, timers):
                holding.state = "absent"
                command = self._issue(partition, slot, site, "transfer")
                command.source, command.create = reachable[holding.failures % len(reachable)], True
        elif holding.state == "absent" or (holding.state == "missing" and holding.failures >= MAX_LOOKS):
            return
        elif announced and site != version.site and holding.old is None:
            return  # only the writer can say what the new bytes are
        elif self._may_send(partition, slot, site, 0, timers):
            command = self._issue(partition, slot, site, "create")
            if announced and site == version.site:
                command.written, command.tag = True, version.tag

    def _drop(
        self, partition: Partition, slot: CachedObject, site: str, wanted: Collection[str], timers: Timers
    ) -> None:
        record, holding = slot.record, slot.record.holdings[site]
        witnesses = self.witnesses(record, site, wanted)
        if witnesses is None or holding.command is not None:
            return
        if any(
            other.command is not None and other.command.source == site for other in record.holdings.values()
        ):
            return
        # The site may have confirmed the bytes of a later write, whose event is still on its way.
        safe_at = (holding.confirmed_at or holding.retry_at) + self._run.lateness_seconds
        if witnesses and not any(self.sites[witness.site].online for witness in witnesses):
            for witness in witnesses:
                _wait(timers, site_queue(witness.site), slot, partition.wall)
        elif self.settled_at <= safe_at:
            timers[SETTLE] = min(safe_at, timers.get(SETTLE, inf))
        elif self.drops_left < 1:
            _wait(timers, DROPS, slot, partition.wall)
        elif self._may_send(partition, slot, site, 0, timers):
            holding.state = "leaving"
            if holding.old is None and site in record.placed:
                holding.reason = "drained"
            command = self._issue(partition, slot, site, "drop")
            command.witnesses, command.deleted = witnesses, record.version is None
            command.aside = holding.old is not None and holding.old.lost
            self.drops_left -= 1
            if self._run.max_drops_per_minute is not None:
                recent, second = partition.progress.recent_drops, int(partition.wall)
                recent[second] = recent.get(second, 0) + 1

    def witnesses(self, record: ObjectRecord, site: str, wanted: Collection[str]) -> list[Witness] | None:
        """The last-copy check: who else holds the current version. None forbids the drop."""
        version = record.version
        if version is None:
            return []
        # Two unwanted copies must not vouch for each other. An old one may be in the way of a wanted one.
        old = record.holdings[site].old is not None
        others = [other for other in self.confirmed(record) if other != site and (old or other in wanted)]
        if not others or version.checksum is None:
            return None
        others.sort(key=lambda other: not self.sites[other].online)
        return [Witness(other, version.id, version.checksum) for other in others]

    def reachable(self, sources: list[str], site: str, size_bytes: int) -> list[str]:
        """The sources that are online, best first."""
        online = [source for source in sources if self.sites[source].online]
        if len(online) < 2:
            return online
        return sorted(self._prices.sources(online, site, size_bytes), key=self.controls.drained.__contains__)

    def release_readers(self, partition: Partition, slot: CachedObject, site: str) -> None:
        """After a miss that leaves no copy, tell the site's readers not to wait for one."""
        record, version = slot.record, slot.record.version
        if version is None or site in record.holdings or site in self.wanted(record):
            return
        if self.sites[site].online and (
            sources := self.reachable(self.confirmed(record), site, version.size)
        ):
            command = _command("transfer", slot, version, "remote_read")
            command.source = sources[0]
            self.commands.setdefault((site, partition.number), []).append(command)

    def resend(self, partitions: dict[int, Partition], wall: float) -> None:
        """`partitions` are those that may send."""
        for name, site in self.sites.items():
            for flight in site.overdue(wall):
                held = flight.command.command == "drop" and self.controls.paused is not None
                if flight.partition in partitions and not held:
                    site.resent(flight, wall)
                    partitions[flight.partition].count("resent")
                    self.commands.setdefault((name, flight.partition), []).append(flight.command)

    def pop_pending(self, partition: Partition, site: str, name: str) -> Command:
        partition.progress.unacknowledged[site] -= 1
        return self.sites[site].pop_pending(name).command

    def _may_send(
        self, partition: Partition, slot: CachedObject, site: str, size_bytes: int, timers: Timers
    ) -> bool:
        retry_at = slot.record.holdings[site].retry_at
        if retry_at > partition.wall:
            timers[RETRY] = min(retry_at, timers.get(RETRY, inf))
        elif not self.sites[site].admits(size_bytes):
            _wait(timers, site_queue(site), slot, partition.wall)
        else:
            return True
        return False

    def _issue(self, partition: Partition, slot: CachedObject, site: str, action: Action) -> Command:
        record, unacknowledged = slot.record, partition.progress.unacknowledged
        holding = record.holdings[site]
        # The wall clock keeps it rising after the object was forgotten, or the catalog restored.
        record.seq = max(record.seq + 1, int(partition.wall * 1e6))
        command = holding.command = _command(action, slot, version_of(record, holding), holding.reason)
        self.sites[site].add_pending(command, partition.number, partition.wall)
        unacknowledged[site] = unacknowledged.get(site, 0) + 1
        partition.count(f"command {command.command}")
        self.commands.setdefault((site, partition.number), []).append(command)
        return command


def _wait(timers: Timers, queue: str, slot: CachedObject, wall: float) -> None:
    timers[queue] = slot.record.timers.get(queue, wall)  # keeps its place


def _command(action: Action, slot: CachedObject, version: Version, reason: str) -> Command:
    return Command(
        command=action,
        object=slot.name,
        version=version.id,
        seq=slot.record.seq,
        size=version.size,
        reason=reason,
        written_at=version.written_at,
        checksum=version.checksum,
    )
