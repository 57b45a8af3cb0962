"""What a controller records for each partition, so that the topic can be read again exactly as it was run.

An entry takes effect after every record below its `offset` and before any other, in the journal's order.
Stored: keep the tags, and add fields at the end, with defaults.
"""

from msgspec import Struct, msgpack

from policies.events import Event


class _Entry(Struct, array_like=True, frozen=True):
    offset: int


class Clock(_Entry, tag=1, frozen=True):
    """The clock had followed the wall clock to `time` when a late event came."""

    time: float


class Skip(_Entry, tag=2, frozen=True):
    """The record at `offset` was rejected, or applied on the partition that owns its object."""


class Forwarded(_Entry, tag=3, frozen=True):
    """An event was applied here, away from its own record.

    It came from another partition, from a recovery, or from a record that has a `Skip`.
    """

    event: Event
    at: float | None = None  # in place of the event's own time, if that was too far ahead to move the clock


class Checkpoint(_Entry, tag=4, frozen=True):
    """The ledger's totals since the catalog began, with every object counted to `time`."""

    time: float
    storage: float
    transfer: float
    events: int


class Baseline(_Entry, tag=5, frozen=True):
    """From here on `terms` hold, as JSON. `time` is None if the clock had not started."""

    time: float | None
    terms: str
    storage: float
    transfer: float


class Reading(_Entry, tag=6, frozen=True):
    """From here on messages are read by this `[source]` section, as JSON."""

    source: str


class Gap(_Entry, tag=7, frozen=True):
    """The records from `offset` up to `resume` were lost before they were read."""

    resume: int


Entry = Clock | Skip | Forwarded | Checkpoint | Baseline | Reading | Gap

encode_entries = msgpack.Encoder().encode
decode_entries = msgpack.Decoder(list[Entry]).decode
