"""Finds the bytes for a reader: here, after the controller's transfer, or at a peer."""

import hashlib
from typing import NamedTuple

from controller.agent.holdings import Holdings
from controller.agent.protocol import Sighting
from controller.stores.base import Entry


class Local(NamedTuple):
    seen: Sighting
    entry: Entry


async def look_here(holdings: Holdings, name: str) -> tuple[Local | None, float]:
    """What this site would serve, and when a client last deleted the object here."""
    # In this order: the record learns of bytes before they are installed.
    entry, record = await holdings.store.stat(name), await holdings.records.get(name)
    if entry is None:
        await holdings.store.check_identity()
        return None, record.deleted_at
    copy, written_at = record.copy_of(entry), record.written_at(entry)
    rotten = copy and record.suspect and record.suspect.fingerprint == entry.fingerprint
    if rotten or written_at < record.deleted_at:
        return None, record.deleted_at
    etag = copy.checksum if copy else hashlib.sha256(entry.stamp.encode()).hexdigest()[:32]
    content_type = entry.content_type or (copy.content_type if copy else None)
    seen = Sighting(holdings.site, entry.size, written_at, f'"{etag}"', content_type)
    return Local(seen, entry), record.deleted_at
