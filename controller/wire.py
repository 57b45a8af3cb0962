"""The messages between a controller and the sites. Readers ignore fields that they do not know.

A controller sends `Commands`, and a site answers each with an `Ack`. Every few seconds a site sends its
`Status`, and the controller answers that with a `Greeting`. Status and greeting bind a store to a catalog,
and tell the site the controller's time. `agent/ownership.py` and `core/bindings.py` hold the two halves.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, TypeVar, cast

from msgspec import Raw, Struct, json

from policies.events import Action
from policies.rules import Rule

FORMAT = 1
MAX_BATCH = 200  # commands or acks in one message
ENVELOPE_BYTES = 512  # enough for what a message has besides its commands or acks, and for its topic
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
    logged: bool = False  # create: that event came from the store's log
    urgent: bool = False  # create: a reader's miss cannot be given a copy until this one is confirmed

    source: str | None = None  # transfer
    create: bool = False  # transfer: keep the bytes. If not, it only tells waiting readers, and has no ack

    witnesses: list[Witness] = []  # drop: `min_copies` of these must vouch first
    min_copies: int = 1  # drop
    successor: "Command | None" = None  # drop: a transfer whose bytes must be here first, and take the name
    deleted: bool = False  # drop: the object was deleted, so no witness is needed
    aside: bool = False  # drop: the bytes of a write that lost; set them aside instead of deleting them
    deleted_at: float | None = None  # drop: when the object was deleted
    trash_seconds: float = 0.0  # drop: keep the bytes in the trash for this long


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
    size: int | None = None  # held, and changed after a create
    moved: bool = False  # held, and dropped for a successor: the bytes came from the source
    trashed: bool = False  # dropped: the bytes are in the trash
    overwritten: bool = False  # held, changed: someone other than the agent wrote the bytes that are there
    latest_seq: int | None = None  # stale
    detail: str | None = None


Item = TypeVar("Item", Command, Ack)


class Greeting(Struct, kw_only=True, omit_defaults=True):
    """A controller's answer to a status. Without `heard` it asks for one."""

    time: float  # the controller's clock
    heard: float | None = None  # the `tick` of the status that this answers
    heard_from: str | None = None  # and its `store`
    stores: dict[str, str] = {}  # each site's store, as the catalog knows them
    serial: int = 0  # rises whenever `stores` changes
    answered: int = 0  # as in `Commands`, for the store `heard_from`
    offer: str | None = None  # a store with no owner, which the catalog is willing to own
    proof: list[str] = []  # the versions that the catalog knows of the objects in the status's `challenge`
    drained: list[str] = []  # the sites to which a write should be sent last of all


class Commands(Struct, omit_defaults=True):
    format: int
    partition: int  # names the topic for the acks
    commands: list[Command]
    catalog: str | None = None  # the sender's
    store: str | None = None  # the only one that may obey
    mark: int = 0  # rises with each commit that sends to this site, so a restored catalog has a lower one
    greeting: Greeting | None = None
    answered: int = 0  # the store has carried out a command with this mark, so its own cannot be lower


class Acks(Struct, omit_defaults=True):
    format: int
    acks: list[Ack]
    catalog: str | None = None  # the sender's owner
    store: str | None = None  # the sender's


class Usage(Struct, kw_only=True, omit_defaults=True):
    """What an agent has used since its process began, beyond the one request that each client pays for."""

    process: str = ""
    gets: int = 0
    puts: int = 0
    lists: int = 0
    deletes: int = 0
    bytes_read: int = 0  # from its own store
    remote_read_bytes: dict[str, int] = {}  # that came for no transfer command, by source


class Status(Struct, omit_defaults=True):
    """Sent on connecting and every `STATUS_SECONDS`. The broker sends `online: false` for a lost agent."""

    format: int
    online: bool
    started: str = ""  # differs for each connection, after which unacknowledged commands are sent at once

    store: str | None = None
    catalog: str | None = None  # the store's owner
    used: bool = False  # with no owner: the agent has obeyed some controller
    challenge: list[str] = []  # with no owner: objects here, whose versions the rightful catalog knows
    mark: int = 0  # the highest that the owner has sent
    behind: bool = False  # that is lower than one which the store has answered, so it obeys nothing

    tick: float | None = None  # a steady clock, by which the agent times the greeting
    skew_seconds: float | None = None  # how far the site's own clock is ahead of the controller's
    full: bool = False
    store_fails: bool = False  # watched only under placement rules
    rules: str = ""  # the `rules_digest` of the agent's config
    hears_foreigner: bool = False  # it has lately refused another catalog's controller
    keeps_old_versions: bool = False  # a drop frees nothing in its bucket
    trash_objects: int = 0
    trash_bytes: int = 0
    usage: Usage | None = None


def in_batches(items: Iterable[Item], max_message_bytes: int) -> Iterator[list[Item]]:
    """Group commands or acks so that each group fits in one message. Each comes back already encoded."""
    batch: list[Item] = []
    size = ENVELOPE_BYTES
    for item in items:
        encoded = json.encode(item)
        if batch and (len(batch) == MAX_BATCH or size + len(encoded) > max_message_bytes):
            yield batch
            batch = []
            size = ENVELOPE_BYTES
        batch.append(cast(Item, Raw(encoded)))  # an encoder writes these bytes in the item's place
        size += len(encoded) + 1
    if batch:
        yield batch


def rules_digest(rules: Sequence[Rule]) -> str:
    """The same for equal placement rules, and empty for none. The order of the sites does not matter."""
    plain = [(r.prefix, sorted(r.sites), sorted(r.counted), sorted(r.pin), r.min_copies) for r in rules]
    return hashlib.sha256(json.encode(plain)).hexdigest()[:16] if rules else ""


def commands_topic(prefix: str, site: str) -> str:
    return f"{prefix}/sites/{site}/commands"


def acks_topic(prefix: str, site: str, partition: int | str) -> str:
    return f"{prefix}/sites/{site}/acks/{partition}"


def status_topic(prefix: str, site: str) -> str:
    return f"{prefix}/sites/{site}/status"
