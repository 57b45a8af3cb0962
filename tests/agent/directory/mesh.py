"""Three fake sites with running directories, in virtual time, and links between them that can fail."""

import asyncio
import functools
import inspect
import itertools

from controller.agent.directory.ports import NoDirectoryError
from controller.agent.directory.shared import SharedNamespace
from controller.agent.namespace import Details
from controller.agent.ports import PeerError
from controller.wire import Command
from tests.agent.fakes import MemoryRecords, Network, sha, stream
from tests.simulator.timeline import Timeline

TOMBSTONE_SECONDS = 1000.0
LATENCY_SECONDS = 0.02


class Mesh(Network):
    def __init__(self, time):
        super().__init__("abc", time.now)
        self.time = time
        self.a, self.b, self.c = self.sites.values()
        self.configured = list(self.sites)
        self.silent = set()  # pairs of caller and callee
        self.released = set()
        self.questions = []
        self._seqs = itertools.count(1)
        self._tasks = {name: [] for name in self.sites}

    async def start(self, *sites, wants_etags=True):
        for site in sites:
            await site.restart()
            site.namespace = SharedNamespace(None, site.writes, site.directory, lambda: None, True)
        for site in sites:
            running = self.time.spawn(site.directory.run(wants_etags, TOMBSTONE_SECONDS, self.clock))
            self._tasks[site.name].append(running)

    def stop(self, *sites):
        for site in sites:
            site.up = False
            while self._tasks[site.name]:
                self._tasks[site.name].pop().cancel()

    def run_at(self, site, work):
        """As a task that ends if the site stops."""
        task = asyncio.ensure_future(work)
        self._tasks[site.name].append(task)
        task.add_done_callback(_check_ending)
        return task

    def lose_records(self, site):
        self.stop(site)
        site.records = MemoryRecords(site.name, self)
        site.records.were_lost = True

    def cut_off(self, site):
        self.silent |= {pair for pair in itertools.permutations(self.sites, 2) if site.name in pair}

    async def ask_directory(self, site, question):
        self.questions.append((question.sender.site, site, question.request))
        await asyncio.sleep(LATENCY_SECONDS)
        if (question.sender.site, site) in self.silent:
            await asyncio.Event().wait()
        if site in self.released:
            raise NoDirectoryError
        if not self.sites[site].up:
            raise PeerError("connection refused")
        answering = self.run_at(self.sites[site], self.answer_directory(site, question))
        await asyncio.wait([answering])
        if answering.cancelled() or answering.exception():
            raise PeerError("it refused, or went away")
        await asyncio.sleep(LATENCY_SECONDS)
        return answering.result()

    async def command(self, site, action, name, content, **fields):
        """The outcome of what a controller might send."""
        defaults = {"version": sha(content)[:6], "reason": "test", "checksum": sha(content)}
        fields = defaults | {"written_at": self.clock(), "seq": next(self._seqs)} | fields
        command = Command(command=action, object=name, size=len(content), **fields)
        return (await site.executor.handle(command)).outcome


def _check_ending(task):
    """A caller may have given up, so a refusal need not have been read. Any other error fails the test."""
    if not task.cancelled() and not isinstance(task.exception(), PeerError):
        task.result()


async def put(site, name, content, condition=None, **details):
    return await site.namespace.put(name, stream(content), lambda: Details(**details), condition)


async def seen(site, name):
    """The checksum of the latest version, or None."""
    latest = await site.directory.latest(name)
    return None if latest is None or latest.deleted else latest.checksum


async def listed(site):
    return [version.name for version in (await site.namespace.page("", "", "", 10**6)).objects]


def in_mesh(test):
    """Runs an async test in virtual time, with a started `Mesh` as its first argument."""

    def run(**arguments):
        time = Timeline(0)
        mesh = Mesh(time)

        async def started():
            await mesh.start(*mesh.sites.values())
            await asyncio.sleep(3)
            await test(mesh, **arguments)

        try:
            task = time.spawn(started())
            task.add_done_callback(lambda _: time.loop.stop())
            time.run(10**6)
            assert task.done(), "the test hangs"
        finally:
            mesh.stop(*mesh.sites.values())
            time.close()

    run = functools.wraps(test)(run)
    del run.__wrapped__
    run.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[1:])
    return run
