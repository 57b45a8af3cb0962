"""What the catalog stores. Add fields at the end, with defaults; anything else needs a new catalog format."""

from math import inf
from typing import Literal

from msgspec import Raw, Struct, field, json, msgpack

from controller.wire import Command, Usage
from policies.copies import Copies
from policies.events import Event
from policies.ledger import Ledger
from policies.lifecycle import Life
from policies.rules import Breach
from policies.terms import Terms

State = Literal["claimed", "held", "doubted", "leaving", "missing", "absent"]


class Version(Struct, array_like=True, gc=False):
    """One object's bytes from one write, import or first read."""

    id: str
    site: str  # where its bytes first were
    size: int
    written_at: float
    written: bool  # by an event that we saw, as opposed to assumed or imported
    tag: str | None = None
    checksum: str | None = None  # known once a site has confirmed it
    lost: bool = False  # to a later write or delete, before it was ever current
    logged: bool = False  # its event came from a store's log
    by_agent: bool = False  # a client wrote it through its site's agent
    sent_back: bool = False  # a transfer has been sent to `site`, so the bytes there may not be the writer's


class Holding(Struct, array_like=True, gc=False):
    """What is known of one site's bytes for one object. `copy_states.py` describes the states."""

    state: State
    reason: str
    old: Version | None = None  # unless the bytes are the current version's
    confirmed_at: float | None = None
    failures: int = 0
    retry_at: float = 0.0
    command: Command | None = None  # sent and not yet acknowledged
    problem: str | None = None  # the latest failure
    spoiled: bool = False  # other bytes stand where our copy should be; they may be its remains
    displaced: Version | None = None  # what it holds if this claim is wrong, or once this copy is dropped
    recovered: bool = False  # `dynrep recover` found these bytes
    overwritten: bool = False  # any bytes here are not an agent's doing, and no event has explained them
    announced: bool = False  # this site's agent told of the write too, so it knows which bytes those are


class Forward(Struct, array_like=True, tag=1):
    """An event for the partition that owns its object, with the place where it first arrived."""

    event: Event
    partition: int
    offset: int
    at: float | None = None  # when to apply it, if its own time is too far ahead
    proven: bool = False  # a logged change that its site has shown to be a user's


class Touch(Struct, array_like=True, gc=False):
    """A span of wall time in which an agent may itself have changed the object in its store."""

    removes: bool  # as opposed to only writing
    writes: bool
    start: float
    end: float = inf  # until the command is answered


class Unproven(Struct, array_like=True, gc=False):
    """Logged changes at one site that may be echoes. A command after `seq` will show whether they are."""

    seq: int
    changes: list[Forward]


class ObjectRecord(Struct, array_like=True, gc=False):
    """One object. `copies` is what the policy desires and `holdings` what the sites have."""

    life: Life | None = None
    copies: Copies | None = None
    version: Version | None = None
    holdings: dict[str, Holding] = {}
    placed: dict[str, tuple[float, str]] = {}  # since when each desired copy is unpaid, and why it is there
    spent: float = 0.0
    seq: int = 0
    timers: dict[str, float] = {}  # mirrors this object's rows in the timers table
    unconfirmed: bool = False  # no confirmed copy, and a site has failed to give one
    # By site, a list of `Touch`, oldest first. They stay encoded, since each save would else visit them all.
    touches: dict[str, Raw] = {}
    unproven: dict[str, Unproven] = {}  # by site
    trashed: float | None = None  # when the newest version that some site has put in its trash was written
    logged_delete: Event | None = None  # the delete that left the tombstone, if only a store's log told of it
    breaches: tuple[Breach, ...] = ()  # of its placement rule, by the copies that sites have confirmed
    importing: tuple[str, ...] = ()  # the sites that have yet to answer for an imported copy


class Change(Struct):
    """A change of terms that has reached the objects up to `after`."""

    terms: str
    after: str = ""


class SiteUsage(Struct, gc=False):
    """What a site's agents have reported using, and what that cost at the prices of the time."""

    gets: int = 0
    puts: int = 0
    lists: int = 0
    deletes: int = 0
    bytes_read: int = 0
    request_cost: float = 0.0
    latest: Usage = field(default_factory=Usage)  # the report that these totals include


