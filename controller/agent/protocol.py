"""The HTTP between agents. Names travel in the query, where no proxy takes them for a path."""

from msgspec import Struct

COPY = "/peer/v1/copy"
VOUCH = "/peer/v1/vouch"
OBJECT = "/peer/v1/object"
LISTING = "/peer/v1/listing"

# The stored content type. Content-Type cannot say that there is none.
TYPE_HEADER = "Dynrep-Content-Type"
WRITTEN_HEADER = "Dynrep-Written-At"
DELETED_HEADER = "Dynrep-Deleted-At"
SITE_HEADER = "Dynrep-Site"


class VouchAnswer(Struct, omit_defaults=True):
    """Blank lines come before it, for as long as the witness is hashing."""

    site: str
    store_id: str
    vouched: bool
    refusal: str = ""


class Listed(Struct, omit_defaults=True):
    """One line of a listing. A last line with `end` shows that nothing was cut off."""

    name: str = ""
    size: int | None = None
    version: str | None = None  # as recorded, if the bytes have not been touched since
    checksum: str | None = None  # likewise
    rehashed: str | None = None  # the checksum of the bytes as they are now, if asked for
    problem: str | None = None  # why this is no object, or could not be hashed
    end: bool = False


class Sighting(Struct, frozen=True):
    """What a reader would get from one site."""

    site: str
    size: int
    written_at: float
    etag: str
    content_type: str | None
