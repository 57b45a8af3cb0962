"""What the agent's logic needs from outside, besides a `Store`."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from msgspec import Struct

from controller.agent.records import Record
from controller.wire import Witness
from policies.events import Event

Clock = Callable[[], float]
Unique = Callable[[], str]  # a word, fit for a file name, that no agent has made before


class PeerError(Exception):
    """Another agent is away, or refused."""


class Voucher(Struct, frozen=True):
    """Who it is that holds a copy."""

    site: str
    store_id: str


class Download(NamedTuple):
    chunks: AsyncIterator[bytes]
    content_type: str | None


class Peers(Protocol):
    """The other sites' `LocalObjects.offer` and `LocalObjects.vouch`. Every failure is a `PeerError`."""

    def fetch(
        self, site: str, name: str, version: str, checksum: str
    ) -> AbstractAsyncContextManager[Download]: ...

    async def vouch(self, name: str, witness: Witness) -> Voucher: ...


class Records(Protocol):
    """Durable memory, with an outbox of events. Every failure is a `StoreError`."""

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


class Publisher(Protocol):
    async def publish(self, events: Sequence[Event]) -> None:
        """Returns once the topic has them all, each object's in order."""