class Job(Struct, gc=False):
    """A drain or an import at one site, counted in objects. `jobs.py` keeps it."""

    started_at: float
    done: int = 0
    left: int = 0
    grew_at: float = 0.0  # when an import last added an object
    samples: list[tuple[float, int]] = []  # `done` at recent wall times


class PartitionRecord(Struct, gc=False):
    """One partition, apart from its objects."""

    terms: str  # as JSON
    source: str = ""  # the `[source]` section, as JSON
    offset: int | None = None  # the next to apply
    clock: float = -inf
    idled: bool = False  # the clock has moved without an event, and the journal does not show it yet
    window_end: float | None = None
    closed: bool = True  # nothing has happened since the latest checkpoint
    journal_seq: int = 0
    ledger: Ledger = field(default_factory=Ledger)
    confirmed: Ledger = field(default_factory=Ledger)  # what sites really held and moved, in wall time
    events: int = 0
    objects: int = 0
    stranded: int = 0  # the objects that are `unconfirmed`
    counts: dict[str, int] = {}  # read and written through `Counts`
    holdings: dict[str, int] = {}  # by site
    unacknowledged: dict[str, int] = {}  # by site
    flood: int = 0
    recent_drops: dict[int, int] = {}  # by wall second
    change: Change | None = None
    revision: int = 0  # of the controls that every object has seen, or is seeing
    rescan_after: str | None = None
    marks: dict[str, int] = {}  # by site, the highest that a message has carried; see `bindings.py`
    touches_known_since: float | None = None  # earlier commands were another catalog's, or left no `Touch`
    usage: dict[str, SiteUsage] = {}  # by site; only partition 0 keeps it
    answered: dict[str, int] = {}  # by store, the highest mark of a command that it has carried out
    breaching: int = 0  # the objects that have `breaches`
    breaches: dict[Breach, int] = {}
    offline_since: dict[str, float] = {}  # by site, and only under placement rules; see `outages.py`
    unreachable: list[str] = []
    drains: dict[str, Job] = {}  # by site
    imports: dict[str, Job] = {}  # by site


class Recovery(Struct):
    """How `dynrep recover` began this catalog."""

    at: float
    offsets: dict[int, int]  # the topic's ends, before which every change is in the recovered objects
    earlier_cost: float = 0.0  # what the catalog that it replaced had counted


class Controls(Struct):
    """What holds for all partitions: the operators' orders, and each site's store."""

    paused: Literal["drops", "all"] | None = None
    reason: str = ""
    paused_at: float | None = None
    drained: list[str] = []
    lost: list[str] = []  # drained sites whose copies are written off
    revision: int = 0  # rises when every object must be reconciled again
    stores: dict[str, str] = {}  # the id of each site's store
    stores_serial: int = 0  # rises whenever `stores` changes
    recovery: Recovery | None = None


class Doubt(Struct, array_like=True, tag=2):
    """A request to check a copy."""

    object: str
    site: str
    found: tuple[str, str] | None = None  # the version and checksum that the site's agent has on record
    old: Version | None = None  # or else the older version that it has on record


class Recovered(Struct, array_like=True, tag=3):
    """An object as `dynrep recover` found it. `event` is its latest change."""

    event: Event
    seq: int
    version: Version | None
    holdings: dict[str, Holding]


InboxMessage = Forward | Doubt | Recovered

encode = msgpack.Encoder().encode
decode_record = msgpack.Decoder(ObjectRecord).decode
decode_touches = msgpack.Decoder(list[Touch]).decode
decode_progress = msgpack.Decoder(PartitionRecord).decode
decode_inbox_message = msgpack.Decoder(InboxMessage).decode


def terms_to_json(terms: Terms) -> str:
    """Equal terms give equal text: the round trip turns a price of 3 into 3.0."""
    return json.encode(json.decode(json.encode(terms), type=Terms)).decode()


def terms_from_json(text: str) -> Terms:
    return json.decode(text, type=Terms)
