"""Stages the bytes for a transfer: those that readers have begun to fetch, or else the source's.

Either way `LocalObjects.stage` hashes exactly the bytes that become the copy, and the transfer compares that
with the command's checksum.
"""

import contextlib
from typing import NamedTuple

from controller.agent.arrivals import Arrivals
from controller.agent.local_objects import LocalObjects, Received
from controller.agent.namespace import Details
from controller.agent.ports import PeerError, Peers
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
        self._use = contextlib.ExitStack()

    async def stage(self) -> Brought:
        """Raises `PeerError` if the command's source fails. The caller discards what is staged."""
        offer = self._arrivals.offer_of(self._name) if self._arrivals else None
        if offer and (remote := offer.intake.remote) and self._can_adopt(offer.intake, remote):
            # After a failure the source is asked for all of it, so that the answer blames the right site.
            with contextlib.suppress(PeerError, StoreError):
                brought = await self._adopt(offer.intake, remote)
                if brought.received.checksum == self._checksum:
                    return brought
                await self._objects.store.discard(brought.received.staged)
            self.close(became_copy=False)
        return await self._fetch()

    def close(self, *, became_copy: bool) -> None:
        if self._arrivals and self._intake:
            if became_copy:
                self._arrivals.note_copy(self._name)
            self._arrivals.withdraw(self._name, self._intake, became_copy=became_copy)
        self._intake = None
        self._use.close()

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

    async def _fetch(self) -> Brought:
        intake = None
        if self._arrivals:
            intake = Intake(Draft(self._objects.store.new_draft()), f'"{self._checksum}"')
            self._take(intake)
        command = self._command
        async with self._peers.fetch(
            self._source, self._name, command.version, self._checksum, command.size, self._is_urgent
        ) as got:
            headers = got.details.headers if got.details else None
            if intake is not None and got.content is not None:
                intake.hold(got.content)
            if intake is None or got.content is not None:
                return Brought(await self._objects.stage(got.chunks, got.content_type, headers), got.details)
            async with contextlib.aclosing(intake.recording(got.chunks)) as chunks:
                received = await self._objects.stage(chunks, got.content_type, headers, intake.draft.path)
            return Brought(received, got.details)
