"""Finds the sites that hold an object's latest version.

The directory is a floor: bytes that it knows to be old are never offered. Bytes can still be newer than the
directory, if they were written straight to a store or through an agent of the first release.
"""

import asyncio
import hashlib
from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from controller.agent.directory.changes import Change, version_of
from controller.agent.directory.directory import Directory
from controller.agent.local_objects import LocalObjects
from controller.agent.namespace import Details, NoSuchObjectError, ObjectVersion
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.protocol import Sighting
from controller.agent.stores.base import Entry, Peek

# How long the slower peers get once anything is known of the object. One may be cheaper, or have newer bytes.
GRACE_SECONDS = 1.0
# The same where none can. An answer that is not awaited costs its connection.
COURTESY_SECONDS = 0.01
SEARCHES = 3  # the version can be replaced while it is looked for


class Local(NamedTuple):
    """Bytes that this site would serve."""

    seen: Sighting
    entry: Entry
    content: bytes | None
    details: Details | None


class Here(NamedTuple):
    """What this site would serve, and when it knows the object to have been deleted last."""

    found: Local | None
    deleted_at: float


class Elsewhere(NamedTuple):
    """The other sites with the newest version, the cheapest first, and why an answer is lacking."""

    holders: list[Sighting]
    failure: str | None


class Located(NamedTuple):
    version: ObjectVersion
    etag: str  # the SHA-256 in quotes, or a stand-in for bytes that nobody has hashed
    local: Local | None
    holders: list[Sighting]  # if the bytes are not here


async def look_here(objects: LocalObjects, directory: Directory, name: str, to_read: bool = False) -> Here:
    """With `to_read`, a small object's bytes come along if that costs nothing."""
    # In this order: the record learns of bytes before they are installed.
    if to_read:
        peek = await objects.store.peek(name)
    else:
        entry = await objects.store.stat(name)
        peek = None if entry is None else Peek(entry)
    record = await objects.records.get(name)
    latest = directory.known(name)
    deleted_at = max(record.deleted_at, latest.order if latest and latest.deleted else 0.0)
    copy = record.copy_of(peek.entry) if peek else None
    if copy is None:  # an unmounted store looks empty, and a swapped one has bytes that we do not know
        await objects.store.check_identity()
    if peek is None:
        return Here(None, deleted_at)

    entry = peek.entry
    written_at = record.written_at(entry)
    rotten = copy and record.suspect and record.suspect.fingerprint == entry.fingerprint
    if rotten or written_at < record.deleted_at:
        return Here(None, deleted_at)
    checksum = copy.checksum if copy else await directory.checksum_of(name, entry, latest)
    if latest and latest.outdates(written_at, checksum):
        return Here(None, deleted_at)
    etag = checksum or hashlib.sha256(entry.stamp.encode()).hexdigest()[:32]
    content_type = entry.content_type or (copy.content_type if copy else None)
    seen = Sighting(objects.site, entry.size, written_at, f'"{etag}"', content_type)
    details = copy.details if copy else None
    if details is None and entry.headers:
        details = Details(headers=entry.headers)
    return Here(Local(seen, entry, peek.content, details), deleted_at)


