"""The HTTP between agents. Names travel in the query, where no proxy takes them for a path."""

from msgspec import Struct

from controller.agent.namespace import Details
from controller.agent.records import Copy, Trashed

COPY = "/peer/v1/copy"
COPIES = "/peer/v1/copies"  # takes a list of `Wanted` and gives one of `Supplied`, both in MessagePack
DETAILS = "/peer/v1/details"
VOUCH = "/peer/v1/vouch"
VOUCHES = (
    "/peer/v1/vouches"  # like `COPIES`. Each answer is a `VouchAnswer`, or nil for one to be asked alone
)
OBJECT = "/peer/v1/object"
LATEST = "/peer/v1/latest"
DIRECTORY = "/peer/v1/directory"
IDENTITY = "/peer/v1/identity"

# For writes under a placement rule.
READY = "/peer/v1/ready"
KEEP = "/peer/v1/keep"
WRITE = "/peer/v1/write"
DELETED = "/peer/v1/deleted"
UPLOAD = "/peer/v1/upload"

# For the operators' commands.
LISTING = "/peer/v1/listing"
INVENTORY = "/peer/v1/inventory"
OWNER = "/peer/v1/owner"
TRASH = "/peer/v1/trash"
UNDELETE = "/peer/v1/undelete"

# The stored content type. Content-Type cannot say that there is none.
TYPE_HEADER = "Dynrep-Content-Type"
# The length of the `Details` that precede a copy's bytes, if they were asked for. They may not fit a header.
DETAILS_HEADER = "Dynrep-Details-Bytes"
WRITTEN_HEADER = "Dynrep-Written-At"
DELETED_HEADER = "Dynrep-Deleted-At"
SITE_HEADER = "Dynrep-Site"
MAX_WANTED = 64


class Wanted(Struct, frozen=True):
    """A copy that a transfer would fetch, or that a drop needs a witness for."""

    object: str
    version: str
    checksum: str


class Supplied(Struct, frozen=True, omit_defaults=True):
    """With neither `content` nor `refusal` it is too large or too slow, and must be asked for alone."""

    content: bytes | None = None
    content_type: str | None = None
    details: Details | None = None
    refusal: str | None = None


class VouchAnswer(Struct, omit_defaults=True):
    """Blank lines come before it, for as long as the witness is hashing."""

    site: str
    store_id: str
    vouched: bool
    refusal: str = ""


class Line(Struct, kw_only=True, omit_defaults=True):
    """One line of a long answer. A last line with `end` shows that nothing was cut off."""

    problem: str | None = None  # on the last line, why the answer is incomplete
    end: bool = False


class Listed(Line):
    """What a store holds under one name. A `problem` says why it is no object, or could not be hashed."""

    name: str = ""
    size: int | None = None
    version: str | None = None  # as recorded, if the bytes have not been touched since
    checksum: str | None = None  # likewise
    rehashed: str | None = None  # the checksum of the bytes as they are now, if asked for
    written_at: float | None = None  # of `version`


class Bytes(Struct, frozen=True):
    """What lies under a name, hashed or known to be untouched."""

    size: int
    checksum: str | None  # None if the agent has no record of the name, and so did not hash them
    modified_at: float  # by the controller's clock, as far as the agent can tell


class Inventoried(Line):
    """Everything that a site knows of one name, for `dynrep recover`."""

    name: str = ""
    found: Bytes | None = None
    copy: Copy | None = None  # as recorded, whether or not `found` is still that
    written_over: bool = False  # something other than the agent has written to the name since `copy`
    leaving: bool = False  # the agent may itself have taken `copy` away
    recorded: bool = False
    records_lost: bool = False  # so bytes with no record may be an old copy
    seq: int = -1
    latest_at: float = 0.0
    deleted_at: float = 0.0


class TrashLine(Line):
    item: Trashed | None = None


class Undeletable(Struct, frozen=True):
    """The newest bytes of a deleted object that a site can bring back."""

    written_at: float
    in_trash: bool  # as opposed to still in place, waiting for its drop


class Identity(Struct, kw_only=True, omit_defaults=True):
    """Which store an agent serves, whom it obeys, and how it fares."""

    site: str
    store: str
    catalog: str | None = None
    stores: dict[str, str] = {}  # each site's store, as its owner last told them
    serial: int = 0
    mark: int = 0
    used: bool = False
    has_copies: bool = False  # told only while it has no owner
    commands: int = 0  # that wait or run
    refusal: str | None = None  # why it serves nothing
    foreign_seconds_ago: float | None = None  # since a foreign controller last spoke
    records_lost: bool = False
    time: float = 0.0  # the machine's own clock
    full: bool = False
    rules: str = ""  # the `rules_digest` of its config
    old_versions: str = "unknown"  # whether the store keeps what is dropped
    old_versions_detail: str = ""


class Sighting(Struct, frozen=True):
    """What a reader would get from one site."""

    site: str
    size: int
    written_at: float
    etag: str
    content_type: str | None

    @property
    def checksum(self) -> str:
        """The SHA-256. For bytes that the site has not hashed, a word that equals no checksum."""
        return self.etag.strip('"')
