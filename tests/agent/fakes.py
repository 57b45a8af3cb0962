"""The real agent logic over memory, for unit tests and the simulator.

Every fake awaits `network.pause(step)` before it acts, and again after it has changed something. Replace
that to delay, to fail (raise `StoreError`, or `PeerError` for a "peer" step), or to crash: cancel the site's
tasks, then `await site.restart()`.
"""

import asyncio
import contextlib
import hashlib
import itertools
import sqlite3
import weakref

import msgspec
from msgspec.structs import replace

from controller.agent.commands import Executor
from controller.agent.directory.directory import Directory
from controller.agent.directory.messages import Question, SignedReply
from controller.agent.directory.table import SCHEMA, DirectoryTable
from controller.agent.local_objects import LocalObjects
from controller.agent.ownership import Ownership
from controller.agent.ports import Download, PeerError
from controller.agent.records import Record, TrashTotal
from controller.agent.spreading.spreader import Spreader
from controller.agent.stores import names
from controller.agent.stores.base import ChangedError, Entry, Peek, Staged, StoreError
from controller.agent.writes import Writes
from policies.prices import Prices
from tests.agent.fake_spreading import FakeWritePeers, MemorySpool


def sha(content):
    return hashlib.sha256(content).hexdigest()


async def stream(*chunks):
    for chunk in chunks:
        yield chunk


def _as_sent(message, kind):
    return msgspec.json.decode(msgspec.json.encode(message), type=kind)


class MemoryStore:
    is_trusted = False

    def __init__(self, site, network):
        self.id = f"store-{site}"
        self.objects = {}  # name -> (bytes, Entry)
        self.aside = {}  # key -> (name, bytes, Entry)
        self.staged = {}
        self.notes = {}
        self.full = self.swapped = False
        self.is_bucket = site == "b"  # so that both ways to install and to remove are tried
        self.clock = network.clock
        self._site, self._network = site, network

    def write(self, name, content, stamp=None, content_type=None):
        """What someone other than the agent does."""
        stamp = stamp or self._network.unique()
        entry = Entry(len(content), stamp, self._network.unique(), self.clock(), content_type)
        self.objects[name] = (content, entry)

    def rot(self, name, content):
        """Other bytes of the same size, with no trace in the fingerprint."""
        self.objects[name] = (content, self.objects[name][1])

    def content(self, name):
        return self.objects.get(name, (None, None))[0]

    def _entry(self, name):
        return self.objects.get(name, (None, None))[1]

    async def _pause(self, step):
        await self._network.pause(f"{self._site} store {step}")

    def check_name(self, name):
        names.check_name(name)

    async def check_identity(self, lately=False):
        await self._pause("identity")
        if self.swapped:
            raise StoreError("the store was swapped")

    async def stat(self, name):
        self.check_name(name)
        await self._pause("stat")
        return self._entry(name)

    async def peek(self, name):
        entry = await self.stat(name)
        return entry and Peek(entry)

    async def inspect(self, name, entry):
        return entry

    def reads_unseen(self, name):
        return False

    def installs_unseen(self, size_bytes):
        return self.is_bucket

    async def attest(self, name, recorded):
        return None

    async def read(self, name, entry, start, stop, promptly=False):
        middle = (start + stop) // 2
        for first, last in [(start, middle), (middle, stop)]:
            await self._pause("read")
            if name not in self.objects or self._entry(name).stamp != entry.stamp:
                raise ChangedError("the bytes changed while they were read")
            yield self.content(name)[first:last]

    async def sync(self, name):
        await self._pause("sync")

    async def stage(self, chunks, content_type, headers=None, draft=None):
        content = b"".join([chunk async for chunk in chunks])
        await self._pause("stage")
        if self.full:
            raise StoreError("No space left on device")
        key = self._network.unique()
        self.staged[key] = content
        return Staged(key, key, content_type)

    def streamer(self, size_bytes):
        return None

    async def install(self, name, staged, *, replace):
        await self._pause("install")
        if name in self.objects and not replace:
            raise ChangedError("other bytes took the name")
        self.write(name, self.staged[staged.key], staged.stamp, staged.content_type)
        await self._pause("installed")

    async def discard(self, staged):
        self.staged.pop(staged.key, None)

    async def remove(self, name, entry):
        await self._pause("remove")
        self._take(name, entry)
        await self._pause("removed")

    def checked_removal(self, name, recorded, checksum):
        async def remove():
            await self._pause("remove")
            entry = self._entry(name)
            if not entry or (entry.fingerprint, sha(self.content(name))) != (recorded.fingerprint, checksum):
                return False
            self._take(name, entry)
            await self._pause("removed")
            return True

        return remove if self.is_bucket else None

    async def set_aside(self, name, entry, key):
        await self._pause("set_aside")
        self.aside[key] = (name, *self._take(name, entry))
        await self._pause("was_set_aside")

    async def aside_entry(self, key):
        await self._pause("aside_entry")
        return self.aside[key][2] if key in self.aside else None

    async def read_aside(self, key, entry):
        await self._pause("read_aside")
        if key not in self.aside:
            raise ChangedError("the bytes that were set aside are gone")
        yield self.aside[key][1]

    async def clear_aside(self, key):
        await self._pause("clear_aside")
        self.aside.pop(key, None)

    async def list_aside(self):
        for key, (name, _, entry) in list(self.aside.items()):
            yield key, name, entry.size

    async def read_note(self, name):
        await self._pause("read_note")
        return self.notes.get(name)

    async def write_note(self, name, content):
        await self._pause("write_note")
        self.notes[name] = content

    async def restore(self, name, key):
        await self._pause("restore")
        if name in self.objects or key not in self.aside:
            raise ChangedError("cannot restore")
        _, content, entry = self.aside.pop(key)
        self.objects[name] = (content, replace(entry, fingerprint=self._network.unique()))
        await self._pause("restored")

    async def list(self, prefix=""):
        for name, (_, entry) in list(self.objects.items()):
            if name.startswith(prefix):
                yield name, entry

    def _take(self, name, entry):
        if self._entry(name) != entry:
            raise ChangedError("the bytes changed just before they were to go")
        return self.objects.pop(name)


