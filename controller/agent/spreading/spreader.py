"""Gets a client's write to `min_copies` sites before it is acknowledged.

A write hides every older copy as soon as one site stores it. If that site were then lost, the object would be
unreadable, though its last acknowledged version was safe. So no site stores a write until two have its bytes:

1. The site that takes the write puts it in its spool, where nobody sees it.
2. It asks other sites whether they are ready. With too few the client gets an error, and nothing has changed.
3. It stamps the write, and makes the spool durable. The write is now *begun*.
4. It sends the write to those sites. Each stores it, and tells the controller.
5. Once one of them has, it stores the write itself, or at one more site if it cannot, and clears the spool.

A site whose answer is lost may have stored the write. So a write that is begun is never given up: after a
failure or a crash, steps 4 and 5 are tried again until they succeed or a later change has made them needless.
A client that got an error may thus find its write stored after all, as with any timeout.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterable, AsyncIterator, Callable, Collection, Container
from math import ceil
from typing import NamedTuple

from controller.agent.directory.directory import Directory
from controller.agent.local_objects import LocalObjects
from controller.agent.namespace import Details
from controller.agent.ports import PeerError
from controller.agent.records import Copy
from controller.agent.spreading.delivery import Delivery
from controller.agent.spreading.keeper import Keeper
from controller.agent.spreading.ports import StampedWrite, WriteOrder, WritePeers, WriteSpool
from controller.agent.stores.base import ChangedError, StoreError
from policies.events import Event
from policies.prices import Prices
from policies.rules import find_rule

log = logging.getLogger(__name__)

MAX_UNFINISHED = 10_000
READY_SECONDS = 3.0
RETRY_SECONDS = 2.0


class Takers(NamedTuple):
    """The sites that are ready for a write, and why others are not."""

    sites: list[str]
    latest_at: float  # the write must be stamped after this
    refusals: list[str]


class Spreader:
    def __init__(
        self,
        objects: LocalObjects,
        directory: Directory,
        peers: WritePeers,
        spool: WriteSpool,
        prices: Prices,
    ) -> None:
        self._objects = objects
        self._directory = directory
        self._peers = peers
        self._spool = spool
        self._prices = prices
        self.keeper = Keeper(objects, directory)
        self._cut_short: dict[str, Delivery] = {}  # by tag
        self._uncleared: set[str] = set()  # the tags of writes that have ended, and are still in the spool

    def others_needed(self, name: str) -> int:
        """How many sites besides this one must hold a write of `name`."""
        rule = find_rule(self._objects.rules, name)
        return 0 if rule is None else rule.min_copies - rule.count([self._objects.site])

    def candidates(self, name: str) -> list[str]:
        """The other sites that count, in the order in which the controller would choose them."""
        rule = find_rule(self._objects.rules, name)
        sites = [] if rule is None else rule.standbys(self._prices, [self._objects.site])
        neighbours = self._directory.replica.neighbours
        silent = [site for site, neighbour in neighbours.items() if neighbour.is_silent]
        return sorted(sites, key=lambda site: (site in silent, site in self._objects.drained))

    def own_time(self, earliest: float) -> float:
        """The first microsecond from `earliest` on that no other site would choose.

        Two writes with one time could each be refused by the site that has stored the other.
        """
        sites = sorted(self._prices.sites)
        microseconds = ceil(earliest * 1e6 / len(sites)) * len(sites) + sites.index(self._objects.site)
        return microseconds / 1e6

    # A client's write

    @contextlib.asynccontextmanager
    async def spooling(self, chunks: AsyncIterable[bytes]) -> AsyncIterator[str]:
        """Step 1. Gives the write's tag."""
        self._objects.check_room()
        if len(self._cut_short) + len(self._uncleared) >= MAX_UNFINISHED:
            raise PeerError(f"{MAX_UNFINISHED} earlier writes are still waiting for other sites")
        tag = self._objects.unique()
        await self._spool.add(tag, chunks)
        try:
            yield tag
        finally:
            if tag not in self._cut_short:
                await self._clear(tag)

    async def enough_takers(self, name: str) -> Takers:
        """Step 2."""
        needed = self.others_needed(name)
        takers = await self._find_takers(name, needed)
        if len(takers.sites) < needed:
            raise _too_few(takers.refusals)
        return takers

    async def spread(self, write: StampedWrite, takers: Collection[str]) -> None:
        """Steps 3 to 5. It notes the write's time before it first waits."""
        delivery = Delivery(write)
        self._note_begun(write.name, write.copy.written_at)
        try:
            await self._spool.begin(write)
            try:
                await self._finish(delivery, takers)
            except BaseException:
                self._cut_short[write.tag] = delivery
                raise
        finally:
            if write.tag not in self._cut_short:
                self._note_ended(write.name, write.copy.written_at)
        if delivery.was("superseded"):
            return
        if delivery.was("outdone"):
            raise ChangedError("another change to the object came in between")
        if self._missing(delivery) > 0:
            raise _too_few(delivery.refusals())

    async def pass_on(
        self, order: WriteOrder, chunks: AsyncIterable[bytes], details: Callable[[], Details]
    ) -> Copy:
        """Stream a write that may not rest here to a site that takes it as its own."""
        takers = await self._find_takers(order.name, 1)
        if not takers.sites:
            raise PeerError(f"no site that may hold the object can take it: {'; '.join(takers.refusals)}")
        return await self._peers.pass_on(takers.sites[0], order, chunks, details)

    async def spread_delete(self, delete: Event) -> None:
        """Other sites record it first, so the controller hears even if this one is lost. It needs none."""
        name = delete.object
        missing = self.others_needed(name)
        self._note_begun(name, delete.time)
        try:
            for site in self.candidates(name):
                if missing > 0:
                    with contextlib.suppress(PeerError, TimeoutError):
                        async with asyncio.timeout(READY_SECONDS):
                            await self._peers.keep_delete(site, delete)
                        missing -= 1
            await self.keeper.keep_delete(delete)
        finally:
            self._note_ended(name, delete.time)

    # Writes that were cut short

    async def load(self) -> None:
        for write in await self._spool.load():
            self._note_begun(write.name, write.copy.written_at)
            self._cut_short[write.tag] = Delivery(write)

    async def keep_finishing(self, check_serving: Callable[[], None]) -> None:
        """Runs until it is cancelled. `check_serving` raises a `StoreError` while nothing may be stored."""
        while True:
            for tag, delivery in list(self._cut_short.items()):
                write = delivery.write
                try:
                    check_serving()
                    await self._finish(delivery, ())
                except (PeerError, StoreError) as error:
                    if not delivery.was_logged:
                        fields = {"object": write.name, "cause": str(error)}
                        log.warning("cannot finish a write yet", extra=fields)
                    delivery.was_logged = True
                else:
                    del self._cut_short[tag]
                    self._note_ended(write.name, write.copy.written_at)
                    self._uncleared.add(tag)
            for tag in sorted(self._uncleared):
                await self._clear(tag)
            await asyncio.sleep(RETRY_SECONDS)

    # The steps

    async def _finish(self, delivery: Delivery, takers: Collection[str]) -> None:
        """Steps 4 and 5. Raises if the spool is still needed."""
        write = delivery.write
        here = self._objects.site
        if (superseded := self.keeper.superseded(write)) is not None:
            delivery.answers[here] = superseded
            return
        needed = self.others_needed(write.name)
        await self._send_to_others(delivery, takers, needed)
        await self._directory.replica.record(*(answer.later for answer in delivery.answers.values()))
        if delivery.was("superseded"):
            return
        # A site that did not live to answer may have shown the write, which then hides every older copy.
        is_shown = delivery.was("held") or await self.keeper.has_heard_of(write)
        if needed and not is_shown:
            if delivery.was("outdone"):
                return
            raise _too_few(delivery.refusals())
        if self._objects.may_hold(write.name) and not delivery.is_resting(here):
            await self._send(delivery, here)
        if here not in delivery.answers:
            await self._send_to_others(delivery, (), needed + 1)  # one more, in this site's place
            if self._missing(delivery) > 0 or not delivery.answers:
                raise _too_few(delivery.refusals())

    def _missing(self, delivery: Delivery) -> int:
        """How many more sites that count must hold the write."""
        rule = find_rule(self._objects.rules, delivery.write.name)
        return 0 if rule is None else rule.min_copies - rule.count(delivery.holders())

    async def _send_to_others(self, delivery: Delivery, takers: Collection[str], count: int) -> None:
        """To `takers` first, and then to further sites, until `count` have answered or none is left."""
        tried = {site for site in self._prices.sites if site in delivery.answers or delivery.is_resting(site)}
        while True:
            tried.update(takers)
            await asyncio.gather(*(self._send(delivery, site) for site in takers))
            more = await self._find_takers(delivery.write.name, count - len(delivery.answers), tried)
            delivery.unready = more.refusals
            takers = more.sites
            if not takers:
                return

    async def _send(self, delivery: Delivery, site: str) -> None:
        write = delivery.write
        try:
            async with contextlib.aclosing(self._spool.read(write.tag)) as chunks:
                if site == self._objects.site:
                    delivery.answers[site] = await self.keeper.keep(write, chunks)
                else:
                    delivery.answers[site] = await self._peers.keep(site, write, chunks)
        except (PeerError, StoreError, ChangedError) as error:
            delivery.note_failure(site, str(error))

    async def _find_takers(self, name: str, count: int, leave_out: Container[str] = ()) -> Takers:
        sites: list[str] = []
        times = [0.0]
        refusals = []
        for site in self.candidates(name):
            if len(sites) < count and site not in leave_out:
                try:
                    async with asyncio.timeout(READY_SECONDS):
                        times.append(await self._peers.ready(site, name))
                    sites.append(site)
                except (PeerError, TimeoutError) as error:
                    refusals.append(f"{site}: {str(error) or 'it did not answer in time'}")
        return Takers(sites, max(times), refusals)

    async def _clear(self, tag: str) -> None:
        self._uncleared.add(tag)
        with contextlib.suppress(StoreError):
            await self._spool.remove(tag)
            self._uncleared.discard(tag)

    def _note_begun(self, name: str, time: float) -> None:
        """Meanwhile, other changes here are stamped after it, and its claim does not end."""
        self._objects.spreading.setdefault(name, []).append(time)

    def _note_ended(self, name: str, time: float) -> None:
        times = self._objects.spreading[name]
        times.remove(time)
        if not times:
            del self._objects.spreading[name]


def _too_few(refusals: list[str]) -> PeerError:
    return PeerError(f"too few sites can store the write for min_copies: {'; '.join(refusals)}")
