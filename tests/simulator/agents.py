"""A shell around the real agent logic, which starts and serves as `agent/daemon.py` does."""

import asyncio
import contextlib
import contextvars
from typing import NamedTuple

from controller import wire
from controller.agent import upkeep
from controller.agent.clock import SiteClock
from controller.agent.conversation import Conversation
from controller.agent.daemon import GREETING_SECONDS
from controller.agent.namespace import Condition, Details
from controller.agent.ownership import Admission
from controller.agent.ports import PeerError
from controller.agent.records import Record
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.trash import Trash
from tests.agent.fakes import MemoryRecords, MemoryStore, stream
from tests.simulator.timeline import require

# What the running task does: a command, or a client's change.
_job = contextvars.ContextVar("job", default=None)
_EFFECTS = {"installed", "removed", "was_set_aside", "restored"}


class ClientChange(NamedTuple):
    object: str
    op: str  # write, delete or undelete; or a request that changes nothing itself
    began_at: float
    known: float  # the time of the latest change that the site knew of then
    knew_time: bool  # a controller had told it
    condition: Condition | None = None


class Keeping(NamedTuple):
    """A site stores a change that was stamped at `writer`."""

    object: str
    writer: str
    time: float
    is_delete: bool


class Agent:
    """`store` and `records` are the site's own, even while the agent runs on others."""

    def __init__(self, world, site):
        self._world = world
        self._time = world.time
        self.site = site
        self.name = site.name
        self.store = site.store
        self.records = site.records
        self.store.id = f"{world.name}-{self.name}"
        self.store_ids = {self.store.id}  # of every store that has been its own
        self.jobs = {}  # by task
        self.skew_seconds = 0.0  # of the machine's clock
        self.destroyed = False
        self.serving = False
        self._conversation = None
        self._tasks = {}
        self._flushing = False
        self._stamps = {}  # the time that each client's change was given, by the job's id
        self._trashed_at = {}  # by key
        site.up = False
        site.check_serving = self.check_serving
        self.store.clock = self._wall

    @property
    def up(self):
        return self.site.up

    @property
    def ownership(self):
        return self.site.ownership

    @property
    def takes_clients(self):
        # An agent on the wrong store that has reached nobody cannot know it.
        return self.serving and self.on_own_store and not self.ownership.refusal

    @property
    def on_own_store(self):
        return self.site.store is self.store

    def _wall(self):
        return self._time.now() + self.skew_seconds

    # The process

    def start(self):
        if not self._tasks and not self.destroyed:
            self._spawn(self._run())

    def stop(self):
        if self._tasks:
            self._time.note(self.name, "stops")
            for task in self._tasks:
                task.cancel()
            if self._conversation is not None:
                self._world.broker.send_status(self.name, self._last_will)
            self._conversation = None
            self._tasks = {}
            self.jobs = {}
            self.site.up = self.serving = self._flushing = False

    def crash(self, seconds):
        self.stop()
        self._time.later(seconds, self.start)

    def destroy(self):
        """The site is gone for good, with all that it held. A delete that only it knew of never happened."""
        world = self._world
        world.rules.site_lost(self)
        self.stop()
        self.destroyed = True
        for event in self.records.events:
            if event.op == "delete":
                world.users.forget_unless_told(event, self.name)
        for kept in (self.store.objects, self.store.aside, self.records.records, self.records.events):
            kept.clear()
        self.site.spool.begun.clear()

    def spooled(self, name):
        spool = self.site.spool
        return [spool.contents[tag] for tag, write in spool.begun.items() if write.name == name]

    def _spawn(self, coroutine, job=None):
        task = contextvars.Context().run(self._with_job, coroutine, job)
        self._tasks[task] = None
        if job is not None:
            self.jobs[task] = job
        task.add_done_callback(self._ended)
        return task

    def _with_job(self, coroutine, job):
        _job.set(job)
        return self._time.spawn(coroutine)

    def _ended(self, task):
        self._tasks.pop(task, None)
        self.jobs.pop(task, None)

    async def _run(self):
        self._time.note(self.name, "starts")
        await self._load()
        self._session = self._world.sites.unique()
        self._listening = asyncio.Lock()
        self._greeted = asyncio.Event()
        self._conversation = Conversation(self.site.holdings, self.ownership, self.clock)
        self._last_will = self._conversation.bare_status(online=False)
        await self._send_status()
        await self._wait_to_be_told()
        self.serving = True
        if self._world.sites.configured:
            self._spawn(self._keep_directory())
        if self.site.holdings.rules:
            self._spawn(self.site.spreader.keep_finishing(self.check_serving))
        if self._world.settings.trash_seconds:
            self._spawn(upkeep.clear_trash(self.site.holdings, self.clock, self.ownership))
        while True:
            await self._send_status()
            self._spawn(self._flush())
            await asyncio.sleep(wire.STATUS_SECONDS)
            if not self.ownership.confirmed and self.name in self._world.settings.terms.prices.sites:
                self._spawn(self._ask_peers())

    async def _load(self):
        site = self.site
        self.clock = SiteClock(self._wall, self._time.now)
        site.clock = self.clock.now
        with contextlib.suppress(StoreError):
            await site.restart()
        self._watch_keeper(site.spreader.keeper)
        while True:
            with contextlib.suppress(StoreError):
                await self.ownership.load()
                if site.records.were_lost:
                    await Trash(site.holdings).rebuild_index()
                return

    @staticmethod
    def _watch_keeper(keeper):
        keep = keeper.keep
        keep_delete = keeper.keep_delete

        async def doing(job, work):
            before = _job.get()
            _job.set(job)
            try:
                return await work
            finally:
                _job.set(before)

        keeper.keep = lambda write, chunks: doing(
            Keeping(write.name, write.copy.writer, write.copy.written_at, False), keep(write, chunks)
        )
        keeper.keep_delete = lambda event: doing(
            Keeping(event.object, event.site, event.time, True), keep_delete(event)
        )

    async def _keep_directory(self):
        """Tells the checks of each call that fails, since only that excuses a stale answer."""
        checks = self._world.namespace
        trust = self.site.directory._trust
        ask = trust.ask

        async def watched(site, request):
            try:
                return await ask(site, request)
            except (PeerError, asyncio.CancelledError):
                if trust is self.site.directory._trust:
                    checks.call_failed(self.name, site)
                raise

        trust.ask = watched
        checks.started(self.name)
        await self.site.directory.run(True, self._world.settings.terms.tombstone_seconds, self._time.now)

    async def _wait_to_be_told(self):
        await self._ask_peers()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(GREETING_SECONDS):
                await self._greeted.wait()

    async def _ask_peers(self):
        for peer in self._world.agents.values():
            if peer is not self and peer.serving and peer.name not in self._world.sites.unreachable:
                identity = await peer.ownership.identity()
                self.ownership.hear_peer(identity)
                self._check_refuses(identity.stores)

    def _check_refuses(self, known_stores):
        if not self.on_own_store and known_stores.get(self.name) == self.store.id:
            self._time.counts["wrong_store_refused"] += 1
            require(self.ownership.refusal, "wrong store", f"{self.name} was told, and serves from one")

    def check_serving(self):
        if not self.serving:
            raise StoreError("its port is not open yet")
        self.ownership.check_serving()

    # Its disk

    def lose_records(self):
        self.stop()
        self.records = self.site.records = MemoryRecords(self.name, self._world.sites)
        self.records.were_lost = True
        self._world.safety.records_lost(self.name)
        self._world.namespace.records_lost(self.name)

    def mount_other_store(self):
        """An empty folder, with no records either. Returns it."""
        self.stop()
        sites = self._world.sites
        self.site.store = MemoryStore(self.name, sites)
        self.site.store.id = f"other-{sites.unique()}"
        self.site.store.clock = self._wall
        self.site.records = MemoryRecords(self.name, sites)
        return self.site.store

    def mount_own_store(self):
        self.stop()
        self.site.store = self.store
        self.site.records = self.records

    def keep_other_store(self):
        """The old disk is gone for good."""
        self.store = self.site.store
        self.records = self.site.records
        self.store_ids.add(self.store.id)
        self._world.safety.records_lost(self.name)
        self._world.namespace.records_lost(self.name)

    # The brokers

    async def _send_status(self):
        status = await self._conversation.status(self._session)
        status.online = self.serving
        if self.name not in self._world.broker.cut:
            self._world.broker.send_status(self.name, status)

    async def _flush(self):
        if not self._flushing:
            self._flushing = True
            with contextlib.suppress(StoreError):
                await self.site.holdings.recover()
                if self.site.records.events and not self._world.topic.away:
                    await self.site.writes.flush(self)
            self._flushing = False

    async def publish(self, events):
        for event in events:
            self._world.safety.published(event)
            self._world.topic.produce(event)

    def receive(self, message):
        if self._conversation is not None:
            self._spawn(self._listen(message))

    async def _listen(self, message):
        async with self._listening:
            try:
                admission = await self._conversation.receive(message)
            except StoreError:
                return
        if message.greeting is not None:
            if message.greeting.heard is not None:
                self._greeted.set()
            if admission is not Admission.FOREIGN:
                self._check_refuses(message.greeting.stores)
        if admission is Admission.FOREIGN:
            self._time.counts["foreign_command"] += len(message.commands)
        elif admission is Admission.OBEY:
            self._world.safety.obeys(self.name, self.site.store.id, message.catalog)
            for command in message.commands:
                self._world.safety.received(self.name, command)
                self._spawn(self._obey(command, message.partition), command)
        if self._conversation.status_wanted:
            await self._send_status()

    async def _obey(self, command, partition):
        if (ack := await self.site.executor.handle(command)) is not None:
            self._time.note(self.name, "answers", ack)
            self._time.counts[f"ack_{ack.outcome}"] += 1
            self._world.safety.answered(self.name, command, ack)
            self._world.broker.send_acks(self.name, partition, self._conversation.acks([ack]))

    # Clients and operators

    def change(self, name, content):
        """A client's write or, with no content, its delete."""
        if not self.takes_clients:
            return None
        job = self.begin_change(name, "delete" if content is None else "write")
        return self._spawn(self._change(name, content), job)

    def spawn_request(self, coroutine, job=None):
        return self._spawn(coroutine, job)

    def begin_change(self, name, op):
        known = self._world.safety.latest_known(self.name, name)
        return ClientChange(name, op, self._time.now(), known, self.clock.skew_seconds is not None)

    async def _change(self, name, content):
        writes = self.site.writes
        with contextlib.suppress(StoreError, ChangedError, PeerError):
            if content is None:
                await writes.delete(name)
                time = self._stamps.get(id(_job.get()))
            else:
                time = (await writes.write(name, stream(content), Details)).written_at
                self._time.happened("write_acknowledged", self.name, f"<{name}>", content)
                self._world.rules.acknowledged(name, time)
            if time is not None:
                self._world.namespace.acknowledged(self.name, name, time)
        self.jobs.pop(asyncio.current_task(), None)
        await self._flush()

    async def serve(self, work, job=None):
        """Run an operator's request in the agent's process, so that it ends if that does."""

        async def answer():
            try:
                return await work()
            except (StoreError, ChangedError, PeerError) as error:
                return PeerError(str(error))

        if not self.serving:
            raise PeerError("it is away")
        task = self._spawn(answer(), job)
        await asyncio.wait([task])
        if task.cancelled():
            raise PeerError("it went away")
        if isinstance(task.result(), PeerError):
            raise task.result()
        return task.result()

    # The checks

    def observe(self, action):
        """Called at the instant of an effect, before anything else can run."""
        if action in _EFFECTS or action == "saved":
            job = _job.get()
            if isinstance(job, ClientChange):
                self._observe_change(action, job)
            elif isinstance(job, Keeping):
                self._observe_keeping(action, job)
            elif action != "saved":
                self._world.safety.agent_acted(self.name, action, job)
                self._world.store_log.note(self.name, job.object)
                # An agent that has not been told the time can only count from the command's.
                at = job.seq / 1e6 if self.clock.skew_seconds is None else self._time.now()
                for key in self.store.aside:
                    self._trashed_at.setdefault(key, at)
        elif action == "clear_aside" and _job.get() is None:
            for item in self.records.trash.values():
                if item.key in self.store.aside and item.keep_until <= self.site.clock():
                    self._world.safety.trash_cleared(self.name, item.object, self._trashed_at[item.key])

    def _observe_keeping(self, action, job):
        users = self._world.users
        if action == "installed":
            self._time.happened("write_kept", self.name, f"<{job.object}> from {job.writer}")
            self._world.rules.stored(self.name, job.object)
            users.changed(job.object, job.writer, self.store.content(job.object), job.time, "agent")
            self._world.safety.look(self.name, job.object)
        elif job.is_delete and self.records.records[job.object].deleted_at == job.time:
            users.changed(job.object, job.writer, None, job.time, "agent")

    def _observe_change(self, action, job):
        record = self.records.records.get(job.object, Record())
        if action == "installed":
            self._world.rules.stored(self.name, job.object)
            content = self.store.content(job.object)
            time = record.incoming.written_at
        elif (
            job.op == "delete"
            and record.deleted_at
            and not self._was_made_elsewhere(job.object, record.deleted_at)
        ):
            content = None
            time = record.deleted_at
        else:
            return
        if job.condition is not None and time > self._latest_time(job.object):
            self._world.namespace.check_condition(self.name, job.object, job.condition)
        self._stamps[id(job)] = time
        way = "trash" if job.op == "undelete" else "agent"
        if self._world.users.changed(job.object, self.name, content, time, way):
            self._world.safety.stamped(self.name, job, time)

    def _was_made_elsewhere(self, name, time):
        """A site also records the deletes that others share with it."""
        changes = self._world.users.history.get(name, [])
        return any(change.time == time and change.site != self.name for change in changes)

    def _latest_time(self, name):
        """Of the changes made here. A delete's task may first save the record of an earlier one."""
        changes = self._world.users.history.get(name, [])
        return max((change.time for change in changes if change.site == self.name), default=0.0)
