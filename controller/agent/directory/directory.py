"""The directory as the rest of the agent sees it."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import assert_never

from controller.agent.directory import tombstones
from controller.agent.directory.changes import NameChange
from controller.agent.directory.claims import Claims
from controller.agent.directory.joining import Joining
from controller.agent.directory.losses import Losses
from controller.agent.directory.messages import (
    Inquiry,
    Lookup,
    NameClaim,
    Pull,
    Question,
    Release,
    Reply,
    Request,
    RollCall,
    Search,
    SignedReply,
    Tell,
)
from controller.agent.directory.ports import DirectoryDatabase, DirectoryPeers
from controller.agent.directory.replica import JOINED, Replica
from controller.agent.directory.trust import Trust
from controller.agent.local_objects import LocalObjects
from controller.agent.namespace import Condition
from controller.agent.ownership import Ownership
from controller.agent.ports import PeerError, TimeSource
from controller.agent.stores.base import ChangedError, Entry, StoreError

log = logging.getLogger(__name__)
CHORE_SECONDS = 5.0
TOMBSTONE_CHORE_SECONDS = 86_400.0
FIRST_TOMBSTONES_SECONDS = 60.0  # by when the other sites have shown how far they have read
MAX_HASHED = 100_000


class Directory:
    def __init__(
        self,
        objects: LocalObjects,
        database: DirectoryDatabase,
        ownership: Ownership,
        peers: DirectoryPeers,
        sites: Iterable[str],
        steady: TimeSource,
    ) -> None:
        """`sites` are those that have a url. `steady` keeps pace with the event loop's clock."""
        self._objects = objects
        self._trust = Trust(objects.site, objects.store.id, sites, ownership, peers)
        self.replica = Replica(objects, database, self._trust, steady)
        self._claims = Claims(self.replica, lambda request: self._reply(objects.site, request))
        self.joining = Joining(self.replica)
        self._losses = Losses(self.replica)
        self._hashed: dict[tuple[str, str], str] = {}  # checksums, by name and fingerprint

    # For the read path

    @property
    def is_complete(self) -> bool:
        """False beside an agent of the first release, and while a site is listing its earlier records."""
        return self.replica.is_complete

    async def latest(self, name: str) -> NameChange | None:
        """The name's latest change, after catching up with the other sites if that is needed."""
        latest = await self.replica.latest(name)
        if latest is not None and latest.withdraws:
            await self._losses.put_back_if_held(name)
            return self.known(name)
        return latest

    def known(self, name: str) -> NameChange | None:
        """What this site has recorded so far. It never waits."""
        return self.replica.known(name)

    async def checksum_of(self, name: str, entry: Entry, latest: NameChange | None) -> str | None:
        """For bytes that are not on record. None if they cannot be those of `latest`."""
        if latest is None or latest.deleted or latest.size != entry.size:
            return None
        key = (name, entry.fingerprint)
        if key not in self._hashed:
            checksum = await self._objects.checksum(name, entry)
            if len(self._hashed) >= MAX_HASHED:
                del self._hashed[next(iter(self._hashed))]
            self._hashed[key] = checksum
        return self._hashed[key]

    def predates_records(self, entry: Entry) -> bool:
        """Whether bytes with no record may be a copy whose record was lost. Their time then says nothing."""
        if not self._objects.records.were_lost:
            return False
        began_at = self.replica.database.glance(lambda table: table.note(JOINED))
        return began_at is None or entry.modified_at < float(began_at)

    async def report_lost(self, latest: NameChange) -> None:
        """No site seems to have this version. If that proves true, it is withdrawn."""
        await self._losses.report(latest)

    # For the write path

    @contextlib.asynccontextmanager
    async def changing(self, name: str, condition: Condition | None) -> AsyncIterator[float]:
        """Spans a client's change, and then announces it. Gives the time that it must be stamped after."""
        latest = await self.replica.latest(name)
        if condition is None or condition == Condition():
            yield latest.order if latest else 0.0
        else:
            async with self._claims.holding(name, condition):
                granted_on = self.known(name)
                yield max((change.order for change in (latest, granted_on) if change), default=0.0)
        await self.replica.announce(name)

    # For the other sites

    async def answer(self, question: Question) -> SignedReply:
        self._trust.check(question.sender)
        if isinstance(question.request, NameClaim | Search):
            self._trust.check_sites(question.sender)
        if isinstance(question.request, Tell) and question.sender.site not in self.replica.neighbours:
            raise PeerError(f"{question.sender.site} has no url here, so its objects could not be read")
        reply = await self._reply(question.sender.site, question.request)
        return SignedReply(self._trust.sender, reply)

    async def _reply(self, site: str, request: Request) -> Reply:
        match request:
            case Pull():
                return await self.replica.answer_pull(site, request)
            case Lookup():
                known = self.replica.known(request.name, request.bucket)
                return Reply(changes=[known] if known else [])
            case Tell():
                self._objects.check_room()
                await self.replica.record(request.change)
            case NameClaim():
                return await self._claims.decide(site, request)
            case Release():
                await self._claims.release(request)
            case Inquiry():
                return await self._claims.answer_inquiry(request)
            case Search():
                return await self._losses.answer_search(request)
            case RollCall():
                return await self._losses.answer_roll_call(request)
            case _:
                assert_never(request)
        return Reply()

    # By itself

    async def run(self, wants_etags: bool, tombstone_seconds: float, wall: TimeSource) -> None:
        """Runs until it is cancelled. `wall` is the clock of the database's positions."""

        def forget_tombstones() -> Awaitable[None]:
            return tombstones.forget_old(self.replica, wall() - tombstone_seconds)

        async with asyncio.TaskGroup() as tasks:
            for other in self.replica.neighbours.values():
                tasks.create_task(other.follow())
            while not await _try(lambda: self.joining.join(wants_etags)):  # noqa: ASYNC110
                await asyncio.sleep(CHORE_SECONDS)
            if wants_etags:
                tasks.create_task(_repeat(self.joining.describe_copies, CHORE_SECONDS))
            tasks.create_task(_repeat(self._claims.end_abandoned, CHORE_SECONDS))
            tasks.create_task(_repeat(self._losses.search_for_missed, CHORE_SECONDS))
            tasks.create_task(_repeat(self._losses.undo_wrong_withdrawals, CHORE_SECONDS))
            tasks.create_task(_repeat(self._losses.check_after_a_lost_store, CHORE_SECONDS))
            await asyncio.sleep(FIRST_TOMBSTONES_SECONDS)
            await _repeat(forget_tombstones, TOMBSTONE_CHORE_SECONDS)


async def _repeat(chore: Callable[[], Awaitable[None]], seconds: float) -> None:
    while True:
        await _try(chore)
        await asyncio.sleep(seconds)


async def _try(chore: Callable[[], Awaitable[None]]) -> bool:
    try:
        await chore()
    except PeerError:  # its neighbour has logged that
        return False
    except (StoreError, ChangedError) as error:
        log.warning("cannot keep up the directory", extra={"cause": str(error)})
        return False
    return True
