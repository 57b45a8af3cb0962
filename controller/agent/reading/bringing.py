"""Stages the bytes for a transfer: those that readers have begun to fetch, or else the source's.

Either way `LocalObjects.stage` hashes exactly the bytes that become the copy, and the transfer compares that
with the command's checksum. A large object that no reader has asked for goes into a bucket as it comes. It is
hashed on the way, and a wrong checksum aborts its upload.
"""

import contextlib
import hashlib
from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

from msgspec.structs import replace

from controller.agent.arrivals import Arrivals
from controller.agent.local_objects import LocalObjects, Received, feed_hash
from controller.agent.namespace import Details
from controller.agent.ports import Download, PeerError, Peers
from controller.agent.reading.draft import Draft
from controller.agent.reading.intake import Intake
from controller.agent.reading.remote import Remote
from controller.agent.stores.base import StoreError
from controller.wire import Command


class Brought(NamedTuple):
    received: Received
    details: Details | None


class Bringing:
    """One transfer's bytes. Readers can follow them until `close`."""

    def __init__(
        self, objects: LocalObjects, peers: Peers, arrivals: Arrivals | None, command: Command
    ) -> None:
        self._objects = objects
        self._peers = peers
        self._arrivals = arrivals
        self._command = command
        self._name = command.object
        self._source = command.source or ""
        self._checksum = command.checksum or ""
        self._intake: Intake | None = None
        self._use = contextlib.AsyncExitStack()

    async def stage(self, may_stream: bool = False) -> Brought:
        """Raises `PeerError` if the command's source fails. The caller discards what is staged.

        With `may_stream` the bytes may have yet to come, and it is their install that raises.
        """
        offer = self._arrivals.offer_of(self._name) if self._arrivals else None
        if offer and (remote := offer.intake.remote) and self._can_adopt(offer.intake, remote):
            # After a failure the source is asked for all of it, so that the answer blames the right site.
            with contextlib.suppress(PeerError, StoreError):
                brought = await self._adopt(offer.intake, remote)
                if brought.received.checksum == self._checksum:
                    return brought
                await self._objects.store.discard(brought.received.staged)
            await self.close(became_copy=False)
        if may_stream and offer is None and (brought_later := await self._stream()):
            return brought_later
        return await self._fetch()

    async def close(self, *, became_copy: bool) -> None:
        if self._arrivals and became_copy:
            self._arrivals.note_copy(self._name)
        if self._arrivals and self._intake:
            self._arrivals.withdraw(self._name, self._intake, became_copy=became_copy)
        self._intake = None
        await self._use.aclose()

    def _is_urgent(self) -> bool:
        return self._intake.is_urgent() if self._intake else self._command.reason == "miss"

    def _can_adopt(self, intake: Intake, remote: Remote) -> bool:
        if not remote.is_hashed:  # the source has hashed them since, and has another ETag for them
            return intake.claimed_bytes == remote.seen.size
        return remote.seen.checksum == self._checksum

    def _take(self, intake: Intake) -> None:
        self._intake = intake
        intake.is_for_copy = True
        intake.is_bulk = self._command.reason != "miss"
        self._use.enter_context(intake.in_use())
        if self._arrivals:
            self._arrivals.take(self._name, intake)

    async def _adopt(self, intake: Intake, remote: Remote) -> Brought:
        self._take(intake)
        if remote.is_hashed:
            remote.prefer(self._source)
        details = await remote.details(self._source, self._command.version, self._checksum)
        content_type = details.headers.get("content-type") if details else remote.seen.content_type
        headers = details.headers if details else None
        async with contextlib.aclosing(intake.whole(remote.seen.size)) as chunks:
            return Brought(
                await self._objects.stage(chunks, content_type, headers, intake.draft.path), details
            )

    def _download(self) -> AbstractAsyncContextManager[Download]:
        command = self._command
        return self._peers.fetch(
            self._source, self._name, command.version, self._checksum, command.size, self._is_urgent
        )

    async def _stream(self) -> Brought | None:
        """Straight into the store, if it can take that. No file is made, so no reader can follow."""
        if (stage := self._objects.store.streamer(self._command.size)) is None:
            return None
        got = await self._use.enter_async_context(self._download())
        if got.size is None:
            await self._use.aclose()
            return None
        headers = got.details.headers if got.details else {}
        staged = stage(_checked(got.chunks, got.size, self._checksum), got.size, got.content_type, headers)
        # A stream comes at its source's pace, or a cap's. So no client waits for it, and no miss for bulk.
        staged = replace(staged, line="miss" if self._is_urgent() else "bulk")
        return Brought(Received(staged, self._checksum, got.size), got.details)

    async def _fetch(self) -> Brought:
        intake = None
        if self._arrivals:
            intake = Intake(Draft(self._objects.store.new_draft()), f'"{self._checksum}"')
            self._take(intake)
        async with self._download() as got:
            headers = got.details.headers if got.details else None
            if intake is not None and got.content is not None:
                intake.hold(got.content)
            if intake is None or got.content is not None:
                return Brought(await self._objects.stage(got.chunks, got.content_type, headers), got.details)
            async with contextlib.aclosing(
                intake.recording(got.chunks, self._objects.store.keeps_drafts)
            ) as chunks:
                received = await self._objects.stage(chunks, got.content_type, headers, intake.draft.path)
            return Brought(received, got.details)


async def _checked(chunks: AsyncIterable[bytes], size: int, checksum: str) -> AsyncGenerator[bytes, None]:
    """Raises `PeerError` in place of ending, unless the bytes were the right ones."""
    digest = hashlib.sha256()
    async for chunk in chunks:
        await feed_hash(digest.update, chunk)
        size -= len(chunk)
        yield chunk
    if size != 0 or digest.hexdigest() != checksum:
        raise PeerError("its bytes have another checksum")
