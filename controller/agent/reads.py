"""Finds the bytes for a reader: here, after the controller's transfer, or at a peer."""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import NamedTuple

from controller.agent.arrivals import Arrivals
from controller.agent.local_objects import LocalObjects
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.protocol import Sighting
from controller.agent.stores.base import Entry

# How long the slower peers get once anything is known of the object. One may hold a newer version.
GRACE_SECONDS = 1.0


class Found(NamedTuple):
    seen: Sighting
    entry: Entry | None = None  # if the bytes are here


async def look_here(holdings: LocalObjects, name: str) -> tuple[Found | None, float]:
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
    return Found(seen, entry), record.deleted_at


class Reads:
    def __init__(
        self,
        holdings: LocalObjects,
        peers: HttpPeers,
        others: Sequence[str],
        arrivals: Arrivals,
        report_missing: Callable[[str, str], None],
    ) -> None:
        self._holdings, self._peers, self._others, self._arrivals = holdings, peers, others, arrivals
        self._report_missing = report_missing

    async def find(self, name: str, prefer: str | None = None) -> list[Found]:
        """The local copy, or else the peers with the newest version. Empty if there is no such object."""
        local, deleted_at = await look_here(self._holdings, name)
        if local:
            return [local]
        # While a delete is the last that this site has heard, a silent peer does not hold up the 404.
        gone = deleted_at > 0 and deleted_at >= (await self._holdings.records.get(name)).latest_at
        sightings, failure = await self._ask_peers(name, deleted_at, gone)
        # A copy that moves can be missed at both ends, so look again before saying that there is none.
        if not sightings and not failure:
            sightings, failure = await self._ask_peers(name, deleted_at, gone)
        if local := (await look_here(self._holdings, name))[0]:
            return [local]
        if not sightings and failure and not gone:
            raise PeerError(f"no site that answered has the object, and {failure}")
        newest = max((seen.written_at for seen in sightings), default=0.0)
        sightings.sort(key=lambda seen: seen.site != prefer)
        etags = {seen.etag for seen in sightings if seen.written_at == newest}
        return [Found(seen) for seen in sightings if seen.etag in etags]

    async def after_transfer(
        self, name: str, found: list[Found], announce: Callable[[], bool], seconds: float
    ) -> list[Found]:
        """Announce a miss and, if the controller can hear of it, wait for what it decides."""
        with self._arrivals.expect(name) as arrival:
            if not announce():
                return found
            if local := (await look_here(self._holdings, name))[0]:  # it came just before we listened
                return [local]
            # The controller takes this read for a hit, and would send nothing.
            if (copy := (await self._holdings.records.get(name)).copy) and copy.version:
                self._report_missing(name, copy.version)
            source = await self._arrivals.wait(name, arrival, seconds)
        return await self.find(name, source)

    def read(self, name: str, found: Found, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        if found.entry is None:
            return self._peers.read(name, found.seen, start, stop)
        return self._holdings.store.read(name, found.entry, start, stop)

    async def _ask_peers(
        self, name: str, deleted_at: float, hurry: bool
    ) -> tuple[list[Sighting], str | None]:
        """What no site has deleted since, and why an answer is lacking, if one is."""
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
            sightings.extend([seen] if seen else [])

        pending = tasks = {asyncio.create_task(ask(site)) for site in self._others}
        try:
            while pending and not hurry and not any(seen.written_at >= deleted_at for seen in sightings):
                _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            if pending and (await asyncio.wait(pending, timeout=GRACE_SECONDS))[1]:
                failure = "a site is slow to answer"
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        return [seen for seen in sightings if seen.written_at >= deleted_at], failure
