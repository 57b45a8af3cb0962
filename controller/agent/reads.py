"""The one read path: finds the bytes for a reader, and tells the controller of the read.

A copy at this site is served at once. On a miss the agent asks the other sites who has the newest version,
publishes the read, and waits briefly for the controller. If that orders a copy, the one transfer both makes
the copy and serves the reader. Otherwise the bytes come from a peer and are not kept. None of this is HTTP.
"""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple

from controller.agent.arrivals import Arrivals
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.protocol import Sighting
from controller.agent.stores.base import BadNameError, ChangedError, Entry, StoreError
from policies.events import Event

# How long the slower peers get once anything is known of the object. One may hold a newer version.
GRACE_SECONDS = 1.0
READ_ROUNDS = 3  # a copy can be replaced or dropped before its first byte is read

# Picks the bytes that a reader wants of a version. It may raise, and then the read is no demand.
ChooseSpan = Callable[[Sighting], range]


class NoSuchObjectError(Exception):
    """No site has the object, or it was deleted."""


class Found(NamedTuple):
    seen: Sighting
    entry: Entry | None = None  # if the bytes are here


class Here(NamedTuple):
    """What this site would serve, and when a client last deleted the object here."""

    found: Found | None
    deleted_at: float


class Elsewhere(NamedTuple):
    """What the other sites would serve that none has deleted since, and why an answer is lacking."""

    sightings: list[Sighting]
    failure: str | None


class OpenRead(NamedTuple):
    """A read whose first bytes have come. The reader closes `chunks`."""

    seen: Sighting
    span: range
    chunks: AsyncGenerator[bytes, None]


async def look_here(objects: LocalObjects, name: str) -> Here:
    # In this order: the record learns of bytes before they are installed.
    entry = await objects.store.stat(name)
    record = await objects.records.get(name)
    copy = record.copy_of(entry) if entry else None
    if copy is None:  # an unmounted store looks empty, and a swapped one has bytes that we do not know
        await objects.store.check_identity()
    if entry is None:
        return Here(None, record.deleted_at)
    written_at = record.written_at(entry)
    rotten = copy and record.suspect and record.suspect.fingerprint == entry.fingerprint
    if rotten or written_at < record.deleted_at:
        return Here(None, record.deleted_at)
    etag = copy.checksum if copy else hashlib.sha256(entry.stamp.encode()).hexdigest()[:32]
    content_type = entry.content_type or (copy.content_type if copy else None)
    seen = Sighting(objects.site, entry.size, written_at, f'"{etag}"', content_type)
    return Here(Found(seen, entry), record.deleted_at)


