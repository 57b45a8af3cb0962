"""What the directory holds for a name, and which of two changes to a name stands.

The later change wins, as it does in the controller. The two can still differ: an import or a first read only
assumes a version, and loses to a write with an earlier time, and `dynrep recover` may go back to older bytes.
So a change carries the number of a command in which the controller treated it as current, and of two changes
that both have one the higher number wins. Such a winner takes over the loser's place in the order. `merge`
therefore never moves a name backwards, and sites that have seen the same changes come to agree.
"""

from math import inf, nextafter

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from controller.agent.namespace import Details, ObjectVersion
from controller.agent.records import Copy, Record

TICK_SECONDS = 0.001  # a change is stamped at least this long after the one that it replaces


class NameChange(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A version of an object, or its tombstone. Stored and sent as JSON: add fields with defaults."""

    name: str
    site: str  # where it was made or confirmed, and so a likely holder
    written_at: float  # the time of its event
    promoted_to: float = 0.0  # the place in the order of a later change that it has overruled
    deleted: bool = False
    bucket: bool = False  # `name` is a bucket's

    size: int = 0
    checksum: str = ""  # SHA-256 in hex
    details: Details | None = None  # None until a site has worked out the ETag
    original: bool = False  # `details` come from the bytes that were first stored, and not from a copy

    seq: int = 0  # of a command that treated it as current
    pending: bool = False  # a client wrote it, and the controller has not confirmed that yet
    withdraws: str = ""  # the checksum of a version that it stands in for, because no site had that

    @property
    def order(self) -> float:
        return max(self.written_at, self.promoted_to)

    def version(self) -> ObjectVersion:
        return version_of(self.name, self.size, self.written_at, self.checksum, self.details)

    def outdates(self, written_at: float, checksum: str | None) -> bool:
        """Whether bytes with this time and checksum are known to be old."""
        return checksum != self.checksum and written_at <= self.order

    def is_same_version(self, other: "NameChange") -> bool:
        return (self.written_at, self.checksum) == (other.written_at, other.checksum)


def version_of(
    name: str, size: int, written_at: float, checksum: str, details: Details | None
) -> ObjectVersion:
    """With no MD5 at hand the ETag looks like that of an upload in parts, which no client tries to check."""
    details = details or Details()
    etag = details.etag or f"{checksum[:32]}-1"
    sha256 = checksum if len(checksum) == 64 else None  # bytes that nobody has hashed have a shorter stand-in
    return ObjectVersion(name, size, details.modified_at or written_at, etag, details, sha256)


def merge(first: NameChange, second: NameChange) -> NameChange:
    """What stands once both are known. The order of the arguments does not matter."""
    if first.is_same_version(second):
        best = max(first, second, key=_description_rank)
        return replace(
            best,
            promoted_to=max(first.promoted_to, second.promoted_to),
            seq=max(first.seq, second.seq),
            pending=first.pending and second.pending,
            withdraws=max(first.withdraws, second.withdraws),
        )
    earlier, later = sorted((first, second), key=_rank)
    if earlier.seq > later.seq > 0:
        return replace(earlier, promoted_to=later.order)
    if earlier.pending and _was_stored_before(later, earlier.written_at):
        return replace(earlier, promoted_to=nextafter(later.order, inf))
    return later


def adds_to(known: NameChange, change: NameChange) -> bool:
    """False if `change` only confirms once more what is known, which is not worth telling every site."""
    if not known.is_same_version(change):
        return True
    is_first_confirmation = known.seq == 0 and change.seq > 0
    return is_first_confirmation or _description_rank(change)[:2] > _description_rank(known)[:2]


def change_in(site: str, name: str, record: Record) -> NameChange | None:
    """The latest change that a site's record of an object shows."""
    changes = []
    if record.copy is not None and not record.copy.old:
        changes.append(change_of_copy(site, name, record.copy))
    if record.deleted_at:
        changes.append(NameChange(name=name, site=site, written_at=record.deleted_at, deleted=True))
    if (erasure := record.erasure) is not None:
        changes.append(
            NameChange(name=name, site=site, written_at=erasure.time, deleted=True, seq=erasure.seq)
        )
    latest = None
    for change in changes:
        latest = change if latest is None else merge(latest, change)
    return latest


def change_of_copy(site: str, name: str, copy: Copy) -> NameChange:
    return NameChange(
        name=name,
        site=site,
        written_at=copy.written_at,
        size=copy.size,
        checksum=copy.checksum,
        details=copy.details,
        original=copy.details is not None and copy.is_original,
        seq=copy.seq,
        pending=copy.version is None,
    )


def _rank(change: NameChange) -> tuple[float, int, float, str]:
    return change.order, change.seq, change.written_at, change.checksum


def _description_rank(change: NameChange) -> tuple[bool, bool, bytes, str]:
    """Beyond the first two, the parts only make every site choose alike."""
    encoded = msgspec.json.encode(change.details, order="sorted")
    return change.details is not None, change.original, encoded, change.site


def _was_stored_before(change: NameChange, time: float) -> bool:
    """Whether `change` is an import or a first read of bytes that are older than `time`."""
    modified_at = change.details.modified_at if change.details else None
    return modified_at is not None and modified_at < time
