"""This site's directory, kept in step with the others'.

Every site pulls from every other all that has changed there, also what that site only heard from a third. So
a change spreads even if its own site dies, and a site that has lost its directory gets it back from any peer.
`neighbour.py` says why a read misses no acknowledged change.
"""

import asyncio
from collections.abc import Callable
from typing import TypeVar

from msgspec.structs import replace

from controller.agent.directory.changes import NameChange, merge
from controller.agent.directory.messages import Pull, Reply
from controller.agent.directory.neighbour import FILLED, Neighbour
from controller.agent.directory.ports import DirectoryDatabase
from controller.agent.directory.table import DirectoryTable
from controller.agent.directory.trust import Trust
from controller.agent.local_objects import LocalObjects
from controller.agent.ports import PeerError, TimeSource

T = TypeVar("T")
LISTING_PATIENCE_SECONDS = 10.0
POLL_SECONDS = 0.05
MAX_LOOKED_UP = 10_000
MAX_PULL_BYTES = 2**22
JOINED = "joined"  # a note: since when the records of before the directory have been in it
_ID = "id"


class Replica:
    def __init__(
        self, objects: LocalObjects, database: DirectoryDatabase, trust: Trust, steady: TimeSource
    ) -> None:
        self.objects = objects
        self.database = database
        self.steady = steady
        self.sites = trust.sites
        self.neighbours = {
            site: Neighbour(site, trust, database, objects.space, steady)
            for site in self.sites
            if site != objects.site
        }
        self.has_joined = database.glance(lambda table: table.note(JOINED)) is not None
        self._is_filled = False
        # What was asked for ahead of a backlog. It stays in memory, since the disk may be full.
        self._looked_up: dict[tuple[str, bool], NameChange] = {}
        database.on_news = self.spread_news

    @property
    def is_complete(self) -> bool:
        """Whether every object that some agent has on record is in the directory."""
        others = self.neighbours.values()
        return self.has_joined and self.is_filled and all(other.has_listed_all for other in others)

    @property
    def is_filled(self) -> bool:
        """Whether this directory has had another site's. Until then, its being empty means nothing."""
        if not self._is_filled:
            has_heard_all = all(other.has_given_all for other in self.neighbours.values())
            self._is_filled = (
                has_heard_all or self.database.glance(lambda table: table.note(FILLED)) is not None
            )
        return self._is_filled

    @property
    def _is_refilling(self) -> bool:
        return self.objects.records.were_lost and not self.is_filled

    # Reading

    def known(self, name: str, bucket: bool = False) -> NameChange | None:
        recorded = self._recorded(name, bucket)
        heard = self._looked_up.get((name, bucket))
        if heard is None:
            return recorded
        return heard if recorded is None else merge(recorded, heard)

    def _recorded(self, name: str, bucket: bool) -> NameChange | None:
        return self.database.glance(lambda table: table.get(name, bucket))

    async def latest(self, name: str, bucket: bool = False) -> NameChange | None:
        """It is no older than any change that a site within reach had acknowledged before the call."""
        if ahead := await self._catch_up(self.steady()):
            for answer in await asyncio.gather(*(other.look_up(name, bucket) for other in ahead)):
                for change in answer:
                    self._keep_in_mind(change)
        elif self._looked_up and not any(other.is_out_of_step() for other in self.neighbours.values()):
            self._looked_up.clear()
        if self._is_refilling and all(other.is_excused for other in ahead):
            self._check_filled()
        return self.known(name, bucket)

    def _keep_in_mind(self, change: NameChange) -> None:
        key = (change.name, change.bucket)
        earlier = self._looked_up.pop(key, None)
        if len(self._looked_up) >= MAX_LOOKED_UP:
            del self._looked_up[next(iter(self._looked_up))]
        self._looked_up[key] = change if earlier is None else merge(earlier, change)

    async def read_all(self, work: Callable[[DirectoryTable], T]) -> T:
        """Run a listing, once nothing is known to be missing from it."""
        await self.until_whole()
        return await self.database.in_directory(work)

    async def until_whole(self) -> None:
        began = self.steady()
        while await self._catch_up(began) or self._is_any_joining():
            if self.steady() > began + LISTING_PATIENCE_SECONDS:
                raise PeerError("this site's directory is still catching up")
            await asyncio.sleep(POLL_SECONDS)
        self._check_filled()

    def _is_any_joining(self) -> bool:
        return not self.has_joined or any(other.is_joining for other in self.neighbours.values())

    async def _catch_up(self, time: float) -> list[Neighbour]:
        """Returns the sites that are too far ahead to wait for."""
        uncovered = [other for other in self.neighbours.values() if not other.covers(time)]
        if not uncovered:
            return []
        await asyncio.gather(*(other.catch_up(time) for other in uncovered))
        return [other for other in uncovered if not other.covers(time)]

    def _check_filled(self) -> None:
        if self.is_filled or any(other.is_released for other in self.neighbours.values()):
            return
        state = "has lost its records" if self.objects.records.were_lost else "is new"
        raise PeerError(f"this site {state}, and has yet to get the directory from another")

    # Changing

    async def record(self, *changes: NameChange | None) -> None:
        """Keep changes that are not from this site's records."""
        news = [change for change in changes if change is not None and self._is_news(change)]
        if news:
            await self.database.in_directory(lambda table: table.add(news))

    def _is_news(self, change: NameChange) -> bool:
        known = self._recorded(change.name, change.bucket)
        return known is None or merge(known, change) != known

    async def announce(self, name: str, bucket: bool = False) -> None:
        """On return, no site within reach will answer with anything older than this site's word on `name`."""
        if (change := self.known(name, bucket)) is not None:
            await asyncio.gather(*(other.tell(change) for other in self.neighbours.values()))

    def spread_news(self) -> None:
        for other in self.neighbours.values():
            other.note_news()

    async def answer_pull(self, site: str, pull: Pull) -> Reply:
        other = self.neighbours.get(site)
        if other is not None:
            other.hear_pull(pull)
        own_id = await self._own_id()
        joining = not self.has_joined
        position = self.database.glance(DirectoryTable.position)
        after = pull.after if pull.directory == own_id and 0 <= pull.after <= position else 0
        if other is not None:
            other.has_read_to = after
        reply = Reply(directory=own_id, position=position, joining=joining, refilling=self._is_refilling)
        if after == position:
            return reply
        max_bytes = min(pull.max_bytes, MAX_PULL_BYTES)
        batch = await self.database.in_directory(lambda table: table.since(after, max_bytes))
        return replace(reply, changes=batch.changes, position=batch.position, more=batch.more)

    async def _own_id(self) -> str:
        """A new database has a new one, so that no peer goes on from its place in the former."""

        def make(table: DirectoryTable) -> str:
            own_id = table.note(_ID) or self.objects.unique()
            table.set_note(_ID, own_id)
            return own_id

        if (own_id := self.database.glance(lambda table: table.note(_ID))) is not None:
            return own_id
        return await self.database.in_directory(make)