class Reads:
    def __init__(
        self,
        objects: LocalObjects,
        peers: HttpPeers,
        arrivals: Arrivals,
        publish: Callable[[Event], bool],
        report_missing: Callable[[str, str], None],
        miss_wait_seconds: float,
        metrics: Metrics,
    ) -> None:
        """`publish` returns whether the controller can hear of the event, and answer."""
        self._objects = objects
        self._peers = peers
        self._arrivals = arrivals
        self._publish = publish
        self._report_missing = report_missing
        self._miss_wait_seconds = miss_wait_seconds
        self._metrics = metrics

    async def describe(self, name: str) -> Sighting:
        """What a read would give. It is no demand, and makes no copy."""
        return (await self._find(name))[0].seen

    async def open(self, name: str, choose_span: ChooseSpan) -> OpenRead:
        try:
            return await self._open(name, choose_span)
        except NoSuchObjectError:
            self._metrics.reads.labels("not_found").inc()
            raise
        except (StoreError, ChangedError, PeerError) as error:
            if not isinstance(error, BadNameError):
                self._metrics.reads.labels("unavailable").inc()
            raise

    async def _open(self, name: str, choose_span: ChooseSpan) -> OpenRead:
        places = await self._find(name)
        was_here = places[0].entry is not None
        event = self._read_event(name, places[0].seen, choose_span(places[0].seen))
        if was_here:
            self._publish(event)
        else:
            places = await self._after_miss(event, places)

        failure: Exception = StoreError()
        for again in range(READ_ROUNDS):
            for found in await self._find(name) if again else places:
                span = choose_span(found.seen)
                try:
                    chunks = await _begun(self._chunks(name, found, span))
                except (ChangedError, PeerError) as error:
                    failure = error
                    continue
                self._count(found, was_here)
                return OpenRead(found.seen, span, chunks)
        raise failure

    def _read_event(self, name: str, seen: Sighting, span: range) -> Event:
        sent = None if len(span) == seen.size else len(span)
        return Event(self._objects.clock(), name, self._objects.site, seen.size, sent=sent)

    def _count(self, found: Found, was_here: bool) -> None:
        if found.entry is None:
            self._metrics.reads.labels("peer").inc()
        else:
            self._objects.client_gets += 1
            self._metrics.reads.labels("hit" if was_here else "transfer").inc()

    def _chunks(self, name: str, found: Found, span: range) -> AsyncGenerator[bytes, None]:
        if found.entry is None:
            return self._peers.read(name, found.seen, span.start, span.stop)
        return self._objects.store.read(name, found.entry, span.start, span.stop)

    async def _after_miss(self, event: Event, found: list[Found]) -> list[Found]:
        """Publish a miss and, if the controller can hear of it, wait for what it decides."""
        name = event.object
        with self._arrivals.expect(name) as arrival:
            if not self._publish(event):
                return found
            if local := (await look_here(self._objects, name)).found:  # it came just before we listened
                return [local]
            # The controller takes this read for a hit, and would send nothing.
            if (copy := (await self._objects.records.get(name)).copy) and copy.version:
                self._report_missing(name, copy.version)
            source = await self._arrivals.wait(name, arrival, self._miss_wait_seconds)
        return await self._find(name, source)

    async def _find(self, name: str, prefer: str | None = None) -> list[Found]:
        """The local copy, or else the peers with the newest version. Raises `NoSuchObjectError`."""
        local, deleted_at = await look_here(self._objects, name)
        if local:
            return [local]
        # While a delete is the last that this site has heard, a silent peer does not hold up the answer.
        gone = deleted_at > 0 and deleted_at >= (await self._objects.records.get(name)).latest_at
        sightings, failure = await self._ask_peers(name, deleted_at, hurry=gone)
        # A copy that moves can be missed at both ends, so look again before saying that there is none.
        if not sightings and not failure:
            sightings, failure = await self._ask_peers(name, deleted_at, hurry=gone)
        if local := (await look_here(self._objects, name)).found:
            return [local]
        if failure:  # the silent site may have a write that this one has heard of, or even acknowledged
            latest_at = (await self._objects.records.get(name)).latest_at
            sightings = [seen for seen in sightings if seen.written_at >= latest_at]
        # Another site may know of a write since this one's delete, whose copy is now at the silent site.
        if not sightings and failure and (not gone or await self._peers.latest_change(name) > deleted_at):
            raise PeerError(f"no site that answered has the object, and {failure}")
        if not sightings:
            raise NoSuchObjectError
        newest = max(seen.written_at for seen in sightings)
        sightings.sort(key=lambda seen: seen.site != prefer)
        etags = {seen.etag for seen in sightings if seen.written_at == newest}
        return [Found(seen) for seen in sightings if seen.etag in etags]

    async def _ask_peers(self, name: str, deleted_at: float, hurry: bool) -> Elsewhere:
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
            if seen:
                sightings.append(seen)

        pending = tasks = {asyncio.create_task(ask(site)) for site in self._peers.others}
        try:
            while pending and not hurry and not any(seen.written_at >= deleted_at for seen in sightings):
                _, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
            if pending and (await asyncio.wait(pending, timeout=GRACE_SECONDS))[1]:
                failure = "a site is slow to answer"
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        return Elsewhere([seen for seen in sightings if seen.written_at >= deleted_at], failure)


async def _begun(chunks: AsyncGenerator[bytes, None]) -> AsyncGenerator[bytes, None]:
    """The same chunks, but a failure to get the first is raised now, while another place can be tried."""

    async def resumed() -> AsyncGenerator[bytes, None]:
        async with contextlib.aclosing(chunks):
            first = await anext(chunks, None)
            yield b""
            if first is not None:
                yield first
            async for chunk in chunks:
                yield chunk

    stream = resumed()
    await anext(stream)
    return stream
