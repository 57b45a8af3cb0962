"""The real agent logic over stores in memory, open to a fault before and after each of its effects."""

import asyncio
import contextlib
import contextvars

from controller import wire
from controller.agent.clock import SiteClock
from controller.agent.conversation import Conversation
from controller.agent.ownership import Admission, Ownership
from controller.agent.ports import PeerError
from controller.agent.stores.base import ChangedError, StoreError
from policies.events import Event
from tests.agent.fakes import Network, stream

# What the running task does: a command, or the event of a client's write or delete.
_job = contextvars.ContextVar("job", default=None)
_EFFECTS = {"installed", "removed", "was_set_aside", "restored"}


class Sites(Network):
    def __init__(self, world, names, repair_after_seconds):
        self._world, self._time = world, world.time
        self.unreachable = set()  # for other agents
        super().__init__(names, world.time.now, repair_after_seconds)

    async def pause(self, step):
        time = self._time
        site, part, action = step.split()
        agent = self._world.agents[site]
        if action in _EFFECTS or action == "saved":
            agent.observe(action, _job.get())
        if part == "peer":
            if site in self.unreachable or time.strikes("peer_error"):
                raise PeerError("no route")
        elif time.strikes("store_error"):
            time.note(site, f"fails at {part} {action}")
            raise StoreError("input/output error")
        if time.strikes("agent_yield"):
            await asyncio.sleep(time.random.uniform(0, 0.1))
        elif time.strikes("agent_stall"):
            time.note(site, f"stalls at {part} {action}")
            await asyncio.sleep(time.random.uniform(0, 12))
        elif agent.up and time.strikes("agent_crash"):
            time.note(site, f"crashes at {part} {action}")
            agent.crash(time.random.uniform(0, 6))
            await asyncio.sleep(0)


class Agent:
    def __init__(self, world, site):
        self._world, self._time, self._site = world, world.time, site
        self.name, self.store, self.records = site.name, site.store, site.records
        self.jobs = {}  # by task
        self.destroyed = site.up = False
        self._conversation = None
        self._tasks, self._session, self._flushing = {}, "", False

    @property
    def up(self):
        return self._site.up

    def start(self):
        if not self._tasks and not self.destroyed:
            self._spawn(self._run())

    def stop(self):
        if self._tasks:
            self._time.note(self.name, "stops")
            for task in self._tasks:
                task.cancel()
            self._conversation = None
            self._tasks, self.jobs, self._site.up, self._flushing = {}, {}, False, False
            self._world.broker.send_status(
                self.name, wire.Status(wire.FORMAT, online=False, store=self.store.id)
            )

    def crash(self, seconds):
        self.stop()
        self._time.later(seconds, self.start)

    def _spawn(self, coroutine, job=None):
        task = contextvars.Context().run(self._with_job, coroutine, job)
        self._tasks[task] = None
        if job is not None:
            self.jobs[task] = job
        task.add_done_callback(self._ended)

    def _with_job(self, coroutine, job):
        _job.set(job)
        return self._time.spawn(coroutine)

    def _ended(self, task):
        self._tasks.pop(task, None)
        self.jobs.pop(task, None)

    async def _run(self):
        self._time.note(self.name, "starts")
        with contextlib.suppress(StoreError):
            await self._site.restart()
        self._session = self._world.sites.unique()
        self.ownership = Ownership(self.name, self.store, self.records, self._time.now)
        while True:
            with contextlib.suppress(StoreError):
                await self.ownership.load()
                break
        clock = SiteClock(self._time.now, self._time.now)
        self._conversation = Conversation(self._site.holdings, self.ownership, clock)
        self._listening = asyncio.Lock()
        while True:
            await self._send_status()
            self._spawn(self._flush())
            await asyncio.sleep(wire.STATUS_SECONDS)

    async def _send_status(self):
        status = await self._conversation.status(self._session)
        if self.name not in self._world.broker.cut:
            self._world.broker.send_status(self.name, status)

    async def _flush(self):
        if not self._flushing:
            self._flushing = True
            with contextlib.suppress(StoreError):
                await self._site.holdings.recover()
                if self.records.events and not self._world.topic.away:
                    await self._site.writes.flush(self)
            self._flushing = False

    async def publish(self, events):
        for event in events:
            self._world.safety.published(event)
            self._world.topic.produce(event)

    def receive(self, message):
        if self.up and self._conversation is not None:
            self._spawn(self._listen(message))

    async def _listen(self, message):
        async with self._listening:
            try:
                admission = await self._conversation.receive(message)
            except StoreError:
                return
        if admission is Admission.OBEY:
            for command in message.commands:
                self._world.safety.received(self.name, command)
                self._spawn(self._obey(command, message.partition), command)
        if self._conversation.status_wanted:
            await self._send_status()

    async def _obey(self, command, partition):
        if (ack := await self._site.executor.handle(command)) is not None:
            self._time.note(self.name, "answers", ack)
            self._time.counts[f"ack_{ack.outcome}"] += 1
            self._world.safety.answered(self.name, ack)
            self._world.broker.send_acks(self.name, partition, self._conversation.acks([ack]))

    def change(self, name, content):
        """A client's write or, with no content, its delete."""
        if self.up:
            job = Event(self._time.now(), name, self.name, 0, "delete" if content is None else "write")
            self._spawn(self._change(name, content), job)

    async def _change(self, name, content):
        writes = self._site.writes
        with contextlib.suppress(StoreError, ChangedError):
            await (writes.delete(name) if content is None else writes.put(name, stream(content)))
        self.jobs.pop(asyncio.current_task(), None)
        await self._flush()

    def observe(self, action, job):
        """Called at the instant of an effect, before anything else can run."""
        users = self._world.users
        if isinstance(job, Event):
            record = self.records.records.get(job.object)
            if job.op == "write" and action == "installed":
                content = self.store.content(job.object)
                users.changed(job.object, self.name, content, record.incoming.written_at, "agent")
            elif job.op == "delete" and action == "saved" and record.deleted_at >= job.time:
                users.changed(job.object, self.name, None, record.deleted_at, "agent")
        elif action != "saved":
            self._world.safety.agent_acted(self.name, action, job)
