"""What a log format makes of a record: the requests that it tells of, or why they are no demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

from msgspec import Struct

from policies.events import Op


class Ignored(Enum):
    """Why a record is no demand. The value is what a summary calls such records."""

    FAILED = "failed or not modified"
    OTHER_OPERATION = "HEADs, listings and other operations"
    ONE_VERSION = "deletes of one version"
    FOLDER = "folders"
    AGENT = "the agents' own"
    CACHE_HIT = "served from a CDN's cache (see source.count_cache_hits)"
    REPLICATION = "the store's own replication"
    LIFECYCLE = "deletes by a lifecycle rule"
    MAYBE_AGENT = "deletes that may be an agent's (see source.agent_users)"
    OTHER_BUCKET = "buckets not in source.buckets"
    OTHER_PREFIX = "keys outside source.prefix"


class LoggedRequest(Struct, gc=False):
    """A successful read, write or delete, as a store logged it."""

    time: float
    op: Op
    key: str
    size: int | None  # of the whole object; None if the log does not say
    sent: int | None = None  # the bytes that a read took
    least_size: int = 0  # where `size` is None, a bound on it, such as the end of a range
    is_range: bool = False  # a read that asked for part of the object
    is_part: bool = False  # one part of an upload, which only helps to find the object's size
    version: str | None = None
    bucket: str = ""
    region: str = ""
    address: str = ""
    client_region: str = ""  # where a CDN met the client
    site: str = ""  # only a table can name it
    user: str = ""
    user_agent: str | None = ""  # None where the store leaves it out, so that it could be an agent's
    from_cache: bool = False
    by_lifecycle: bool = False
    found_nothing: bool = False  # a delete of a key that this store did not have


LogEntry = LoggedRequest | Ignored
# Takes one line or JSON document. Raises `RejectedError` if that is not of the format.
ParseRecord = Callable[[str], Sequence[LogEntry]]


@dataclass(frozen=True)
class LogFormat:
    """How to tell a store's log from others, and how to read it."""

    recognises: Callable[[str], object]  # true of a record or a header of this format
    parse: ParseRecord
    # For formats whose files name their columns: given such a header, the parser of the lines below it.
    # `parse` must give no entry for a header.
    parser_below: Callable[[str], ParseRecord | None] = lambda line: None
