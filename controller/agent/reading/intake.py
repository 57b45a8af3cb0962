"""Brings one version's bytes from other sites into a draft, so that each crosses once whoever wants it.

A reader that comes to bytes which nobody has asked for claims a block of them. A task fetches that block at
the network's pace, and everyone who wants it follows the file. So a slow reader holds up no other, and memory
holds only the chunks in transit. A transfer is one more reader: it claims what is left, and hashes the whole
as it reads it back from the file, which then becomes the copy.

Once an intake is closed no transfer will take it. Its readers then fetch the rest for themselves.
"""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterable, Iterator
from dataclasses import dataclass, field

from controller.agent.ports import PeerError
from controller.agent.reading.draft import Draft
from controller.agent.reading.remote import Remote
from controller.agent.stores.base import CHUNK_BYTES, StoreError

# A range waits at most for the block that it lies in. Each block is one request.
BLOCK_BYTES = 16 * 2**20
MAX_CLAIMS = 4096
_ENDLESS = 2**63


@dataclass
class _Block:
    start: int
    stop: int
    filled_to: int
    failure: Exception | None = None
    changed: asyncio.Event = field(default_factory=asyncio.Event)

    def advance(self, size_bytes: int) -> None:
        self.filled_to += size_bytes
        self._announce()

    def end(self, failure: Exception | None) -> None:
        """What has not come is free to be claimed again."""
        self.stop = self.filled_to
        self.failure = failure
        self._announce()

    def _announce(self) -> None:
        self.changed.set()
        self.changed.clear()


