"""Conditional changes: of those that race for a name, at whatever sites, exactly one wins.

Each name has one *deciding site*, chosen by a hash. A writer that has all its bytes asks that site for a
*claim*. The deciding site checks the condition against the directory, saves the claim, and grants no other
for the name until it has recorded what came of this one. The writer normally reports that. If it does not,
the deciding site asks it, and the writer answers only once it has finished or forgotten any half-done write.

A claim never runs out by time, since its writer may only be slow. While the deciding site, or the holder of a
claim, is out of reach, conditional changes to the name therefore fail with "try again".
"""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable

from controller.agent.directory.changes import NameChange
from controller.agent.directory.messages import ClaimVerdict, Inquiry, NameClaim, Release, Reply, Request
from controller.agent.directory.neighbour import CALL_SECONDS
from controller.agent.directory.replica import Replica
from controller.agent.directory.table import DirectoryTable, HeldClaim
from controller.agent.namespace import Condition, ConditionFailedError, NoSuchObjectError
from controller.agent.ports import PeerError

PATIENCE_SECONDS = 10.0  # for other claims to end
MEETING_SECONDS = 5.0  # sites that start together have met by then, so until then a writer waits
FIRST_PAUSE_SECONDS = 0.005
MAX_PAUSE_SECONDS = 0.2
DECIDE_SECONDS = 4 * CALL_SECONDS  # the deciding site may have to ask others


def deciding_site(name: str, sites: list[str]) -> str:
    """Adding or removing a site changes the choice only for that site's share of the names."""
    return max(sites, key=lambda site: hashlib.sha256(f"{site}\n{name}".encode()).digest())


def judge(latest: NameChange | None, condition: Condition) -> ClaimVerdict:
    if latest is None or latest.deleted:
        return "granted" if condition.etag is None else "missing"
    # `/objects/KEY` shows the checksum as its ETag.
    matches = condition.etag in (None, "*", latest.version().etag, latest.checksum)
    return "granted" if matches and not condition.absent else "failed"


def check_granted(verdict: ClaimVerdict | None) -> None:
    if verdict == "missing":
        raise NoSuchObjectError
    if verdict == "failed":
        raise ConditionFailedError
    if verdict != "granted":
        raise PeerError("other conditional changes to this name are taking too long")


class Claims:
    def __init__(self, replica: Replica, answer_self: Callable[[Request], Awaitable[Reply]]) -> None:
        self._replica = replica
        self._objects = replica.objects
        self._database = replica.database
        self._sites = replica.sites or [replica.objects.site]
        self._answer_self = answer_self
        self._started_at = replica.steady()
        self._running: set[str] = set()  # the tokens of this process's claims
        self._deciding: set[str] = set()  # names

    # As a writer

    @contextlib.asynccontextmanager
    async def holding(self, name: str, condition: Condition) -> AsyncIterator[None]:
        """Raises unless the condition holds. Call without the object's lock, which an inquiry may need."""
        decider = deciding_site(name, self._sites)
        token = self._objects.unique()
        self._running.add(token)
        try:
            await self._obtain(decider, name, token, condition)
            yield
        finally:
            self._running.remove(token)
        # After a failure the outcome may be open, so that is left to an inquiry. So is a lost release.
        with contextlib.suppress(PeerError):
            await self._ask(decider, Release(name, token, self._replica.known(name)))

    async def _obtain(self, decider: str, name: str, token: str, condition: Condition) -> None:
        claim = NameClaim(
            name=name,
            token=token,
            absent=condition.absent,
            etag=condition.etag,
            known=self._replica.known(name),
        )
        deadline = self._replica.steady() + PATIENCE_SECONDS
        pause_seconds = FIRST_PAUSE_SECONDS
        reply = await self._ask(decider, claim, DECIDE_SECONDS)
        while reply.verdict == "busy" and self._replica.steady() < deadline:
            await asyncio.sleep(pause_seconds)
            pause_seconds = min(2 * pause_seconds, MAX_PAUSE_SECONDS)
            reply = await self._ask(decider, claim, DECIDE_SECONDS)
        await self._replica.record(*reply.changes)
        check_granted(reply.verdict)

    async def answer_inquiry(self, inquiry: Inquiry) -> Reply:
        if inquiry.token in self._running or inquiry.name in self._objects.spreading:
            return Reply()
        if (await self._objects.records.get(inquiry.name)).incoming is not None:
            async with self._objects.exclusive(inquiry.name):  # which settles it
                pass
        known = self._replica.known(inquiry.name)
        return Reply(ended=True, changes=[known] if known else [])

    # As the deciding site

    async def decide(self, site: str, claim: NameClaim) -> Reply:
        if claim.name in self._deciding:
            return Reply(verdict="busy")
        self._deciding.add(claim.name)
        try:
            return await self._decide(HeldClaim(claim.name, site, claim.token), claim)
        finally:
            self._deciding.remove(claim.name)

    async def _decide(self, wanted: HeldClaim, claim: NameClaim) -> Reply:
        self._objects.check_room()
        # Behind any save that is still running, as one is when its request was given up.
        held = await self._database.in_directory(lambda table: table.claim(claim.name))
        if held is not None and held != wanted and not await self._try_to_end(held):
            return Reply(verdict="busy")
        await self._replica.record(claim.known)
        latest = await self._replica.latest(claim.name)
        if not self._replica.is_complete:
            if self._replica.steady() < self._started_at + MEETING_SECONDS:
                return Reply(verdict="busy")
            raise PeerError("conditional changes need every agent upgraded, and its objects in the directory")
        # While a site is being added or removed, another site may take itself for the deciding one.
        if any(other.has_other_sites for other in self._replica.neighbours.values()):
            raise PeerError("conditional changes need the same sites in every agent's config")
        verdict = judge(latest, Condition(claim.absent, claim.etag))
        if verdict == "granted":
            await self._database.in_directory(lambda table: table.set_claim(wanted))
        return Reply(verdict=verdict, changes=[latest] if latest else [])

    async def release(self, release: Release) -> None:
        outcome = [release.outcome] if release.outcome else []
        await self._database.in_directory(lambda table: table.end_claim(release.name, release.token, outcome))

    async def end_abandoned(self) -> None:
        """So that a claim which nobody contests is not still there when its site goes away."""
        for held in await self._database.in_directory(DirectoryTable.claims):
            with contextlib.suppress(PeerError):
                await self._try_to_end(held)

    async def _try_to_end(self, held: HeldClaim) -> bool:
        reply = Reply(ended=True)  # a site that has left the config will never say
        if held.site in self._sites:
            reply = await self._ask(held.site, Inquiry(held.name, held.token))
        if reply.ended:
            await self.release(Release(held.name, held.token, next(iter(reply.changes), None)))
        return reply.ended

    async def _ask(self, site: str, request: Request, seconds: float = CALL_SECONDS) -> Reply:
        if site == self._objects.site:
            return await self._answer_self(request)
        other = self._replica.neighbours[site]
        try:
            if other.is_silent and other.is_excused:
                raise PeerError("it is out of reach")
            return await other.ask(request, seconds)
        except PeerError as error:
            raise PeerError(f"a conditional change to this name needs site {site}: {error}") from None
