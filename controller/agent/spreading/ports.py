"""What sites say to each other about a write, and what spreading one needs from outside."""

from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import Literal, Protocol

from msgspec import Struct

from controller.agent.directory.changes import NameChange
from controller.agent.namespace import Condition, Details
from controller.agent.records import Copy
from policies.events import Event


class WriteOrder(Struct, frozen=True, omit_defaults=True):
    """A write as its client asked for it, apart from the bytes and their details."""

    name: str
    condition: Condition | None = None
    checksum: str | None = None  # that the bytes must have
    undoes_delete_at: float | None = None


class StampedWrite(Struct, frozen=True):
    """A write that has its time and its tag. Stored and sent as JSON: add fields with defaults."""

    name: str
    copy: Copy

    @property
    def tag(self) -> str:
        return self.copy.tag or ""


class Kept(Struct, frozen=True, omit_defaults=True):
    """What a site made of a stamped write.

    held        The site holds it durably, and will tell the controller.
    superseded  A client has made the `later` change since, so the write has had its turn.
    outdone     The site holds other bytes, whose time is no earlier. The client must try again.
    """

    outcome: Literal["held", "superseded", "outdone"]
    later: NameChange | None = None


class WritePeers(Protocol):
    """The other sites' `Keeper` and `Writes`. A site that is away or refuses is a `PeerError`."""

    async def ready(self, site: str, name: str) -> float: ...

    async def keep(self, site: str, write: StampedWrite, chunks: AsyncIterable[bytes]) -> Kept: ...

    async def keep_delete(self, site: str, delete: Event) -> None: ...

    async def pass_on(
        self, site: str, order: WriteOrder, chunks: AsyncIterable[bytes], details: Callable[[], Details]
    ) -> Copy:
        """Also raises what `chunks` raises, and what a failed condition does."""


class WriteSpool(Protocol):
    """The bytes of the writes that this site is spreading, by their tags. A failure is a `StoreError`."""

    async def add(self, tag: str, chunks: AsyncIterable[bytes]) -> None:
        """A failure leaves nothing."""

    async def begin(self, write: StampedWrite) -> None:
        """From here on, the write and its bytes outlast a crash."""

    def read(self, tag: str) -> AsyncGenerator[bytes, None]: ...

    async def remove(self, tag: str) -> None: ...

    async def load(self) -> list[StampedWrite]:
        """Call once, at the start. Returns the writes that were begun, and removes all other bytes."""
