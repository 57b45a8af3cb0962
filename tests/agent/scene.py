"""Three fake sites, with `x` at version v1 in `a`."""

import asyncio
import itertools

from controller.agent.namespace import Details
from controller.wire import Command, Witness
from tests.agent.fakes import MemoryTopic, Network, sha, stream

OLD, NEW = b"old bytes", b"new bytes"


class Scene:
    def __init__(self):
        self.network = Network("abc")
        self.a, self.b, self.c = self.network.sites.values()
        self._seqs = itertools.count(1)

    @classmethod
    async def with_copies(cls, *others):
        scene = cls()
        scene.a.store.write("x", OLD)
        assert await scene.do(scene.a, "create", checksum=None) == "held"
        for name in others:
            assert await scene.do(scene.network.sites[name], "transfer") == "held"
        return scene

    def command(self, action, content=OLD, witnesses="", **fields):
        defaults = {"version": "v1", "seq": next(self._seqs), "size": len(content), "checksum": sha(content)}
        defaults |= {"written_at": 500.0} | ({"source": "a", "create": True} if action == "transfer" else {})
        named = [Witness(w, "v1", sha(OLD)) if isinstance(w, str) else w for w in witnesses]
        return Command(command=action, object="x", reason="test", witnesses=named, **defaults | fields)

    def written(self, content=NEW, **fields):
        fields = {"version": "v2", "written_at": 1000.0, "checksum": None} | fields
        return self.command("create", content, written=True, **fields)

    async def do(self, site, command, *args, **fields):
        command = self.command(command, *args, **fields) if isinstance(command, str) else command
        return (await site.executor.handle(command)).outcome

    async def put(self, site, content=NEW):
        return await site.writes.write("x", stream(content), Details)

    async def events(self, site):
        topic = MemoryTopic()
        await site.writes.flush(topic)
        return topic.events

    def at(self, step, action, skip=0):
        """Call `action` once, at a pause whose name starts with `step`. Returns whether it has happened."""
        counter, happened = itertools.count(), []

        async def pause(name):
            if name.startswith(step) and next(counter) == skip:
                happened.append(name)
                if asyncio.iscoroutine(result := action()):
                    await result
            await asyncio.sleep(0)

        self.network.pause = pause
        return happened

    async def crash(self, site, work, after_steps):
        """False if `work` ended before it had taken that many steps."""
        task = asyncio.create_task(work)
        happened = self.at("", task.cancel, after_steps)
        await asyncio.wait([task])
        del self.network.pause
        if not happened:
            task.result()
        await site.restart()
        return bool(happened)
