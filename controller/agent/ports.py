"""What the agent's logic needs from outside, besides a `Store`."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from msgspec import Struct

from controller.agent.namespace import Details
from controller.agent.rate_cap import IsUrgent
from controller.agent.records import Record, Trashed, TrashTotal
from controller.wire import Witness
from policies.events import Event

TimeSource = Callable[[], float]
Unique = Callable[[], str]  # a word, fit for a file name, that no agent has made before


class PeerError(Exception):
    """Another agent is away, or refused."""


class NoRouteError(PeerError):
    """Another agent is of an earlier release, which does not know this request."""


class Voucher(Struct, frozen=True):
    """Who it is that holds a copy."""

    site: str
    store_id: str


class Download(NamedTuple):
    chunks: AsyncIterator[bytes]
    content_type: str | None
    details: Details | None = None  # None if the source is of the first release
    content: bytes | None = None  # all that `chunks` would give, if it has come already
    size: int | None = None  # as the source announced it


class Peers(Protocol):
    """The other sites' `LocalObjects.read_copy` and `LocalObjects.vouch`. Every failure is a `PeerError`."""

    def fetch(
        self, site: str, name: str, version: str, checksum: str, size_bytes: int, is_urgent: IsUrgent
    ) -> AbstractAsyncContextManager[Download]:
        """The size only chooses the way to ask, and may be wrong."""

    async def vouch(self, name: str, witness: Witness) -> Voucher: ...

    async def latest_change(self, name: str) -> float:
        """The time of the latest write or delete that any site within reach knows of. Never fails."""


class Space(Protocol):
    """The room on a site's disks, some of which is held back for deleting."""

    @property
    def full(self) -> bool: ...

    def release_some(self) -> bool:
        """False if nothing is held back any more."""


class Records(Protocol):
    """Durable memory, with an outbox of events. Every failure is a `StoreError`."""

    were_lost: bool  # the store is older than these records, so it may hold copies that they do not show
    mark: int  # the highest that the store's owner has sent; the next `put` keeps it

    async def get(self, name: str) -> Record:
        """An empty record for an unknown name."""

    async def put(self, name: str, record: Record, events: Sequence[Event] = ()) -> None:
        """Save the record and add the events to the outbox, all or nothing."""

    async def unsettled(self) -> list[str]:
        """The names whose record has `incoming`."""

    async def outbox(self, limit: int) -> list[Event]:
        """The oldest events."""

    async def outbox_size(self) -> int: ...

    async def published(self, count: int) -> None:
        """Remove the `count` oldest events."""

    async def is_used(self) -> bool:
        """Whether any command is on record."""

    async def some_copies(self, limit: int) -> dict[str, str]:
        """The versions of a few confirmed copies, by object. Each call may give others."""

    async def start_with_owner(self, recovered: bool) -> None:
        """Forget the former owner's mark. A recovery has also made up for any lost records."""

    async def add_trash(self, item: Trashed) -> None: ...

    async def remove_trash(self, key: str) -> None: ...

    async def trash_of(self, name: str) -> list[Trashed]: ...

    async def trash_due(self, now: float, limit: int) -> list[Trashed]: ...

    async def trash_total(self) -> TrashTotal: ...


class EventSink(Protocol):
    async def publish(self, events: Sequence[Event]) -> None:
        """Returns once the topic has them all, each object's in order."""