class Intake:
    def __init__(self, draft: Draft, etag: str, remote: Remote | None = None) -> None:
        """Without `remote`, a transfer brings the bytes itself, through `recording`."""
        self.draft = draft
        self.etag = etag
        self.remote = remote
        self.is_closed = False
        self.is_taken = False  # by a transfer
        self.is_for_copy = remote is None  # as far as can be told so far
        self.is_bulk = False  # the transfer that took it is not for a miss
        self._readers = 0
        self._claims: list[_Block] = []
        self._fetches: set[asyncio.Task[None]] = set()
        self._users = 0
        self._unbooked: Counter[str] = Counter()  # bytes by source, until it is known whether they stay

    @property
    def is_in_use(self) -> bool:
        return self._users > 0

    @property
    def is_crowded(self) -> bool:
        return len(self._claims) >= MAX_CLAIMS

    @property
    def claimed_bytes(self) -> int:
        return sum(claim.stop - claim.start for claim in self._claims)

    def is_urgent(self) -> bool:
        return self._readers > 0 or not self.is_bulk

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            self._tidy()

    @contextlib.contextmanager
    def _awaited(self) -> Iterator[None]:
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1

    def close(self, *, became_copy: bool = False) -> None:
        self.is_closed = True
        if became_copy:  # the transfer's ack books them
            self._unbooked.clear()
        self._tidy()

    async def read(self, span: range, own: Remote) -> AsyncGenerator[bytes, None]:
        """For a client. `own` brings what this intake cannot, or cannot soon."""
        position = span.start
        # If the disk fails, the reader can still be served.
        with self.in_use(), self._awaited(), contextlib.suppress(StoreError):
            while position < span.stop and self._serves(position):
                chunk = await self._next(position, span.stop)
                position += len(chunk)
                if chunk:
                    yield chunk
        if position < span.stop:
            rest = own.read(range(position, span.stop), is_first=position == span.start)
            async with contextlib.aclosing(rest):
                async for chunk in rest:
                    yield chunk

    async def whole(self, size: int) -> AsyncGenerator[bytes, None]:
        """For a transfer, which holds `in_use`. Every byte comes from the draft."""
        await self.draft.make()
        position = 0
        while position < size:
            chunk = await self._next(position, size)
            position += len(chunk)
            yield chunk

    async def recording(self, chunks: AsyncIterable[bytes], to_disk: bool) -> AsyncGenerator[bytes, None]:
        """For a transfer, which holds `in_use`. Each chunk is in the draft before it is passed on."""
        claim = _Block(0, _ENDLESS, 0)
        self._claims.append(claim)
        try:
            await self.draft.make()
            async for chunk in chunks:
                await self.draft.write(claim.filled_to, chunk, to_disk=to_disk and not self._readers)
                claim.advance(len(chunk))
                yield chunk
        finally:
            claim.end(None)

    def hold(self, content: bytes) -> None:
        """For a transfer whose bytes came all at once. Readers get them from memory."""
        self.draft.content = content
        self._claims.append(_Block(0, len(content), len(content)))

    def _serves(self, position: int) -> bool:
        claim = self._claim_at(position)
        if claim is None:
            return self.remote is not None and not self.is_closed
        return position - claim.filled_to < BLOCK_BYTES

    def _claim_at(self, position: int) -> _Block | None:
        return next((claim for claim in self._claims if claim.start <= position < claim.stop), None)

    async def _next(self, position: int, stop: int) -> bytes:
        """Some bytes from `position` on, or none if their claim has ended short of them."""
        claim = self._claim_at(position) or self._claim(position, stop)
        while claim.filled_to <= position < claim.stop:
            await claim.changed.wait()
        if position >= claim.filled_to:
            if claim.failure is not None:
                raise claim.failure
            return b""
        # Asking for the next block early hides the round trip.
        is_past_half = 2 * position >= claim.start + claim.stop
        if is_past_half and claim.stop < stop and self._serves(claim.stop) and not self._claim_at(claim.stop):
            self._claim(claim.stop, stop)
        return await self.draft.read(position, min(claim.filled_to, stop, position + CHUNK_BYTES) - position)

    def _claim(self, start: int, stop: int) -> _Block:
        if self.remote is None:
            raise PeerError("the transfer has ended")
        stop = min([stop, *(claim.start for claim in self._claims if start < claim.start < claim.stop)])
        # Bytes that nobody has hashed get another ETag once they are, so a second request could fail.
        if self.remote.is_hashed:
            stop = min(stop, start + BLOCK_BYTES)
        is_first = not any(claim.stop == start for claim in self._claims)
        claim = _Block(start, stop, start)
        self._claims.append(claim)
        fetch = asyncio.create_task(self._fill(claim, self.remote, is_first))
        self._fetches.add(fetch)
        fetch.add_done_callback(self._fetched)
        return claim

    async def _fill(self, claim: _Block, remote: Remote, is_first: bool) -> None:
        failure: Exception = PeerError("the fetch was stopped")  # it matters only if bytes are lacking
        try:
            if not self.is_taken:
                await self.draft.check_room(claim.stop - claim.start)
            async with contextlib.aclosing(
                remote.fetch(claim.start, claim.stop, is_first=is_first, is_urgent=self.is_urgent)
            ) as parcels:
                async for site, chunk in parcels:
                    remote.count(site, len(chunk), for_copy=self.is_for_copy)
                    self._unbooked[site] += len(chunk)
                    await self.draft.write(claim.filled_to, chunk)
                    claim.advance(len(chunk))
        except (PeerError, StoreError) as error:
            failure = error
        finally:
            claim.end(failure)

    def _fetched(self, fetch: asyncio.Task[None]) -> None:
        self._fetches.remove(fetch)
        self._tidy()

    def _book_as_remote(self) -> None:
        if self.remote is not None:
            for site, size_bytes in self._unbooked.items():
                self.remote.book(site, size_bytes)
        self._unbooked.clear()

    def _tidy(self) -> None:
        if self.is_closed:
            self._book_as_remote()
        if self._users:
            return
        if self.is_closed:
            self._claims.clear()
            for fetch in self._fetches:
                fetch.cancel()
        if not self._fetches:
            self.draft.release(delete=self.is_closed)
