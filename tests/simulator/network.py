"""The agents' stores and their calls to each other, open to a fault before and after each effect."""

import asyncio

from controller.agent.ports import PeerError
from controller.agent.stores.base import StoreError
from tests.agent.fakes import Network


class Sites(Network):
    def __init__(self, world, names, repair_after_seconds):
        self._world = world
        self._time = world.time
        self.unreachable = set()  # for other agents
        self.broken_links = {}  # for directories: "silent" or "refused", by caller and callee
        self.countdown = None  # the number of steps until something happens, and what
        super().__init__(names, world.time.now, repair_after_seconds)

    async def pause(self, step):
        time = self._time
        site, part, action = step.split()
        agent = self._world.agents[site]
        agent.observe(action)
        if self.countdown is not None:
            steps, strike = self.countdown
            self.countdown = (steps - 1, strike) if steps else None
            if not steps:
                strike()
                await asyncio.sleep(0)  # this very task may have ended with it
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

    async def run_at(self, site, step, name, work):
        """In that site's own process, so that the work outlives its caller, and ends with the site."""
        agent = self._world.agents[site]
        await asyncio.sleep(self._time.random.uniform(0.001, 0.05))
        async with self._call(site, step):
            result = await agent.serve(lambda: work(agent.site), agent.begin_change(name, step))
        await asyncio.sleep(self._time.random.uniform(0.001, 0.05))
        if not agent.up:
            raise PeerError("it went away before its answer came")
        return result

    async def ask_directory(self, site, question):
        link = (question.sender.site, site)
        await self._cross(link)
        signed = await self._world.agents[site].serve(lambda: self.answer_directory(site, question))
        await self._cross(link)
        return signed

    async def _cross(self, link):
        await asyncio.sleep(self._time.random.uniform(0.001, 0.05))
        if self.broken_links.get(link) == "refused":
            raise PeerError("connection refused")
        if link in self.broken_links:
            await asyncio.Event().wait()

    async def latest_change(self, name):
        """A little later than the truth, so that two sites never give two changes the very same time."""
        latest = await super().latest_change(name)
        return latest + self._time.random.uniform(0, 0.0005) if self._world.has_skew else latest
