"""A seed in which the agents keep their directories, clients rely on them, and links between sites fail.

In the other seeds each agent knows no other's directory, as if all its peers were of the first release.
"""

import asyncio
import contextlib
import itertools

from controller.agent.namespace import Condition, ConditionFailedError, Details, NoSuchObjectError
from controller.agent.ports import PeerError
from controller.agent.stores.base import ChangedError, StoreError
from tests.agent.fakes import stream
from tests.simulator.chaos import STORM_SECONDS, Chaos
from tests.simulator.world import HOMES, SITES

TRY_AGAIN = (StoreError, ChangedError, PeerError)
CONTESTED = ("lock", "log")  # only conditional changes have these names
SPREAD_SECONDS = 25.0


class NamespaceChaos(Chaos):
    def __init__(self, seed):
        super().__init__(seed)
        self.world.sites.configured = SITES
        self._checks = self.world.namespace

    def run(self):
        random = self._random
        for action, most in (
            (self._partition, 3),
            (self._read, 20),
            (self._race, 6),
            (self._write_and_read, 8),
        ):
            for _ in range(random.randint(0, most)):
                self.time.later(random.uniform(0, STORM_SECONDS), action)
        super().run()
        self.world.run(SPREAD_SECONDS)
        self._checks.check_converged()

    def _partition(self):
        """Two sides that cannot reach each other, or just one link that fails one way."""
        random = self._random
        links = list(itertools.permutations(SITES, 2))
        side = random.sample(SITES, random.randint(1, 2))
        across = [link for link in links if (link[0] in side) != (link[1] in side)]
        cut = dict.fromkeys(
            random.choice([across, [random.choice(links)]]), random.choice(["silent", "refused"])
        )
        broken = self.world.sites.broken_links

        def heal():
            for link in cut:
                broken.pop(link, None)

        self.time.note("network", cut)
        self._for_a_while("partition", "network", lambda: broken.update(cut), heal)

    def _as_client(self, site, work):
        agent = self.world.agents[site]

        async def request():
            with contextlib.suppress(*TRY_AGAIN):
                await work(agent)

        if agent.takes_clients:
            agent.spawn_request(request())

    def _read(self, site=None):
        self._as_client(
            site or self._random.choice(SITES), self._random.choice([self._describe_all, self._list])
        )

    async def _describe_all(self, agent):
        for name in list(self.world.users.history):
            look = self._checks.begin_look(agent.name)
            self._checks.check_read(look, name, await agent.site.directory.latest(name))

    async def _list(self, agent):
        look = self._checks.begin_look(agent.name)
        page = await agent.site.directory.replica.read_all(lambda table: table.page("", "", "", 1000))
        self._checks.check_listing(look, page.objects)

    def _write_and_read(self):
        """A read is most likely to be stale in the instant after the acknowledgement."""
        agent = self.world.agents[self._random.choice(HOMES)]
        if (writing := agent.change("hot", self.world.users.fresh_content())) is not None:
            writing.add_done_callback(lambda _: [self._read(site) for site in SITES])

    def _race(self):
        name = self._random.choice(CONTESTED)
        for site in self._random.choices(HOMES, k=3):
            delay = self._random.choice([0, self._random.uniform(0, 0.3)])
            self.time.later(delay, self._as_client, site, lambda agent: self._swap(agent, name))

    async def _swap(self, agent, name):
        """Change the name, on the condition that it is still as this site shows it."""
        latest = await agent.site.directory.latest(name)
        is_absent = latest is None or latest.deleted
        condition = Condition(absent=True) if is_absent else Condition(etag=latest.version().etag)
        writes = agent.site.writes
        deletes = not is_absent and self._random.random() < 0.2
        content = stream(self.world.users.fresh_content())

        async def change():
            try:
                await (
                    writes.delete(name, condition)
                    if deletes
                    else writes.write(name, content, Details, condition)
                )
            except (ConditionFailedError, NoSuchObjectError):
                self.time.counts["conditional_lost"] += 1
            except TRY_AGAIN:
                self.time.counts["conditional_refused"] += 1

        job = agent.begin_change(name, "delete" if deletes else "write")._replace(condition=condition)
        await asyncio.wait([agent.spawn_request(change(), job)])