class MemoryRecords:
    def __init__(self, site, network):
        self.records, self.events, self.trash = {}, [], {}
        self.were_lost = False
        self.mark = self.saved_mark = 0
        self.on_news = lambda: None
        db = sqlite3.connect(":memory:", check_same_thread=False)
        weakref.finalize(self, db.close)
        db.executescript(SCHEMA)
        self.table = DirectoryTable(db, site, network.clock)
        self._site, self._network = site, network

    async def _pause(self, step):
        await self._network.pause(f"{self._site} records {step}")

    async def get(self, name):
        await self._pause("get")
        return self.records.get(name, Record())

    async def put(self, name, record, events=()):
        await self._pause("put")
        self.records[name] = record
        self.events.extend(events)
        self.saved_mark = self.mark
        if self.table.follow_record(name, record):
            self.on_news()
        await self._pause("saved")

    def glance(self, work):
        return work(self.table)

    async def in_directory(self, work):
        await self._pause("directory")
        result = work(self.table)
        await self._pause("recorded")
        return result

    async def follow_records(self, after, limit):
        await self._pause("follow")
        names = sorted(name for name in self.records if name > after)[:limit]
        for name in names:
            self.table.follow_record(name, self.records[name])
        return names

    async def unsettled(self):
        return [name for name, record in self.records.items() if record.incoming]

    async def outbox(self, limit):
        await self._pause("outbox")
        return self.events[:limit]

    async def outbox_size(self):
        return len(self.events)

    async def published(self, count):
        await self._pause("published")
        del self.events[:count]

    async def all(self):
        for name, record in sorted(self.records.items()):
            yield name, record

    async def is_used(self):
        return any(record.seq >= 0 for record in self.records.values())

    async def some_copies(self, limit):
        copies = ((name, r.copy.version) for name, r in self.records.items() if r.copy and r.copy.version)
        return dict(itertools.islice(copies, limit))

    async def start_with_owner(self, recovered):
        await self._pause("new_owner")
        self.mark = self.saved_mark = 0
        self.were_lost = self.were_lost and not recovered

    async def add_trash(self, item):
        await self._pause("add_trash")
        self.trash.setdefault(item.key, item)

    async def remove_trash(self, key):
        await self._pause("remove_trash")
        self.trash.pop(key, None)

    async def trash_of(self, name):
        return [item for item in self.trash.values() if item.object == name]

    async def trash_due(self, now, limit):
        return [item for item in self.trash.values() if item.keep_until <= now][:limit]

    async def trash_total(self):
        return TrashTotal(len(self.trash), sum(item.size for item in self.trash.values()))


