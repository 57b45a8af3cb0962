"""What every store offers.

Others may write to a store at any moment. So a caller first takes an `Entry`, and then reads or removes
exactly that entry, or gets a `ChangedError`. New bytes are staged in full, and take their name in one step.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Mapping
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from msgspec import Struct

CHUNK_BYTES = 2**20
SMALL_BYTES = 2**17  # an object of up to this size is handled whole in memory, together with others


class StoreError(Exception):
    """The store is full, broken or away."""


class StoreFullError(StoreError):
    """The disk is full, or a quota is used up."""


class ArchivedError(StoreError):
    """The object is in an archive tier. `stat` and `remove` work on it, but nothing that reads it does."""


class BadNameError(StoreError):
    """The store refuses this one name."""

    _PROBLEM = "cannot hold"

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(f"the store {self._PROBLEM} {name[:200]!r}: {cause}")


class UnreadableError(BadNameError):
    """A listing could not look at this one name. Its bytes may well be there."""

    _PROBLEM = "cannot read"


class ChangedError(Exception):
    """The name does not hold the bytes that the caller expected. They were left alone."""


class Entry(Struct, frozen=True):
    """The bytes under a name at one moment."""

    size: int
    stamp: str  # tells one write from another, and is the same before and after `install`
    fingerprint: str  # also changes with anything else that could hide a write
    modified_at: float
    content_type: str | None = None
    # Only a bucket knows these three.
    headers: dict[str, str] = {}  # content headers and `x-amz-meta-*`, by their lower-case names
    etag: str | None = None  # an S3 server's own, without quotes
    checksums: dict[str, str] = {}  # `x-amz-checksum-*`; see `Store.inspect`
    escaped: bool = False  # the bytes do not lie under their own name


class Peek(NamedTuple):
    entry: Entry
    content: bytes | None = None  # all of the bytes, where they came at no extra cost


class Staged(Struct, frozen=True):
    """Complete bytes that have no name yet."""

    key: str
    stamp: str
    content_type: str | None
    headers: dict[str, str] = {}
    content: bytes | None = None  # a bucket keeps a small object here, and a larger one in a file
    crc32c: int = 0  # of what went into that file
    stream: AsyncGenerator[bytes, None] | None = None  # bytes that have yet to come; see `StageStream`
    line: str = ""  # large uploads wait only for those of the same line


class StageStream(Protocol):
    def __call__(
        self,
        chunks: AsyncGenerator[bytes, None],
        size: int,
        content_type: str | None,
        headers: Mapping[str, str],
    ) -> Staged:
        """Leave `chunks` for `install` to read. If they raise, even at their end, the name gets nothing."""


CheckedRemoval = Callable[[], Awaitable[bool]]  # False if it left the name alone, for whatever cause


class StoreUsage(Struct):
    """The requests that a store has made since it was opened. A folder counts what a bucket would call so."""

    gets: int = 0  # HEAD too
    puts: int = 0  # each step of an upload in parts too
    lists: int = 0
    deletes: int = 0
    bytes_read: int = 0  # of objects, without the marker and the notes


class OldVersions(Struct, frozen=True):
    """What becomes of deleted bytes, and so whether a drop frees anything."""

    state: Literal["none", "expire", "kept", "unknown"]
    detail: str


class Store(Protocol):
    """A site's objects. Any method may raise `StoreError`. A change is durable once its method returns."""

    id: str
    usage: StoreUsage
    is_trusted: bool  # whether it can `attest` at all
    keeps_drafts: bool  # a draft itself becomes the copy, and so must reach the disk

    def check_name(self, name: str) -> None:
        """Raises `BadNameError` if the store cannot hold `name`."""

    async def check_identity(self, *, lately: bool = False) -> None:
        """Raises `StoreError` if this is no longer the store that was opened.

        With `lately`, a check of a few seconds ago will do if a new one costs a request. That is only for
        adding bytes under a free name.
        """

    async def stat(self, name: str) -> Entry | None:
        """What `name` holds now, if anything."""

    async def peek(self, name: str) -> Peek | None:
        """`stat`, for a caller that is about to read."""

    async def inspect(self, name: str, entry: Entry) -> Entry:
        """`entry` with the checksums and the `expires` header, which take a bucket one more request."""

    def reads_unseen(self, name: str) -> bool:
        """Whether it saves a request to `read` with an entry from the records, and not from `stat`."""

    def installs_unseen(self, size_bytes: int) -> bool:
        """Whether it pays to fetch and `install` such an object without asking first if its name is free."""

    async def attest(self, name: str, recorded: Entry) -> Entry | None:
        """What `name` holds, if the store itself answers for it that these are the recorded bytes, whole.

        None says nothing against them, but they must then be read to be sure.
        """

    def read(
        self, name: str, entry: Entry, start: int, stop: int, *, promptly: bool = False
    ) -> AsyncGenerator[bytes, None]:
        """The bytes of `entry` from `start` up to `stop`, or `ChangedError`.

        `promptly` may spend one more request to get a large object's first bytes sooner.
        """

    async def sync(self, name: str) -> None:
        """Make durable what someone else wrote."""

    def new_draft(self) -> Path:
        """An unused path for bytes that `stage` may take over. A restart removes what is left there."""

    async def stage(
        self,
        chunks: AsyncIterable[bytes],
        content_type: str | None,
        headers: Mapping[str, str] | None = None,
        draft: Path | None = None,
    ) -> Staged:
        """Take in bytes for a later `install`. A failure leaves nothing.

        If the chunks are read from a `draft`, that file is taken over once they end, and not written again.
        """

    def streamer(self, size_bytes: int) -> StageStream | None:
        """A way to spare such an object the trip through a local file, if that file would not be the copy."""

    async def install(self, name: str, staged: Staged, *, replace: bool) -> Entry | None:
        """Give staged bytes their name in one step. Without `replace`, a taken name is a `ChangedError`.

        Returns what `stat` would say next, if the store has that at hand.
        """

    async def discard(self, staged: Staged) -> None:
        """Free what `stage` took, whether or not it was installed."""

    async def remove(self, name: str, entry: Entry) -> None:
        """Delete exactly `entry`, or raise `ChangedError`."""

    def checked_removal(self, name: str, recorded: Entry, checksum: str) -> CheckedRemoval | None:
        """A way to delete the recorded bytes if they are untouched and whole, if one request shows that."""

    async def set_aside(self, name: str, entry: Entry, key: str) -> None:
        """Like `remove`, but keep the bytes under `key`. It is safe to repeat after a failure or a crash."""

    async def aside_entry(self, key: str) -> Entry | None:
        """The bytes that are set aside under `key`, if any are."""

    def read_aside(self, key: str, entry: Entry) -> AsyncGenerator[bytes, None]:
        """All the bytes of the `entry` that `aside_entry` gave, or `ChangedError`."""

    async def clear_aside(self, key: str) -> None:
        """Delete for good whatever is set aside under `key`. It is safe to repeat."""

    def list_aside(self) -> AsyncGenerator[tuple[str, str, int], None]:
        """The key, the object's name and the size of everything that is set aside."""

    async def read_note(self, name: str) -> bytes | None:
        """The small file `.dynrep/NAME`, if there is one."""

    async def write_note(self, name: str, content: bytes) -> None:
        """Replace the small file `.dynrep/NAME` in one step."""

    async def old_versions(self) -> OldVersions:
        """Whether deleted bytes are kept. A store that cannot tell says so, and does not raise."""

    async def restore(self, name: str, key: str) -> None:
        """Undo `set_aside`. Raises `ChangedError` if the name is taken or nothing is under `key`."""

    def list(self, prefix: str = "") -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        """Everything whose name starts with `prefix`, in no stated order.

        A name that is refused or cannot be looked at comes with its error, and the listing goes on.
        """
