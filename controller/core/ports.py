"""What the core is given, what it may ask of the catalog, and what it returns."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from msgspec import Struct

from controller.config.model import RunSection
from controller.config.source import SourceSection
from controller.core.state import Controls
from controller.wire import FORMAT, Command, Commands, Greeting
from policies.terms import Terms

# Timer queues. Each has its own measure of time, and each site has more, for commands that lack room.
EXPIRY = "expiry"  # the partition's clock
RETRY = "retry"  # the wall clock
SETTLE = "settle"  # the time up to which every partition is known to have been read
DROPS = "drops"  # held by a pause or by the cap
PENDING = "flight"  # never fires: lists the objects with unacknowledged commands
BREACH = "breach"  # never fires: lists the objects that break their placement rule, and since when

# A site's queues, in the order in which they are served:
#   miss   transfers that a reader caused, and the creates that confirm their sources
#   last   transfers of objects that have too few copies, and only one
#   short  the same with more than one, the fewest first
#   site   all else
Urgency = Literal["miss", "last", "short", "site"]


def site_queue(site: str, urgency: Urgency = "site") -> str:
    return f"{urgency} {site}"


@dataclass(frozen=True)
class Settings:
    """What a core needs of the config and the flags."""

    terms: Terms
    run: RunSection
    source: SourceSection
    window_seconds: float
    cache_objects: int
    shared: bool = False  # with other controllers
    dry_run: bool = False
    follow_wall_clock: bool = True
    stop_at_end: bool = False
    trash_seconds: float = 0.0
    step_size: int = 20_000  # the most timers in one step, and about the most objects

    def step_share(self, partitions: int) -> int:
        """Each partition's part of a step, so that a step is no longer with many partitions."""
        return max(1, self.step_size // max(1, partitions))


class Message(Struct, gc=False):
    """One record of the topic."""

    offset: int
    value: bytes | None


class Messages(Struct, gc=False):
    """Consecutive records in columns, since an object for each costs half as much as parsing it."""

    offsets: list[int] = []
    values: list[bytes | None] = []

    def __iter__(self) -> Iterator[Message]:
        return map(Message, self.offsets, self.values)

    def extend(self, records: Iterable[Message]) -> None:
        for record in records:
            self.offsets.append(record.offset)
            self.values.append(record.value)


class PartitionRow(NamedTuple):
    """A partition as the catalog stores it."""

    partition: int
    caught_up_at: float  # every record produced before this wall time has been applied
    clock: float | None
    progress: bytes | None
    learned: bytes | None


class View(NamedTuple):
    """The state of the whole catalog, which other processes change too."""

    catalog: str  # its id
    controls: Controls
    dry_run: bool
    partitions: int
    caught_up_at: float  # the least
    clock: float | None  # the greatest
    inbox_size: int


class SitePast(NamedTuple):
    """What all partitions together know of a site."""

    mark: int
    has_answered: bool
    confirmed_copies: int


class InboxRow(NamedTuple):
    id: int
    partition: int
    body: bytes


class Envelope(NamedTuple):
    """How a step's commands to one site are addressed."""

    store: str | None
    mark: int
    answered: int = 0


class DeadLetter(NamedTuple):
    """A record that is no valid event."""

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

    def inbox(self, partitions: Collection[int], limit: int) -> Sequence[InboxRow]:
        """The oldest messages for these partitions."""

    def site_past(self, site: str) -> SitePast: ...

    def answered_mark(self, store: str) -> int:
        """The highest mark of a command that the store has carried out."""


@dataclass
class Changes:
    """Produce the dead letters, then commit the rest in one transaction, and only then send the commands."""

    dead_letters: list[DeadLetter] = field(default_factory=list)

    # Rows for the catalog's tables. They are plain tuples, because a step can have a great many.
    partitions: list[PartitionRow] = field(default_factory=list)
    objects: list[tuple[str, int, bytes]] = field(default_factory=list)
    forgotten: list[tuple[str]] = field(default_factory=list)
    timers: list[tuple[str, str, int, float]] = field(default_factory=list)  # name, queue, partition, time
    cleared_timers: list[tuple[str, str]] = field(default_factory=list)
    # Each row: partition, seq, wall time, entries.
    journal: list[tuple[int, int, float, bytes]] = field(default_factory=list)
    inbox: list[tuple[int, bytes]] = field(default_factory=list)  # partition, message
    read_inbox: list[tuple[int]] = field(default_factory=list)
    bound: dict[str, str] = field(default_factory=dict)  # each site's store, unless it has one already

    catalog: str = ""
    commands: dict[tuple[str, int], list[Command]] = field(default_factory=dict)  # by site and partition
    envelopes: dict[str, Envelope] = field(default_factory=dict)  # by site
    greetings: list[tuple[str, Greeting]] = field(default_factory=list)  # each with its site

    busy: bool = False  # the next step has work without new input
    has_imports: bool = False  # among its events; `dynrep import` waits to see those applied
    finished: bool = False  # `stop_at_end` is satisfied

    @property
    def needs_commit(self) -> bool:
        return any([self.partitions, self.objects, self.forgotten, self.inbox, self.read_inbox, self.bound])

    def command_message(self, site: str, partition: int, commands: list[Command]) -> Commands:
        """`partition` names the topic for the acks."""
        envelope = self.envelopes[site]
        return Commands(
            FORMAT,
            partition,
            commands,
            self.catalog,
            envelope.store,
            envelope.mark,
            answered=envelope.answered,
        )

    def greeting_message(self, greeting: Greeting, partition: int) -> Commands:
        return Commands(FORMAT, partition, [], self.catalog, greeting=greeting)
