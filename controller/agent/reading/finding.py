"""Finds the sites that hold an object's latest version.

Bytes can be newer than the directory, if they were written straight to a store or through an agent of the
first release. A search that trusts the directory does not look for those, and at first asks no store at all.
"""

import asyncio
from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from controller.agent.directory.changes import NameChange, version_of
from controller.agent.directory.directory import Directory
from controller.agent.local_objects import LocalObjects
from controller.agent.namespace import Details, NoSuchObjectError, ObjectVersion
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.protocol import Sighting
from controller.agent.reading.here import Here, Local, look_above, recall

# How long the slower peers get once anything is known of the object. One may be cheaper, or have newer bytes.
GRACE_SECONDS = 1.0
# The same where none can. An answer that is not awaited costs its connection.
COURTESY_SECONDS = 0.01
NEWS_SECONDS = 0.05  # for the directory to hear of a write whose bytes were found first
SEARCHES = 3  # the version can be replaced while it is looked for


class Elsewhere(NamedTuple):
    """The other sites with the newest version, the cheapest first, and why an answer is lacking."""

    holders: list[Sighting]
    failure: str | None


class _Question(NamedTuple):
    name: str
    latest: NameChange | None
    deleted_at: float
    trusted: bool  # nothing newer than `latest` is looked for
    hurry: bool  # a silent site is not waited for
    by_records: bool


