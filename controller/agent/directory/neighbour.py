"""This site's dealings with one other site's directory.

A site pulls the other's changes, and a pull that reaches the end is a *lease*: for `LEASE_SECONDS` the other
site will acknowledge no change without either telling this one or waiting for the lease to run out. While the
lease holds, reads need not ask. Once it has lapsed, as after a restart or a stall, a read first waits for a
pull. So a read misses no acknowledged change, unless two pulls in a row have failed. The other site is then
*excused*, and reads go on without it while the pulls are tried again.

Leases are timed by each machine's steady clock, so the clocks need not agree.
"""

import asyncio
import contextlib
import logging
from math import inf
from typing import NamedTuple

import msgspec

from controller.agent.directory.changes import NameChange
from controller.agent.directory.messages import Lookup, Pull, Reply, Request, Tell
from controller.agent.directory.ports import DirectoryDatabase, NoDirectoryError
from controller.agent.directory.table import UPGRADED, DirectoryTable
from controller.agent.directory.trust import Trust
from controller.agent.ports import PeerError, Space, TimeSource
from controller.agent.stores.base import StoreError

log = logging.getLogger(__name__)
LEASE_SECONDS = 2.0
CALL_SECONDS = 2.0
TRIES = 2  # the first failure may be this process's own stall, or a connection that had gone stale
RENEW_SECONDS = 1.0  # between pulls while there are clients, and between tries
IDLE_SECONDS = 10.0  # between pulls otherwise
CLIENTS_SECONDS = 300.0  # for how long after a request there are clients
NEWS_SECONDS = 0.1  # for changes to gather before they are pulled
EXCUSE_SECONDS = RENEW_SECONDS + 2 * CALL_SECONDS  # outlasts the next try
PULL_BYTES = 2**16
BACKLOG_BYTES = 2**19
BACKLOG_SECONDS = 15.0
FILLED = "filled"  # a note: this directory has had all of some other site's


class Cursor(NamedTuple):
    """How far this site has read the other's directory."""

    directory: str = ""
    position: int = 0
    store: str = ""


