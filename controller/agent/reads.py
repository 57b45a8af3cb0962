"""The one read path: finds the bytes for a reader, and tells the controller of the read.

A copy at this site is served at once. On a miss the bytes stream from the cheapest site that holds the latest
version, and a transfer that the controller orders for this read takes them over. None of this is HTTP.
"""

import contextlib
from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple

from controller.agent.arrivals import Arrivals, Watch
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.namespace import ChooseSpan, NoSuchObjectError, ObjectVersion, OpenRead
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.reading.finding import Finder, Located
from controller.agent.reading.here import Local
from controller.agent.reading.misses import Misses
from controller.agent.reading.remote import Remote, checked
from controller.agent.stores.base import BadNameError, ChangedError, StoreError
from policies.events import Event

READ_ROUNDS = 3  # a copy can be replaced or dropped before its first byte is read
MAX_DAMAGED = 10_000


class Served(NamedTuple):
    """An `OpenRead` that also says what was found."""

    found: Located
    span: range
    chunks: AsyncGenerator[bytes, None]


class ToController(NamedTuple):
    """The ways to the controller."""

    read: Callable[[Event], bool]  # returns whether the controller can hear of the event, and answer
    missing: Callable[[str, str], None]  # takes an object and the version that this site has lost


class Reads:
    def __init__(
        self,
        objects: LocalObjects,
        peers: HttpPeers,
        finder: Finder,
        arrivals: Arrivals,
        misses: Misses,
        reports: ToController,
        metrics: Metrics,
    ) -> None:
        self._objects = objects
        self._peers = peers
        self._finder = finder
        self._arrivals = arrivals
        self._misses = misses
        self._reports = reports
        self._metrics = metrics
        self._hits = metrics.reads.labels("hit")
        self._damaged: dict[tuple[str, str], str] = {}  # the site that last sent bad bytes, by name and ETag

    async def describe(self, name: str) -> ObjectVersion:
        """What a read would give. It is no demand, and makes no copy."""
        return await self._finder.describe(name)

    async def open(self, name: str, choose_span: ChooseSpan) -> OpenRead:
        found, span, chunks = await self._open(name, lambda found: choose_span(found.version), thorough=False)
        return OpenRead(found.version, span, chunks)

    async def describe_any(self, name: str) -> Located:
        """`describe`, but it also finds bytes that the directory has not heard of."""
        return await self._finder.find(name, thorough=True, to_read=False)

    async def open_any(self, name: str, choose_span: Callable[[Located], range]) -> Served:
        """`open`, but it also finds bytes that the directory has not heard of."""
        return await self._open(name, choose_span, thorough=True)

    async def _open(self, name: str, choose_span: Callable[[Located], range], thorough: bool) -> Served:
        try:
            return await self._try_rounds(name, choose_span, thorough)
        except NoSuchObjectError:
            self._metrics.reads.labels("not_found").inc()
            raise
        except (StoreError, ChangedError, PeerError) as error:
            if not isinstance(error, BadNameError):
                self._metrics.reads.labels("unavailable").inc()
            raise

    async def _try_rounds(self, name: str, choose_span: Callable[[Located], range], thorough: bool) -> Served:
        failure: Exception = PeerError("the object moves faster than it can be read")
        is_heard: bool | None = None  # until the read is published, which it is once
        was_missed = False
        for quick in (True, *[False] * READ_ROUNDS):
            with self._arrivals.watching(name) as watch:
                found = await self._finder.find(name, thorough=thorough, to_read=True, quick=quick)
                if found.local and found.local.is_recalled:
                    if served := await self._from_recalled(name, found, found.local, choose_span):
                        return served
                    continue
                span = choose_span(found)
                if is_heard is None:
                    is_heard = self._publish(name, found.version.size, span)
                try:
                    if found.local:
                        return Served(found, span, await self._from_here(name, found.local, span, was_missed))
                    was_missed = True
                    if chunks := await self._from_elsewhere(name, found, span, is_heard, watch):
                        return Served(found, span, chunks)
                except (ChangedError, PeerError) as error:
                    failure = error
        raise failure

    async def _from_recalled(
        self, name: str, found: Located, local: Local, choose_span: Callable[[Located], range]
    ) -> Served | None:
        """A hit in one request. None unless that request shows the store to be as the records say."""
        try:
            span = choose_span(found)
        except Exception:  # it raises again after a look, if the refusal stands
            return None
        if span:
            with contextlib.suppress(ChangedError):
                chunks = await self._from_here(name, local, span, was_missed=False)
                self._publish(name, found.version.size, span)
                return Served(found, span, chunks)
        return None

    def _publish(self, name: str, size: int, span: range) -> bool:
        sent = None if len(span) == size else len(span)
        return self._reports.read(Event(self._objects.clock(), name, self._objects.site, size, sent=sent))

    async def _from_here(
        self, name: str, local: Local, span: range, was_missed: bool
    ) -> AsyncGenerator[bytes, None]:
        if local.content is None:
            chunks = self._objects.store.read(name, local.entry, span.start, span.stop, promptly=True)
            chunks = await _begun(self._resuming(name, local.seen.etag, span, chunks))
        else:
            chunks = _only(local.content[span.start : span.stop])
        self._objects.client_gets += 1
        (self._metrics.reads.labels("transfer") if was_missed else self._hits).inc()
        return chunks

    async def _from_elsewhere(
        self, name: str, found: Located, span: range, is_heard: bool, watch: Watch
    ) -> AsyncGenerator[bytes, None] | None:
        """None if a copy has come meanwhile."""
        if is_heard:
            await self._report_if_lost(name, found, watch)
        await self._misses.await_decision(name, found.etag, span, watch)
        if watch.has_copy:
            return None
        damaged = self._damaged.get((name, found.etag))
        remote = Remote(self._peers, name, sorted(found.holders, key=lambda seen: seen.site == damaged))
        offer = self._misses.join(name, remote, span, is_heard) if span else None
        chunks = self._misses.read(name, offer, remote, span) if offer else remote.read(span)
        chunks = self._resuming(name, found.etag, span, chunks)

        def on_damage() -> None:
            source = offer.intake.remote if offer and offer.intake.remote else remote
            if len(self._damaged) >= MAX_DAMAGED:
                del self._damaged[next(iter(self._damaged))]
            self._damaged[name, found.etag] = source.seen.site
            if offer and not offer.intake.is_taken:
                self._arrivals.withdraw(name, offer.intake)

        if remote.is_hashed and len(span) == found.version.size:
            chunks = checked(chunks, len(span), remote.seen.checksum, on_damage)
        chunks = await _begun(chunks)
        self._metrics.reads.labels("transfer" if offer and offer.intake.is_for_copy else "peer").inc()
        return chunks

    async def _resuming(
        self, name: str, etag: str, span: range, chunks: AsyncGenerator[bytes, None]
    ) -> AsyncGenerator[bytes, None]:
        """A copy may be dropped while it is read. The read then goes on wherever the same bytes are."""
        position = span.start
        for rounds_left in reversed(range(READ_ROUNDS)):
            try:
                async with contextlib.aclosing(chunks):
                    async for chunk in chunks:
                        position += len(chunk)
                        yield chunk
                return
            except (ChangedError, PeerError):
                found = None
                if rounds_left and position > span.start:
                    with contextlib.suppress(NoSuchObjectError):
                        found = await self._finder.find(name, thorough=True, to_read=False)
                if found is None or found.etag != etag:
                    raise
            if found.local:
                chunks = self._objects.store.read(name, found.local.entry, position, span.stop)
            else:
                remote = Remote(self._peers, name, found.holders)
                chunks = remote.read(range(position, span.stop), is_first=False)

    async def _report_if_lost(self, name: str, found: Located, watch: Watch) -> None:
        """The controller takes a read of a copy that this site has lost for a hit, and would send nothing."""
        copy = (await self._objects.records.get(name)).copy
        if copy is None or copy.version is None or watch.has_copy or self._arrivals.is_ordered(name):
            return
        is_merely_old = f'"{copy.checksum}"' != found.etag and copy.written_at < found.holders[0].written_at
        if not is_merely_old:
            self._reports.missing(name, copy.version)


async def _only(content: bytes) -> AsyncGenerator[bytes, None]:
    yield content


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
