"""Issues commands: the one place where the core makes them, numbers them and sends them again."""

from math import inf

from controller.core import echoes
from controller.core.holdings import confirmed_sites, version_of
from controller.core.partition import Partition
from controller.core.ports import RETRY, Settings, Urgency, site_queue
from controller.core.sites import Site
from controller.core.state import Controls, Version
from controller.core.working_set import CachedObject
from controller.wire import Ack, Command
from policies.events import Action

# What an object waits for: a time in each of some queues. `ports.py` lists the queues.
Timers = dict[str, float]


def wait_in(timers: Timers, queue: str, cached: CachedObject, wall: float) -> None:
    """Join a queue that is served in order of arrival. An object that is in it already keeps its place."""
    timers[queue] = cached.record.timers.get(queue, wall)


def wait_until(timers: Timers, queue: str, time: float) -> None:
    timers[queue] = min(time, timers.get(queue, inf))


class Issuer:
    """Collects a step's commands. They leave only after the step is committed."""

    def __init__(self, settings: Settings) -> None:
        self.sites = {site: Site(settings.run) for site in settings.terms.prices.sites}
        self.controls = Controls()
        self.is_rescanning = False  # so objects with fewer copies may be yet to be found
        self.commands: dict[tuple[str, int], list[Command]] = {}  # by site and partition

    def may_send(
        self,
        cached: CachedObject,
        site: str,
        size_bytes: int,
        timers: Timers,
        wall: float,
        urgency: Urgency = "site",
    ) -> bool:
        """If not, `timers` gets what to wait for. `size_bytes` is that of a transfer, or else 0."""
        retry_at = cached.record.holdings[site].retry_at
        if retry_at > wall:
            wait_until(timers, RETRY, retry_at)
            return False
        if urgency == "short" and (self.is_rescanning or not self.sites[site].admits(size_bytes, urgency)):
            timers[site_queue(site, urgency)] = len(confirmed_sites(cached.record))
            return False
        if not self.sites[site].admits(size_bytes, urgency):
            wait_in(timers, site_queue(site, urgency), cached, wall)
            return False
        return True

    def new_command(self, cached: CachedObject, site: str, action: Action, wall: float) -> Command:
        """A command with the object's next number. The caller completes it, and calls `issue`."""
        record = cached.record
        holding = record.holdings[site]
        # The wall clock keeps the numbers rising after the object was forgotten.
        record.seq = max(record.seq + 1, int(wall * 1e6))
        return _command(action, cached, version_of(record, holding), holding.reason)

    def issue(self, partition: Partition, cached: CachedObject, site: str, command: Command) -> None:
        holding = cached.record.holdings[site]
        holding.command = command
        echoes.note_command(cached.record, site, command, holding.spoiled, partition.wall)
        self.sites[site].add_pending(command, partition.number, partition.wall)
        unacknowledged = partition.progress.unacknowledged
        unacknowledged[site] = unacknowledged.get(site, 0) + 1
        partition.counts.add_command(command.command)
        self.commands.setdefault((site, partition.number), []).append(command)

    def notify(
        self, partition: Partition, cached: CachedObject, site: str, version: Version, source: str
    ) -> None:
        """Tell a site's waiting readers to fetch from `source`. It makes no copy, and has no ack."""
        command = _command("transfer", cached, version, "remote_read")
        command.source = source
        self.commands.setdefault((site, partition.number), []).append(command)

    def pop_pending(self, partition: Partition, cached: CachedObject, site: str, ack: Ack | None) -> Command:
        """The site's command is answered or, with no ack, given up."""
        partition.progress.unacknowledged[site] -= 1
        echoes.note_answer(cached.record, site, ack, partition.wall)
        return self.sites[site].pop_pending(cached.name)

    def resend(self, partitions: dict[int, Partition], wall: float) -> None:
        """`partitions` are those that may send."""
        for name, site in self.sites.items():
            for pending in site.overdue(wall):
                paused = pending.command.command == "drop" and self.controls.paused is not None
                if pending.partition in partitions and not paused:
                    site.resent(pending, wall)
                    partitions[pending.partition].counts.add("resent")
                    self.commands.setdefault((name, pending.partition), []).append(pending.command)


def successor_command(cached: CachedObject, version: Version, source: str) -> Command:
    """A transfer that travels inside a drop, and is answered with it."""
    command = _command("transfer", cached, version, "min_copies")
    command.source = source
    return command


def _command(action: Action, cached: CachedObject, version: Version, reason: str) -> Command:
    return Command(
        command=action,
        object=cached.name,
        version=version.id,
        seq=cached.record.seq,
        size=version.size,
        reason=reason,
        written_at=version.written_at,
        checksum=version.checksum,
    )
