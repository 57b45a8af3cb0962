"""What every store offers."""

from collections.abc import AsyncGenerator, AsyncIterable
from typing import Protocol

from msgspec import Struct

CHUNK_BYTES = 2**20


class StoreError(Exception):
    """The store is full, broken or away."""


class BadNameError(StoreError):
    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"the store cannot hold {name[:200]!r}: {cause}")


class ChangedError(Exception):
    """The name does not hold the bytes that the caller expected. They were left alone."""


class Entry(Struct, frozen=True):
    """The bytes under a name at one moment."""

    size: int
    stamp: str  # tells one write from another, and is the same before and after `install`
    fingerprint: str  # also changes with anything else that could hide a write
    modified_at: float
    content_type: str | None = None


class Staged(Struct, frozen=True):
    """Complete bytes that have no name yet."""

    key: str
    stamp: str
    content_type: str | None


class Store(Protocol):
    """Any method may raise `StoreError`. A change is durable once its method returns."""

    id: str

    def check_name(self, name: str) -> None:
        """Raises `BadNameError`."""

    async def check_identity(self) -> None:
        """Raises `StoreError` if this is no longer the store that was opened."""

    async def stat(self, name: str) -> Entry | None: ...

    def read(self, name: str, entry: Entry, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """The bytes of `entry` from `start` up to `stop`, or `ChangedError`."""

    async def sync(self, name: str) -> None:
        """Make durable what someone else wrote."""

    async def stage(self, chunks: AsyncIterable[bytes], content_type: str | None) -> Staged: ...

    async def install(self, name: str, staged: Staged, *, replace: bool) -> None:
        """Atomic. Without `replace`, raises `ChangedError` if the name is taken."""

    async def discard(self, staged: Staged) -> None:
        """Free what `stage` took, whether or not it was installed."""

    async def remove(self, name: str, entry: Entry) -> None:
        """Delete exactly `entry`, or raise `ChangedError`."""

    async def set_aside(self, name: str, entry: Entry, key: str) -> None:
        """Like `remove`, but keep the bytes under `key`."""

    async def has_aside(self, key: str) -> bool: ...

    async def restore(self, name: str, key: str) -> None:
        """Undo `set_aside`. Raises `ChangedError` if the name is taken or nothing is under `key`."""

    def list(self, prefix: str = "") -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        """Everything whose name starts with `prefix`, in no stated order."""
