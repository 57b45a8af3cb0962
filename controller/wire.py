"""The messages between a controller and the sites. Readers ignore fields that they do not know."""

from typing import Literal

from msgspec import Struct

from policies.events import Action

FORMAT = 1
MAX_BATCH = 200  # commands or acks in one message
UNASKED = -1  # as an ack's `seq` and partition: a reader found that the site lacks a copy that it confirmed
STATUS_SECONDS = 5.0
SILENCE_SECONDS = 4 * STATUS_SECONDS  # after which a site counts as offline

Outcome = Literal[
    "held", "dropped", "missing", "changed", "rewritten", "source_failed", "no_witness", "failed", "stale"
]


class Witness(Struct, frozen=True):
    """A site that should hold the object's current version."""

    site: str
    version: str
    checksum: str


class Command(Struct, kw_only=True, omit_defaults=True, gc=False):
    """One step for one object at one site. It is sent again, unchanged, until it is acknowledged."""

    command: Action
    object: str
    version: str
    seq: int  # rises with each command for this object, across deletes
    size: int
    reason: str
    written_at: float = 0.0  # the time of the event that began this version
    checksum: str | None = None  # SHA-256 in hex; only a create may lack it, and then adopts what it finds

    written: bool = False  # create: a write event announced these bytes, so they must be new and of `size`
    tag: str | None = None  # create: that event's own `version`

    source: str | None = None  # transfer
    create: bool = False  # transfer: keep the bytes. If not, it only tells waiting readers, and has no ack

    witnesses: list[Witness] = []  # drop: one of these must vouch first
    deleted: bool = False  # drop: the object was deleted, so no witness is needed
    aside: bool = False  # drop: the bytes of a write that lost; set them aside instead of deleting them


class Ack(Struct, kw_only=True, omit_defaults=True, gc=False):
    """What became of a command.

    held           create, transfer: the copy is complete, checked and durable
    dropped        drop: the site does not hold that version, whether or not it ever did
    missing        create: the site lacks the bytes
    changed        the site holds other bytes than the command names, and left them alone
    rewritten      drop: the same bytes were written again since they were confirmed, and were kept
    source_failed  transfer: the source was away, lacked the version or sent other bytes
    no_witness     drop: no witness vouched, and the copy was kept
    failed         the store is full or broken, or cannot hold this name
    stale          the site has seen `latest_seq`, which is later, and did nothing
    """

    object: str
    version: str
    seq: int
    outcome: Outcome
    checksum: str | None = None  # held
    size: int | None = None  # held
    moved: bool = False  # held: the bytes came from the source
    latest_seq: int | None = None  # stale
    detail: str | None = None


class Commands(Struct):
    format: int
    partition: int  # names the topic for the acks
    commands: list[Command]


class Acks(Struct):
    format: int
    acks: list[Ack]


class Status(Struct):
    """Sent on connecting and every `STATUS_SECONDS`. The broker sends `online: false` for a lost agent."""

    format: int
    online: bool
    started: str = ""  # differs for each connection, after which unacknowledged commands are sent at once


def commands_topic(prefix: str, site: str) -> str:
    return f"{prefix}/sites/{site}/commands"


def acks_topic(prefix: str, site: str, partition: int | str) -> str:
    return f"{prefix}/sites/{site}/acks/{partition}"


def status_topic(prefix: str, site: str) -> str:
    return f"{prefix}/sites/{site}/status"
