"""What goes into a policy and what comes out."""

from typing import Literal

from msgspec import Struct

Op = Literal["read", "write", "delete", "import"]
Action = Literal["create", "drop", "transfer"]

# Who reports a write or a delete. A store's log also shows dynrep's own transfers and drops, so the
# controller trusts a logged change less, the less the log says about the client.
#   agent          a site's agent took the change from a client, and acknowledged it
#   log            a store logged it, and names no client program
#   log_of_client  a store logged it, and names a client program other than dynrep
#   log_of_no_op   the same, for a delete that found nothing in that store
Via = Literal["agent", "log", "log_of_client", "log_of_no_op"]


class Event(Struct, frozen=True, gc=False):
    """One validated access. `time` is in Unix seconds and `size` in bytes."""

    time: float
    object: str
    site: str
    size: int
    op: Op = "read"
    version: str | None = None
    sent: int | None = None  # the bytes that a read took, if they are not the object's size
    served_by: str | None = None  # the site of the bucket that served a read, if a log says so
    via: Via | None = None  # None for an event that a user's own producer vouches for
    held_at: str | None = (
        None  # of a write that went to several sites: the one that tells of it, and holds it
    )


def bytes_sent(read: Event, size_bytes: int) -> int:
    """The bytes that a read is billed for. A version's size is fixed at its birth, and caps them."""
    sent = read.sent
    return size_bytes if sent is None or sent > size_bytes else sent


class Decision(Struct, frozen=True, gc=False, omit_defaults=True):
    """One priced step of a policy. Only a transfer has a `source` and a `cost`."""

    time: float
    command: Action
    object: str
    site: str
    reason: str
    size: int
    source: str | None = None
    sent: int | None = None  # the bytes that a remote read took, if fewer than `size`
    cost: float = 0.0  # what the ledger charged for the transfer, with its fees
