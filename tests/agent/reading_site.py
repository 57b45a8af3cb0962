"""The real read path and transfers on a real store, among scripted sites whose bytes come when they may."""

import asyncio
import contextlib
import itertools
import secrets
import time
from collections import Counter
from math import inf

from controller.agent.arrivals import Arrivals
from controller.agent.command_queue import CommandQueue
from controller.agent.commands import Executor
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.namespace import Details
from controller.agent.ports import Download, PeerError
from controller.agent.protocol import Sighting
from controller.agent.reading.finding import Finder
from controller.agent.reading.misses import Misses
from controller.agent.reads import Reads, ToController
from controller.wire import Command
from tests.agent.fakes import EmptyDirectory, sha

CHUNK_BYTES = 1000
PRICES = {"cheap": 1.0, "costly": 2.0}
DETAILS = Details(headers={"content-type": "text/csv", "x-amz-meta-a": "b"})


class ScriptedPeers:
    def __init__(self, content):
        self.others = list(reversed(PRICES))
        self.content = content
        self.etag = f'"{sha(content)}"'
        self.held = dict.fromkeys(PRICES, content)
        self.sent = Counter()
        self.remote_read_bytes = Counter()
        self.stalls_at = inf  # the offset of a chunk that waits for `go_on`
        self.breaks_at = {}  # the offset at which a site fails, and loses its copy
        self.go_on = asyncio.Event()

    async def look(self, site, name, by_records=False):
        seen = Sighting(site, len(self.content), 1.0, self.etag, "text/csv")
        return seen if site in self.held else None, 0.0

    async def read(self, name, seen, start, stop, is_first=True, is_urgent=None):
        for offset in range(start, stop, CHUNK_BYTES):
            await asyncio.sleep(0)
            if offset == self.stalls_at:
                await self.go_on.wait()
            if offset == self.breaks_at.get(seen.site):
                self.held.pop(seen.site, None)
            if seen.site not in self.held:
                raise PeerError("it does not hold that version")
            chunk = self.held[seen.site][offset : min(offset + CHUNK_BYTES, stop)]
            self.sent[seen.site] += len(chunk)
            yield chunk

    @contextlib.asynccontextmanager
    async def fetch(self, site, name, version, checksum, size_bytes, is_urgent):
        seen = Sighting(site, len(self.content), 1.0, self.etag, None)
        async with contextlib.aclosing(self.read(name, seen, 0, seen.size)) as chunks:
            self.is_urgent = is_urgent
            yield Download(chunks, "text/csv", DETAILS, size=seen.size)

    async def details(self, site, name, version, checksum):
        return DETAILS

    def count_received(self, site, size_bytes, for_copy):
        pass


class IncompleteDirectory(EmptyDirectory):
    is_complete = False

    async def latest(self, name):
        return None


class ReadingSite:
    def __init__(self, state, content, copying, keep_seconds):
        self.store = state.store
        self.peers = ScriptedPeers(content)
        self.events = []
        self.arrivals = Arrivals()
        self._seqs = itertools.count(1)
        objects = LocalObjects(
            "here", state.store, state.database, time.time, lambda: secrets.token_hex(16), state.reserve
        )
        metrics = Metrics(PRICES)
        executor = Executor(objects, self.peers, 30.0, self.arrivals)
        self.queue = CommandQueue(executor, PRICES, 1, metrics, self.arrivals)
        finder = Finder(objects, IncompleteDirectory(), self.peers, PRICES)
        misses = Misses(objects, self.arrivals, copying, keep_seconds)
        to_controller = ToController(self._publish, self.queue.report_missing)
        self.reads = Reads(objects, self.peers, finder, self.arrivals, misses, to_controller, metrics)

    def _publish(self, event):
        self.events.append(event)
        return True

    async def open(self, span=None):
        """The chunks of a read whose first bytes have come."""
        return (await self.reads.open("x", lambda version: span or range(version.size))).chunks

    async def read(self, span=None):
        return await drained(await self.open(span))

    def order(self, source="cheap", reason="miss"):
        content = self.peers.content
        command = Command(
            command="transfer",
            object="x",
            version="v1",
            seq=next(self._seqs),
            size=len(content),
            reason=reason,
            written_at=1.0,
            checksum=sha(content),
            source=source,
            create=True,
        )
        self.queue.submit(command, 0)

    async def outcome(self):
        return (await self.queue.acks.get())[1].outcome

    async def stored(self):
        entry = await self.store.stat("x")
        return entry and await drained(self.store.read("x", entry, 0, entry.size))

    async def has_no_drafts(self):
        return not any(self.store.new_draft().parent.iterdir())


async def drained(chunks):
    async with contextlib.aclosing(chunks):
        return b"".join([chunk async for chunk in chunks])
