"""What the core is given, what it may ask of the catalog, and what it returns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from msgspec import Struct

from controller.config.model import RunSection
from controller.config.source import SourceSection
from controller.core.state import Controls
from controller.wire import Command
from policies.terms import Terms

# Timer queues. Each has its own measure of time, and each site has one more, for commands that lack room.
EXPIRY = "expiry"  # the partition's clock
RETRY = "retry"  # the wall clock
SETTLE = "settle"  # the time up to which every partition is known to have been read
DROPS = "drops"  # held by a pause or by the cap
FLIGHT = "flight"  # never fires: lists the objects with unacknowledged commands


def site_queue(site: str) -> str:
    return f"site {site}"


@dataclass(frozen=True)
class Settings:
    terms: Terms
    run: RunSection
    source: SourceSection
    window_seconds: float
    cache_objects: int
    shared: bool = False  # with other controllers
    dry_run: bool = False
    follow_wall_clock: bool = True
    stop_at_end: bool = False
    step_size: int = 20_000  # the most timers in one step, and about the most objects

    def step_share(self, partitions: int) -> int:
        """Each partition's part of a step, so that a step is no longer with many partitions."""
        return max(1, self.step_size // max(1, partitions))


class Message(Struct, gc=False):
    """One record of the topic."""

    offset: int
    value: bytes | None


class PartitionRow(NamedTuple):
    partition: int
    caught_up_at: float  # every record produced before this wall time has been applied
    clock: float | None
    progress: bytes | None
    learned: bytes | None


class View(NamedTuple):
    """The state of the whole catalog, which other processes change too."""

    controls: Controls
    dry_run: bool
    partitions: int
    caught_up_at: float  # the least
    clock: float | None  # the greatest
    mail: int


class DeadLetter(NamedTuple):
    partition: int
    offset: int
    message: bytes | None
    reason: str
    detail: str


class Reader(Protocol):
    """Sees committed state only."""

    def view(self) -> View: ...

    def objects(self, names: Collection[str]) -> Sequence[tuple[str, int, bytes | None]]:
        """The name, owning partition and record of those that are known."""

    def reserve(self, owners: dict[str, int]) -> None:
        """At once, give each object that has no owner this one."""

    def names(self, partition: int, after: str, limit: int) -> list[str]: ...

    def timers(self, partition: int, queue: str, since: float, limit: int) -> Sequence[tuple[str, float]]:
        """The earliest names and times from `since` on."""

    def mail(self, partitions: Collection[int], limit: int) -> Sequence[tuple[int, int, bytes]]:
        """The oldest ids, partitions and bodies."""


@dataclass
class Changes:
    """Produce the dead letters, then commit the rest in one transaction, and only then send the commands."""

    dead_letters: list[DeadLetter] = field(default_factory=list)

    partitions: list[PartitionRow] = field(default_factory=list)
    objects: list[tuple[str, int, bytes]] = field(default_factory=list)
    forgotten: list[tuple[str]] = field(default_factory=list)
    timers: list[tuple[str, str, int, float]] = field(default_factory=list)  # name, queue, partition, time
    cleared_timers: list[tuple[str, str]] = field(default_factory=list)
    journal: list[tuple[int, int, float, bytes]] = field(
        default_factory=list
    )  # partition, seq, wall, entries
    mail: list[tuple[int, bytes]] = field(default_factory=list)
    read_mail: list[tuple[int]] = field(default_factory=list)

    commands: dict[tuple[str, int], list[Command]] = field(default_factory=dict)  # by site and partition

    busy: bool = False  # the next step has work without new input
    finished: bool = False  # `stop_at_end` is satisfied

    @property
    def needs_commit(self) -> bool:
        return bool(self.partitions or self.objects or self.forgotten or self.mail or self.read_mail)