class Located(NamedTuple):
    version: ObjectVersion
    etag: str  # the SHA-256 in quotes, or a stand-in for bytes that nobody has hashed
    local: Local | None
    holders: list[Sighting]  # if the bytes are not here
    is_listed: bool = False  # `version` is the directory's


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

    async def find(self, name: str, *, thorough: bool, to_read: bool, quick: bool = False) -> Located:
        """With `thorough` it also finds what the directory has not heard of. Raises `NoSuchObjectError`.

        With `quick` it may go by the sites' records, so a caller whose read then fails must search again.
        """
        self._objects.store.check_name(name)
        latest = await self._directory.latest(name)
        for searches_left in reversed(range(SEARCHES)):
            trusted = not thorough and self._directory.is_complete
            if trusted and (latest is None or latest.deleted):
                raise NoSuchObjectError
            if found := await self._search(name, latest, trusted, to_read, quick):
                # Only the directory knows the ETag and the headers of bytes at another site.
                if found.local or found.is_listed or not trusted or not searches_left:
                    return found
                await asyncio.sleep(NEWS_SECONDS)
                latest = await self._directory.latest(name)
                continue
            sought = latest
            if sought and not sought.deleted:
                await self._directory.report_lost(sought)
            latest = await self._directory.latest(name)
            if latest is None or (sought and latest.is_same_version(sought)):
                raise NoSuchObjectError
        raise PeerError("the object changes faster than it can be found")

    async def _search(
        self, name: str, latest: NameChange | None, trusted: bool, to_read: bool, quick: bool
    ) -> Located | None:
        """None if every site that matters has answered, twice."""
        here = await self._recall(name, latest, trusted) if quick else None
        local, deleted_at = here or await look_above(latest, self._objects, self._directory, name, to_read)
        if local and (not trusted or _is_latest(local.seen, latest)):
            return _located(name, latest, local, [])
        # While a delete is the last that this site has heard, a silent peer does not hold up the answer.
        heard_at = (await self._objects.records.get(name)).latest_at
        gone = deleted_at > 0 and deleted_at >= max(heard_at, latest.order if latest else 0.0)
        question = _Question(name, latest, deleted_at, trusted, hurry=gone, by_records=trusted and quick)
        holders, failure = await self._ask_peers(question)
        # A copy that moves can be missed at both ends, so look again before saying that there is none.
        if not holders and not failure:
            holders, failure = await self._ask_peers(question._replace(by_records=False))
        if failure and not trusted:
            # The silent site may have a write that this one has heard of, though the directory has not.
            holders = holders if any(_order(seen, latest) >= heard_at for seen in holders) else []
        if holders and _is_latest(holders[0], latest):
            return _located(name, latest, None, holders)
        known = self._directory.known(name)  # a write may have come meanwhile
        if trusted and failure:  # the silent site may have the version that HEAD and listings show
            holders = [seen for seen in holders if _is_latest(seen, known)]
        if holders and not (local and local.seen.written_at >= holders[0].written_at):
            return _located(name, known, None, holders)
        local = (await look_above(known, self._objects, self._directory, name, to_read)).found
        if local and not (trusted and failure and not _is_latest(local.seen, known)):
            return _located(name, known, local, [])
        # Another site may know of a write since the delete, whose copy is now at the silent site.
        if failure and (not gone or await self._peers.latest_change(name) > deleted_at):
            raise PeerError(f"no site that answered has the object, and {failure}")
        return None

    async def _recall(self, name: str, latest: NameChange | None, trusted: bool) -> Here | None:
        """None where the store must be asked, or where that costs no more."""
        if not self._objects.store.reads_unseen(name):
            return None
        here = await recall(latest, self._objects, name)
        return here if here and (here.found or trusted) else None

    async def _ask_peers(self, question: _Question) -> Elsewhere:
        name, latest, deleted_at, trusted, hurry, by_records = question
        sightings: list[Sighting] = []
        failure = None

        async def ask(site: str) -> None:
            nonlocal deleted_at, failure
            try:
                seen, deleted_there = await self._peers.look(site, name, by_records)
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
                holders = self._newest(sightings, latest, deleted_at, trusted)
                if holders or hurry:
                    deadline = min(deadline, loop.time() + GRACE_SECONDS)
                is_settled = trusted and holders and _is_latest(holders[0], latest)
                if is_settled and self._is_cheapest(holders[0], [asked[task] for task in pending]):
                    deadline = min(deadline, loop.time() + COURTESY_SECONDS)
                seconds = None if deadline == inf else deadline - loop.time()
                _, pending = await asyncio.wait(pending, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in asked:
                task.cancel()
            await asyncio.gather(*asked, return_exceptions=True)
        if pending:
            failure = "a site is slow to answer"
        return Elsewhere(self._newest(sightings, latest, deleted_at, trusted), failure)

    def _is_cheapest(self, seen: Sighting, others: list[str]) -> bool:
        return all(self._prices[seen.site] <= self._prices[site] for site in others)

    def _newest(
        self, sightings: list[Sighting], latest: NameChange | None, deleted_at: float, trusted: bool
    ) -> list[Sighting]:
        """If the directory is `trusted`, its version goes before bytes that it has not heard of."""
        if trusted and (listed := [seen for seen in sightings if _is_latest(seen, latest)]):
            sightings = listed
        ranked = sorted(sightings, key=lambda seen: self._rank[seen.site])
        newest = max(ranked, key=lambda seen: _order(seen, latest), default=None)
        if newest is None or _order(newest, latest) < deleted_at:
            return []
        return [seen for seen in ranked if seen.etag == newest.etag]


def _is_latest(seen: Sighting, latest: NameChange | None) -> bool:
    return latest is not None and latest.checksum == seen.checksum


def _order(seen: Sighting, latest: NameChange | None) -> float:
    """The latest version's bytes count as that version, whenever they were written."""
    if latest and _is_latest(seen, latest):
        return max(seen.written_at, latest.order)
    return seen.written_at


def _located(name: str, latest: NameChange | None, local: Local | None, holders: list[Sighting]) -> Located:
    seen = local.seen if local else holders[0]
    if latest and latest.checksum == seen.checksum and (latest.details or not seen.content_type):
        return Located(latest.version(), seen.etag, local, holders, is_listed=True)
    details = local.details if local else None
    if details is None and seen.content_type:
        details = Details(headers={"content-type": seen.content_type})
    version = version_of(name, seen.size, seen.written_at, seen.checksum, details)
    return Located(version, seen.etag, local, holders)
