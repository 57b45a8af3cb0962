"""What an agent remembers about an object. Stored as JSON: add fields with defaults."""

from math import inf, nextafter
from typing import Literal

from msgspec import Struct

from controller.agent.namespace import Details
from controller.agent.stores.base import Entry
from controller.wire import Ack
from policies.events import Action


class Copy(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Bytes that the agent has hashed."""

    version: str | None  # None: the endpoint wrote them, and their create has not come yet
    checksum: str
    size: int
    written_at: float
    came_by: Literal["transfer", "write", "adoption"]
    stamp: str
    fingerprint: str = ""
    tag: str | None = None  # the `version` of the endpoint's write event
    content_type: str | None = None
    details: Details | None = None  # None for a copy that the first release made, until it is described
    seq: int = 0  # of the latest command that confirmed it as the current version
    old: bool = False  # a command has said that it is not the current version
    borrowed: bool = False  # the bytes were here already, and only equal those of the version
    writer: str | None = None  # the site that took the write from its client, if it went to several

    @property
    def is_original(self) -> bool:
        """Whether these are the bytes that were first stored, whose headers and ETag are the version's."""
        return self.came_by != "transfer" and not self.borrowed


class Erasure(Struct, frozen=True):
    """A delete that the controller has told of, and the number of that command."""

    time: float
    seq: int


class Suspect(Struct, frozen=True):
    """What was found in place of the copy, and when."""

    fingerprint: str
    since: float


class Aside(Struct, frozen=True):
    """Bytes that a repair displaced. They may yet turn out to be a write."""

    key: str
    size: int


class Trashed(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A deleted object's bytes, kept aside under `key`."""

    key: str
    object: str
    size: int
    deleted_at: float
    keep_until: float
    written_at: float = 0.0
    checksum: str | None = None  # None if the agent's records were lost
    content_type: str | None = None
    details: Details | None = None


class TrashTotal(Struct, frozen=True):
    objects: int = 0
    size_bytes: int = 0


class Record(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One object at this site: its latest command, its copy, and any change that is half done."""

    seq: int = -1  # of the latest command
    action: Action | None = None
    version: str | None = None
    ack: Ack | None = None  # None until that command is done

    copy: Copy | None = None
    incoming: Copy | None = None  # saved before an install, so that a crash cannot leave strange bytes
    leaving: bool = False  # a removal began, and may still take effect
    suspect: Suspect | None = None
    aside: Aside | None = None

    latest_at: float = 0.0  # the latest write or delete that this site has heard of
    deleted_at: float = 0.0  # the endpoint hides what was written before this
    erased_at: float = 0.0  # the latest delete that a drop has told of, for `dynrep recover`
    erasure: Erasure | None = None  # the same for the directory, also if the controller gave no time

    def copy_of(self, entry: Entry) -> Copy | None:
        """What is known of the write that made `entry`."""
        return next((c for c in (self.copy, self.incoming) if c and c.stamp == entry.stamp), None)

    def written_at(self, entry: Entry) -> float:
        if copy := self.copy_of(entry):
            return copy.written_at
        # Bytes that have replaced the copy are later than it, even if the store's clock says otherwise.
        return max(entry.modified_at, nextafter(self.copy.written_at, inf) if self.copy else 0.0)
