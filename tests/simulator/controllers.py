"""A shell around the real core. Computing a step, committing it and sending are separate moments."""

import asyncio
from math import inf

from controller.catalog.catalog import FencedError
from controller.core.core import Core
from controller.core.ports import Message
from controller.errors import UsageError
from tests.simulator.catalog_checks import Step
from tests.simulator.timeline import ViolationError

SESSION_SECONDS = 3.0
MAX_BUSY_STEPS = 500


class Controller:
    def __init__(self, world, name):
        self._world, self._time, self.name = world, world.time, name
        self.skew_seconds = 0.0
        self.assigned = ()  # as it last heard from the group
        self.owned, self.acks, self.statuses = (), [], []
        self.member = False
        self.refusal = None
        self.core = None  # the latest
        self.at_moment = lambda moment, changes: None  # lets a scenario strike between two moments
        self._task = self._alarm = None
        self._stalled_until, self._has_input = -inf, False

    @property
    def running(self):
        return self._task is not None

    def wall(self):
        return self._time.now() + self.skew_seconds

    def start(self):
        if not self.running and not self._world.halted:
            self._time.note(self.name, "starts")
            self.settings, self.refusal = self._world.settings, None
            self._task = self._time.spawn(self._run())
            self._join()

    def stop(self):
        if self.running:
            self._time.note(self.name, "stops")
            self._task.cancel()
            self._task, self.assigned, self.owned, self._stalled_until = None, (), (), -inf
            self._time.later(SESSION_SECONDS, self._expire_session)

    def crash(self, seconds):
        self.stop()
        self._time.later(seconds, self.start)

    def stall(self, seconds):
        """Freeze at the next moment. The group gives the partitions away if that lasts."""
        self._time.note(self.name, f"stalls for {seconds:.1f} s")
        self._stalled_until = self._time.now() + seconds
        self._time.later(SESSION_SECONDS, self._expire_session)
        self._time.later(seconds + 0.5, self._join)

    def _alive(self):
        return self.running and self._time.now() >= self._stalled_until

    def _join(self):
        if self._alive() and not (self.member and self.assigned):
            self.member = True
            self._world.rebalance()

    def _expire_session(self):
        if self.member and not self._alive():
            self.member = False
            self._world.rebalance()

    def assign(self, partitions):
        if self.running:
            self.assigned = partitions
            self.wake()

    def wake(self):
        self._has_input = True
        if self._alarm is not None and not self._alarm.done():
            self._alarm.set_result(None)

    async def _idle(self):
        if not self._has_input:
            self._alarm = self._time.loop.create_future()
            tick = self._time.later(self._world.tick_seconds, self.wake)
            await self._alarm
            tick.cancel()
        await asyncio.sleep(self._time.random.uniform(0.001, self._world.linger_seconds))
        self._has_input = False

    async def _moment(self, moment, changes=None):
        time = self._time
        self.at_moment(moment, changes)
        if time.strikes("controller_crash"):
            time.note(self.name, "crashes", moment)
            self.crash(time.random.uniform(0, 6))
        elif time.strikes("controller_stall"):
            self.stall(time.random.choice([0.1, 1, 5, 12]))
        if not self._alive():
            await asyncio.sleep(max(0, self._stalled_until - time.now()))

    async def _run(self):
        while True:
            await self._idle()
            await self._moment("before a claim")
            try:
                if self.assigned:
                    await self._own(self.assigned)
            except FencedError:
                self._time.happened("fenced", self.name)
                self._has_input = False
            except UsageError as error:
                self._time.happened("config_refused", self.name, error)
                self.refusal = error
                self.stop()
                self._world.on_refusal(self)
            self.owned = ()

    async def _own(self, partitions):
        """Returns when the assignment changes or a commit fails."""
        world = self._world
        epochs, rows = world.catalog.claim(partitions, self.name)
        claim = world.checks.claimed(partitions)
        self._time.happened("claim", self.name, list(partitions))
        self.owned, self.acks, self.statuses = partitions, [], []
        await self._moment("after a claim")
        core = self._unless_fenced(epochs, Core, self.settings, world.catalog, rows, self.wall())
        self.core = core
        for number, partition in core.partitions.items():
            if partition.progress.offset is None:
                core.start_at(number, 0)
        asked_at, busy_steps = {}, 0
        while self.assigned == partitions:
            unread = self._poll(core, asked_at)
            await self._moment("before a step")
            for site, status in self.statuses:
                core.hear(site, status)
            acks = self._own_acks(core)
            self.acks, self.statuses = [], []
            changes = self._unless_fenced(epochs, core.step, self.wall(), acks)
            step = Step(self.name, claim, self.settings, self._time.now(), dict(asked_at), acks, changes)
            self._time.counts["step"] += 1
            if not await self._commit(epochs, step):
                self._has_input = True
                return
            for (site, partition), commands in changes.commands.items():
                await self._moment("before a send", changes)
                world.broker.send_commands(
                    self.name, site, changes.command_message(site, partition, commands)
                )
            for site, greeting in changes.greetings:
                world.broker.send_commands(self.name, site, changes.greeting_message(greeting, partitions[0]))
            busy_steps = busy_steps + 1 if changes.busy else 0
            if busy_steps > MAX_BUSY_STEPS:
                raise ViolationError("progress", f"{self.name} is busy for ever")
            if changes.busy:
                await asyncio.sleep(0.005)
            else:
                self._has_input |= unread
                await self._idle()
        self._has_input = True

    def _own_acks(self, core):
        acks = []
        for site, message in self.acks:
            if own := core.own_acks(site, message, self.wall()):
                self._world.safety.accepted_acks(site, message.store)
                acks += own
        return acks

    def _unless_fenced(self, epochs, compute, *arguments):
        """A former owner reads what its successor wrote, and may trip over that before it commits."""
        try:
            return compute(*arguments)
        except Exception:
            self._time.counts["step_raised"] += 1
            self._world.catalog.check_fence(epochs)
            raise

    def _poll(self, core, asked_at):
        """Returns whether records are left."""
        time, topic, unread = self._time, self._world.topic, False
        if topic.away:
            return False
        for number, feed in core.feeds.items():
            log, start = topic.logs[number], feed.position
            core.probe(number, len(log), self.wall())
            asked_at[number] = time.now()
            if start < len(log):
                end = time.random.randrange(start, len(log)) if time.strikes("short_fetch") else len(log)
                records = [Message(at, log[at].body) for at in range(start, end) if log[at].body is not None]
                if end > start:
                    core.feed(number, records, end, self.wall())
                unread |= end < len(log)
        return unread

    async def _commit(self, epochs, step):
        """Returns whether the commit is known to have succeeded."""
        time, changes = self._time, step.changes
        if changes.needs_commit:
            await self._moment("before a commit", changes)
            if time.strikes("commit_failed"):
                time.note(self.name, "cannot commit")
                return False
            self._world.catalog.commit(epochs, changes)
        self._world.checks.stepped(step)
        if changes.needs_commit and time.strikes("commit_reply_lost"):
            time.note(self.name, "loses the reply to a commit")
            return False
        return True
