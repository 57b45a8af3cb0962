"""What a protocol for clients needs of an agent: all sites' objects, as if they were in one store.

Any call may raise `StoreError`, `ChangedError` or `PeerError`, which mean "try again later". The exception is
`BadNameError`, which means that the name can never be stored.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import NamedTuple, Protocol

from msgspec import Struct


class NoSuchObjectError(Exception):
    """No site has the object, or it was deleted."""


class ConditionFailedError(Exception):
    """The object is not as the change's `Condition` requires. Nothing was changed."""


class Details(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a writer says about a version. It travels with every copy."""

    etag: str | None = None  # without quotes; None stands for the MD5 of the bytes
    headers: dict[str, str] = {}  # content headers and `x-amz-meta-*`, by their lower-case names
    checksums: dict[str, str] = {}  # `x-amz-checksum-*`, by their lower-case names
    part_sizes: list[int] = []  # of an upload in parts
    modified_at: float | None = None  # of bytes that were found in a store; `put` ignores it


class ObjectVersion(Struct, frozen=True):
    """The latest version of an object. Every site gives the same answer."""

    name: str
    size: int
    written_at: float
    etag: str  # as Amazon computes it, without quotes
    details: Details
    sha256: str | None = None  # in hex; None for bytes that nobody has hashed


class Condition(NamedTuple):
    """What must be so for a change to happen. A missing object fails `etag` with `NoSuchObjectError`."""

    absent: bool = False
    etag: str | None = None  # "*" stands for any


class Page(NamedTuple):
    """Part of a listing, in the order of the names' UTF-8 bytes. A prefix counts toward the limit."""

    objects: list[ObjectVersion]
    prefixes: list[str]
    truncated: bool


class OpenRead(NamedTuple):
    """A read whose first bytes have come. The reader closes `chunks`, which raise if the bytes are bad."""

    version: ObjectVersion
    span: range
    chunks: AsyncGenerator[bytes, None]


# Picks the bytes that a reader wants of a version. It may raise, and then the read is no demand.
ChooseSpan = Callable[[ObjectVersion], range]


class Namespace(Protocol):
    async def describe(self, name: str) -> ObjectVersion:
        """What a read would give. It is no demand, and makes no copy."""

    async def open(self, name: str, choose_span: ChooseSpan) -> OpenRead: ...

    async def page(self, prefix: str, delimiter: str, after: str, limit: int) -> Page:
        """The names and common prefixes that start with `prefix` and come after `after`."""

    async def put(
        self,
        name: str,
        chunks: AsyncIterable[bytes],
        details: Callable[[], Details],
        condition: Condition | None = None,
    ) -> ObjectVersion:
        """Nothing is stored if `chunks` raises.

        `details` is called before the first chunk for its headers, and again after the last, because a
        checksum may come in a trailer.
        """

    async def delete(self, name: str, condition: Condition | None = None) -> None: ...

    async def buckets(self) -> dict[str, float]:
        """When each bucket was made. The first part of any live `BUCKET/KEY` counts as a bucket too."""

    async def bucket_created_at(self, bucket: str) -> float | None:
        """None if there is no such bucket."""

    async def create_bucket(self, bucket: str) -> None: ...

    async def delete_bucket(self, bucket: str) -> None:
        """Raises `ConditionFailedError` unless it is empty."""