class Neighbour:
    def __init__(
        self, site: str, trust: Trust, database: DirectoryDatabase, space: Space, steady: TimeSource
    ) -> None:
        self.site = site
        self._trust = trust
        self._database = database
        self._space = space
        self._steady = steady
        saved = database.glance(lambda table: table.note(f"cursor {site}"))
        self.cursor = msgspec.json.decode(saved, type=Cursor) if saved else Cursor()
        # A site that was here before the directory assumes the same of any other that it has not met.
        listed = database.glance(lambda table: table.note(f"listed {site}"))
        is_upgraded = database.glance(lambda table: table.note(UPGRADED)) is not None
        self.has_listed_all = not is_upgraded if listed is None else listed == "1"  # of what it holds
        self._saved_listed = listed

        self.has_given_all = False  # a pull has reached the end of its directory
        self.is_released = False  # its agent has no directory
        self.is_joining = False
        self.has_other_sites = False  # in its config, when it last answered
        self.is_silent = False  # it let the latest call time out
        self.has_read_to = 0  # in this site's directory, as far as its pulls have shown
        self._behind = False
        self._failures = 0  # pulls in a row
        self._has_met = False
        self._lease_until = -inf
        self._excused_until = -inf
        self._granted_until = steady() + LEASE_SECONDS  # an earlier process may have granted one
        self._used_at = -inf
        self._pull_at = -inf
        self._pulling = asyncio.Lock()
        self._hurry = asyncio.Event()

    @property
    def is_excused(self) -> bool:
        return self._steady() < self._excused_until

    @property
    def is_behind(self) -> bool:
        """Whether this site has a backlog of the other's changes, or no room for them."""
        return self._behind or self._space.full

    def is_out_of_step(self) -> bool:
        return self._failures >= TRIES or self.is_behind

    async def ask(self, request: Request, seconds: float = CALL_SECONDS) -> Reply:
        return (await self._ask(request, seconds))[1]

    async def _ask(self, request: Request, seconds: float) -> tuple[str, Reply]:
        """Also returns the store that answered."""
        try:
            async with asyncio.timeout(seconds):
                sender, reply = await self._trust.ask(self.site, request)
        except TimeoutError:
            self.is_silent = True
            raise PeerError(f"{self.site} did not answer in time") from None
        except NoDirectoryError:
            self.is_released = True
            self.is_silent = False
            await self._note_listed(False)
            raise
        self.is_released = False
        self.is_silent = False
        self.has_other_sites = not self._trust.has_our_sites(sender)
        return sender.store, reply

    async def _note_listed(self, has_listed_all: bool) -> None:
        """It is saved, because the other site may be down when this one next starts."""
        self.has_listed_all = has_listed_all
        note = str(int(has_listed_all))
        if note != self._saved_listed:
            with contextlib.suppress(StoreError):
                await self._database.in_directory(lambda table: table.set_note(f"listed {self.site}", note))
                self._saved_listed = note

    # Before a read

    def covers(self, time: float) -> bool:
        """Whether a read that began at `time` need not ask this site."""
        self._used_at = time
        return time < self._lease_until or time < self._excused_until

    async def catch_up(self, time: float) -> None:
        """Returns once `covers(time)` or `is_behind`."""
        while not self.covers(time) and not self.is_behind:
            async with self._pulling:
                if not self.covers(time) and not self.is_behind:
                    await self._pull()
                    self._pull_within(0.0 if self._behind else RENEW_SECONDS)

    async def look_up(self, name: str, bucket: bool) -> list[NameChange]:
        """For a read that cannot wait for the backlog."""
        for _ in range(TRIES):
            with contextlib.suppress(PeerError):
                return (await self.ask(Lookup(name, bucket))).changes
        self._excused_until = self._steady() + EXCUSE_SECONDS
        return []

    # Before a change is acknowledged

    async def tell(self, change: NameChange) -> None:
        """Call once `change` is in this site's directory, so that any later lease includes it."""
        granted_until = self._granted_until
        if not self.is_silent or self._steady() < granted_until:
            with contextlib.suppress(PeerError):
                await self.ask(Tell(change))
                return
        if not self.is_released:
            await asyncio.sleep(max(0.0, granted_until - self._steady()))

    def hear_pull(self, pull: Pull) -> None:
        """Call before the answer is read from the directory."""
        self._granted_until = self._steady() + LEASE_SECONDS
        if pull.returning:  # it may have taken changes that it could not tell of
            self._excused_until = -inf
            self._failures = 0
            self.is_silent = False
            self._pull_within(0.0)
        elif pull.position != self.cursor.position:
            self.note_news()

    def note_news(self) -> None:
        """One of the two sites has changes that the other lacks. A pull shows either."""
        if not self._failures:
            self._pull_within(NEWS_SECONDS)

    # Pulling

    async def follow(self) -> None:
        while True:
            while (wait_seconds := self._pull_at - self._steady()) > 0:
                self._hurry.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(wait_seconds + 0.001):
                        await self._hurry.wait()
            self._pull_at = inf
            if not self._space.full:  # what little room is left is kept for deleting
                async with self._pulling:
                    await self._pull()
            self._pull_within(self._rest_seconds())

    def _rest_seconds(self) -> float:
        has_clients = self._steady() - self._used_at < CLIENTS_SECONDS
        if self._behind and not self._failures and not self._space.full:
            return 0.0
        is_missed = self._failures > 0 and not self.is_released
        return RENEW_SECONDS if has_clients or is_missed else IDLE_SECONDS

    def _pull_within(self, seconds: float) -> None:
        if self._steady() + seconds < self._pull_at:
            self._pull_at = self._steady() + seconds
            self._hurry.set()

    async def _pull(self) -> None:
        began = self._steady()
        try:
            pull = Pull(
                directory=self.cursor.directory,
                after=self.cursor.position,
                max_bytes=BACKLOG_BYTES if self._behind else PULL_BYTES,
                position=self._database.glance(DirectoryTable.position),
                returning=not self._has_met,
            )
            store, reply = await self._ask(pull, BACKLOG_SECONDS if self._behind else CALL_SECONDS)
            await self._take(reply, Cursor(reply.directory, reply.position, store))
            if reply.joining or not reply.more:
                await self._note_listed(not reply.joining)
        except PeerError as error:
            self._fail(error)
            return
        except StoreError as error:
            log.warning("cannot record another site's changes", extra={"cause": str(error)})
            self._behind = True
            self._failures += 1
            return
        if self._failures >= TRIES:
            log.info("a site's directory is within reach again", extra={"site": self.site})
        self._failures = 0
        self._has_met = True
        self._excused_until = -inf
        self._behind = reply.more
        self.is_joining = reply.joining
        if not reply.more:
            self.has_given_all = True
            self._lease_until = began + LEASE_SECONDS

    async def _take(self, reply: Reply, cursor: Cursor) -> None:
        fills = not reply.more and not reply.refilling
        is_first_fill = fills and not self._database.glance(lambda table: table.note(FILLED))

        def record(table: DirectoryTable) -> None:
            table.add(reply.changes)
            table.set_note(f"cursor {self.site}", msgspec.json.encode(cursor).decode())
            if is_first_fill:
                table.set_note(FILLED, "1")

        if cursor != self.cursor or is_first_fill:
            await self._database.in_directory(record)
            self.cursor = cursor

    def _fail(self, error: PeerError) -> None:
        self._failures += 1
        if self._failures < TRIES:
            return
        if self._failures == TRIES and not self.is_released:
            log.warning("a site's directory is out of reach", extra={"site": self.site, "cause": str(error)})
        self._has_met = False
        self._behind = False
        self.is_joining = False
        self._excused_until = self._steady() + EXCUSE_SECONDS