class NoReserve:
    full = False

    def release_some(self):
        return False


class MemoryTopic:
    def __init__(self):
        self.events = []

    async def publish(self, events):
        self.events.extend(events)


class Site:
    """`store`, `records` and `spool` outlive a crash; the rest does not."""

    def __init__(self, name, network):
        self.name, self._network = name, network
        self.store, self.records = MemoryStore(name, network), MemoryRecords(name, network)
        self.spool = MemorySpool(name, network)
        self.clock = network.clock
        self.check_serving = lambda: None  # raises `StoreError` to turn other sites away
        self._boot()

    def _boot(self):
        network = self._network
        self.up = True
        self.holdings = LocalObjects(
            self.name, self.store, self.records, self.clock, network.unique, NoReserve(), network.rules
        )
        self.executor = Executor(self.holdings, network, network.repair_after_seconds)
        self.ownership = Ownership(self.name, self.store, self.records, network.clock)
        self.directory = Directory(
            self.holdings, self.records, self.ownership, network, network.configured, network.clock
        )
        self.spreader = Spreader(
            self.holdings, self.directory, FakeWritePeers(network), self.spool, network.prices
        )
        self.writes = Writes(self.holdings, network, self.directory, self.spreader)

    async def restart(self):
        self.store.staged.clear()
        self.records.mark = self.records.saved_mark
        self._boot()
        await self.spreader.load()
        await self.holdings.recover()


class Network:
    """The sites, their clock, and the `Peers` that joins them."""

    def __init__(self, sites, clock=None, repair_after_seconds=30.0):
        self.now, self.repair_after_seconds = 1000.0, repair_after_seconds
        self.clock = clock or (lambda: self.now)
        self.moved_bytes = 0
        self.configured = ()  # the sites whose directories talk to each other, from each one's next start
        self.rules = ()  # likewise
        self.prices = Prices(dict.fromkeys(sites, 1.0), 1.0)
        self._numbers = itertools.count(1)
        self.sites = {name: Site(name, self) for name in sites}

    def unique(self):
        return f"u{next(self._numbers)}"

    async def pause(self, step):
        await asyncio.sleep(0)

    @contextlib.asynccontextmanager
    async def _call(self, site, step):
        """A call fails if the peer crashed at any time during it."""
        await self.pause(f"{site} peer {step}")
        if site not in self.sites or not self.sites[site].up:
            raise PeerError("it is away")
        holdings = self.sites[site].holdings
        try:
            self.sites[site].check_serving()
            yield holdings
        except (StoreError, ChangedError) as error:
            raise PeerError(str(error)) from None
        if not self.sites[site].up or self.sites[site].holdings is not holdings:
            raise PeerError("it went away")
        await self.pause(f"{site} peer answered")

    @contextlib.asynccontextmanager
    async def fetch(self, site, name, version, checksum, size_bytes, is_urgent):
        async with self._call(site, "fetch") as holdings:
            copy = await holdings.held_copy(name, version, checksum)
            chunks = [chunk async for chunk in holdings.read_copy(name, copy)]
        self.moved_bytes += copy.size
        yield Download(stream(*chunks), copy.content_type, copy.details)

    async def vouch(self, name, witness):
        async with self._call(witness.site, "vouch") as holdings:
            return await holdings.vouch(name, witness.version, witness.checksum)

    async def run_at(self, site, step, name, work):
        """Have a site do `work`, which takes that `Site`, about one object."""
        async with self._call(site, step):
            return await work(self.sites[site])

    async def answer_directory(self, site, question):
        """What the site's route does. A subclass's `ask_directory` runs it in that site's process."""
        async with self._call(site, "directory"):
            reply = await self.sites[site].directory.answer(_as_sent(question, Question))
        return _as_sent(reply, SignedReply)

    async def latest_change(self, name):
        times = [0.0]
        for site in self.sites:
            with contextlib.suppress(PeerError):
                async with self._call(site, "latest") as holdings:
                    times.append(await holdings.latest_change(name))
        return max(times)


class EmptyDirectory:
    """For a look at a site that has heard of no change."""

    def known(self, name):
        return None

    async def checksum_of(self, name, entry, latest):
        return None
