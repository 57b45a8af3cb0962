"""What this site would serve of an object, to its own readers and to those at other sites.

The directory is a floor: bytes that it knows to be old are never offered.
"""

import hashlib
from typing import NamedTuple

from controller.agent.directory.changes import NameChange, change_of_copy
from controller.agent.directory.directory import Directory
from controller.agent.local_objects import LocalObjects, recorded_entry
from controller.agent.namespace import Details
from controller.agent.protocol import Sighting
from controller.agent.records import Record
from controller.agent.stores.base import Entry, Peek


class Local(NamedTuple):
    """Bytes that this site would serve."""

    seen: Sighting
    entry: Entry
    content: bytes | None
    details: Details | None
    is_recalled: bool = False  # the store has not been asked


class Here(NamedTuple):
    """What this site would serve, and when it knows the object to have been deleted last."""

    found: Local | None
    deleted_at: float


async def look_here(objects: LocalObjects, directory: Directory, name: str) -> Here:
    return await look_above(directory.known(name), objects, directory, name, to_read=False)


async def look_above(
    latest: NameChange | None, objects: LocalObjects, directory: Directory, name: str, to_read: bool
) -> Here:
    """`latest` is the floor. With `to_read`, a small object's bytes come along if that costs nothing."""
    # In this order: the record learns of bytes before they are installed.
    if to_read:
        peek = await objects.store.peek(name)
    else:
        entry = await objects.store.stat(name)
        peek = None if entry is None else Peek(entry)
    record = await objects.records.get(name)
    copy = record.copy_of(peek.entry) if peek else None
    if copy is None:  # an unmounted store looks empty, and a swapped one has bytes that we do not know
        await objects.store.check_identity()
    if peek is None:
        return Here(None, _deleted_at(record, latest))
    checksum = copy.checksum if copy else await directory.checksum_of(name, peek.entry, latest)
    is_strange = latest is not None and copy is None and checksum != latest.checksum
    if is_strange and await _is_old_copy(latest, record, directory, name, peek.entry):
        return Here(None, _deleted_at(record, latest))
    return Here(_offered(objects.site, record, latest, peek, checksum), _deleted_at(record, latest))


async def recall(latest: NameChange | None, objects: LocalObjects, name: str) -> Here | None:
    """What the records say, at no cost in requests. None if they are in doubt.

    Someone may have changed the store since. A read of the entry then fails, because its fingerprint differs.
    """
    record = await objects.records.get(name)
    copy = record.copy
    if record.incoming or record.leaving or record.suspect or (copy is None and objects.records.were_lost):
        return None
    if copy is None:
        return Here(None, _deleted_at(record, latest))
    local = _offered(objects.site, record, latest, Peek(recorded_entry(copy)), copy.checksum)
    return Here(local and local._replace(is_recalled=True), _deleted_at(record, latest))


async def _is_old_copy(
    latest: NameChange | None, record: Record, directory: Directory, name: str, entry: Entry
) -> bool:
    """A touch or a restore gives a copy a new time, which does not make it a new version."""
    if directory.predates_records(entry):
        return True
    copy = record.copy
    if (
        latest is None
        or latest.deleted
        or copy is None
        or not latest.outdates(copy.written_at, copy.checksum)
    ):
        return False
    return await directory.checksum_of(name, entry, change_of_copy(latest.site, name, copy)) == copy.checksum


def _deleted_at(record: Record, latest: NameChange | None) -> float:
    return max(record.deleted_at, latest.order if latest and latest.deleted else 0.0)


def _offered(
    site: str, record: Record, latest: NameChange | None, peek: Peek, checksum: str | None
) -> Local | None:
    entry = peek.entry
    copy = record.copy_of(entry)
    written_at = record.written_at(entry)
    rotten = copy and record.suspect and record.suspect.fingerprint == entry.fingerprint
    if rotten or written_at < record.deleted_at or (latest and latest.outdates(written_at, checksum)):
        return None
    etag = checksum or hashlib.sha256(entry.stamp.encode()).hexdigest()[:32]
    content_type = entry.content_type or (copy.content_type if copy else None)
    details = copy.details if copy else None
    if details is None and entry.headers:
        details = Details(headers=entry.headers)
    return Local(
        Sighting(site, entry.size, written_at, f'"{etag}"', content_type), entry, peek.content, details
    )