class Finder:
    def __init__(
        self, objects: LocalObjects, directory: Directory, peers: HttpPeers, prices: Mapping[str, float]
    ) -> None:
        """`prices` are those of a read from each other site, in the order in which the ledger chooses."""
        self._objects = objects
        self._directory = directory
        self._peers = peers
        self._prices = prices
        self._rank = {site: rank for rank, site in enumerate(prices)}

    async def describe(self, name: str) -> ObjectVersion:
        """While the directory is complete, this asks no store."""
        self._objects.store.check_name(name)
        latest = await self._directory.latest(name)
        if not self._directory.is_complete:
            return (await self.find(name, thorough=False, to_read=False)).version
        if latest is None or latest.deleted:
            raise NoSuchObjectError
        return latest.version()

    async def find(self, name: str, *, thorough: bool, to_read: bool) -> Located:
        """With `thorough` it also finds what the directory has not heard of. Raises `NoSuchObjectError`."""
        self._objects.store.check_name(name)
        latest = await self._directory.latest(name)
        for _ in range(SEARCHES):
            trusted = not thorough and self._directory.is_complete
            if trusted and (latest is None or latest.deleted):
                raise NoSuchObjectError
            if found := await self._search(name, latest, trusted, to_read):
                return found
            sought = latest
            if sought and not sought.deleted:
                await self._directory.report_lost(sought)
            latest = await self._directory.latest(name)
            if latest is None or (sought and latest.is_same_version(sought)):
                raise NoSuchObjectError
        raise PeerError("the object changes faster than it can be found")

    async def _search(self, name: str, latest: Change | None, trusted: bool, to_read: bool) -> Located | None:
        """None if every site that matters has answered, twice."""
        local, deleted_at = await look_here(self._objects, self._directory, name, to_read)
        if local:
            return self._found(name, local, [])
        # While a delete is the last that this site has heard, a silent peer does not hold up the answer.
        heard_at = (await self._objects.records.get(name)).latest_at
        gone = deleted_at > 0 and deleted_at >= max(heard_at, latest.order if latest else 0.0)
        holders, failure = await self._ask_peers(name, latest, deleted_at, trusted, hurry=gone)
        # A copy that moves can be missed at both ends, so look again before saying that there is none.
        if not holders and not failure:
            holders, failure = await self._ask_peers(name, latest, deleted_at, trusted, hurry=gone)
        if holders:
            return self._found(name, None, holders)
        if local := (await look_here(self._objects, self._directory, name, to_read)).found:
            return self._found(name, local, [])
        if failure and not gone:
            raise PeerError(f"no site that answered has the object, and {failure}")
        return None

    def _found(self, name: str, local: Local | None, holders: list[Sighting]) -> Located:
        seen = local.seen if local else holders[0]
        latest = self._directory.known(name)
        if latest and latest.checksum == seen.checksum and (latest.details or not seen.content_type):
            return Located(latest.version(), seen.etag, local, holders)
        details = local.details if local else None
        if details is None and seen.content_type:
            details = Details(headers={"content-type": seen.content_type})
        version = version_of(name, seen.size, seen.written_at, seen.checksum, details)
        return Located(version, seen.etag, local, holders)

    async def _ask_peers(
        self, name: str, latest: Change | None, deleted_at: float, trusted: bool, hurry: bool
    ) -> Elsewhere:
        sightings: list[Sighting] = []
        failure = None

        async def ask(site: str) -> None:
            nonlocal deleted_at, failure
            try:
                seen, deleted_there = await self._peers.look(site, name)
            except PeerError as error:
                failure = f"{site} did not answer: {error}"
                return
            deleted_at = max(deleted_at, deleted_there)
            if seen and not (latest and latest.outdates(seen.written_at, seen.checksum)):
                sightings.append(seen)

        loop = asyncio.get_running_loop()
        asked = {asyncio.create_task(ask(site)): site for site in self._peers.others}
        pending = set(asked)
        deadline = inf
        try:
            while pending and loop.time() < deadline:
                holders = self._newest(sightings, latest, deleted_at)
                if holders or hurry:
                    deadline = min(deadline, loop.time() + GRACE_SECONDS)
                if trusted and holders and self._is_cheapest(holders[0], [asked[task] for task in pending]):
                    deadline = min(deadline, loop.time() + COURTESY_SECONDS)
                seconds = None if deadline == inf else deadline - loop.time()
                _, pending = await asyncio.wait(pending, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in asked:
                task.cancel()
            await asyncio.gather(*asked, return_exceptions=True)
        if pending:
            failure = "a site is slow to answer"
        return Elsewhere(self._newest(sightings, latest, deleted_at), failure)

    def _is_cheapest(self, seen: Sighting, others: list[str]) -> bool:
        return all(self._prices[seen.site] <= self._prices[site] for site in others)

    def _newest(self, sightings: list[Sighting], latest: Change | None, deleted_at: float) -> list[Sighting]:
        def order(seen: Sighting) -> float:
            is_latest = latest is not None and latest.checksum == seen.checksum
            return max(seen.written_at, latest.order) if latest and is_latest else seen.written_at

        ranked = sorted(sightings, key=lambda seen: self._rank[seen.site])
        newest = max(ranked, key=order, default=None)
        if newest is None or order(newest) < deleted_at:
            return []
        return [seen for seen in ranked if seen.etag == newest.etag]
