"""What a controller records for each partition, so that the topic can be read again exactly as it was run.

An entry takes effect after every record below its `offset` and before any other, in the journal's order.
Stored: keep the tags, and add fields at the end, with defaults.
"""

from msgspec import Struct, json, msgpack

from policies.events import Event


class _Entry(Struct, array_like=True, frozen=True):
    offset: int


class Clock(_Entry, tag=1, frozen=True):
    """The clock had followed the wall clock to `time` when a late event came."""

    time: float


class Skip(_Entry, tag=2, frozen=True):
    """The record at `offset` was not applied as it stands.

    It was rejected, or it was the echo of dynrep's own command, or a `Forwarded` entry has its event.
    """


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
    second_transfer: float | None = None  # None from a controller older than real bills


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


class Amendment(_Entry, tag=8, frozen=True):
    """From here on `terms` hold, as JSON, but the policy goes on as it was and so does the baseline.

    Unless the clock had not started, a checkpoint at the same offset and clock comes before it.
    """

    terms: str


Entry = Clock | Skip | Forwarded | Checkpoint | Baseline | Reading | Gap | Amendment

encode_entries = msgpack.Encoder().encode
decode_entries = msgpack.Decoder(list[Entry]).decode


def has_real_bills(terms: str) -> bool:
    """Whether the controller that wrote these terms prices ranges, fees and first reads as real bills do.

    An older one took every read for a whole one, put every object first seen in a read at the origin, and
    charged both fees for each transfer. Its terms lack a key that came with real bills, so the first newer
    controller amends them before it applies any event.
    """
    return "max_overspend" in json.decode(terms)
