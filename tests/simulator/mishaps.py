"""Makes a seed's mistakes, one at a time, and has the operator put each right a while later."""

import asyncio

from tests.simulator import mistakes
from tests.simulator.timeline import require
from tests.simulator.world import HOMES

LONGEST_REPAIR_SECONDS = 300
# How often each is chosen. Each is a method of `Mishaps`.
KINDS = {
    "lost_catalog": 3,
    "restored_catalog": 3,
    "lost_records": 3,
    "wrong_store": 2,
    "replaced_disk": 1,
    "second_catalog": 1,
}


class Mishaps:
    def __init__(self, world, workload):
        self._world = world
        self._time = world.time
        self._random = world.time.random
        self._workload = workload
        self.under_way = False

    def schedule(self, seconds, focus):
        for kind in self._random.choices(list(KINDS), list(KINDS.values()), k=self._random.randint(1, 3)):
            make = getattr(self, f"_{focus if focus in KINDS else kind}")
            self._time.later(self._random.uniform(3, seconds - 5), self._begin, make)

    def _begin(self, kind):
        if not self.under_way and self._is_established():
            self.under_way = True
            self._time.spawn(self._run(kind))

    async def _run(self, kind):
        await kind()
        deadline = self._time.now() + LONGEST_REPAIR_SECONDS
        while self._world.operator.busy:
            require(self._time.now() < deadline, "progress", "an operator's command never succeeds")
            await asyncio.sleep(1)
        self.under_way = False

    def _is_established(self):
        """Whether every site knows the others' stores, and has a record of each object from before dynrep."""
        world = self._world
        stores = world.catalog.view().controls.stores
        sites = [site for site in world.settings.terms.prices.sites if not world.agents[site].destroyed]
        for site in sites:
            ownership = world.agents[site].ownership
            if site not in stores or ownership.owner is None or ownership.owner.stores != stores:
                return False
        for name, changes in world.users.history.items():
            for change in changes:
                if not change.time and not world.safety.latest_known(change.site, name):
                    return False
        return True

    async def _a_while(self):
        await asyncio.sleep(self._random.choice([0, self._random.uniform(0, 15)]))

    def _recover(self):
        self._world.operator.recover(self._workload.is_direct or self._random.random() < 0.3)

    async def _lost_catalog(self):
        mistakes.lose_catalog(self._world)
        await self._a_while()
        self._recover()

    async def _restored_catalog(self):
        backup = mistakes.back_up(self._world)
        await asyncio.sleep(self._random.uniform(0, 15))
        mistakes.restore(self._world, backup)
        await self._a_while()
        self._recover()

    def _has_told_all(self, agent):
        """A change whose only trace is in an agent's outbox is lost with it."""
        is_changing = agent.records.events or any(
            record.incoming for record in agent.records.records.values()
        )
        return not is_changing and not agent.destroyed

    async def _lost_records(self):
        site = self._random.choice(HOMES)
        agent = self._world.agents[site]
        # With neither its records nor the time, a site has nothing to order its changes by.
        if self._has_told_all(agent) and not agent.skew_seconds:
            mistakes.lose_records(self._world, site)
            await self._a_while()
            self._world.operator.recover()

    async def _wrong_store(self):
        site = self._random.choice(HOMES)
        self._random.choice([mistakes.mount_empty_store, mistakes.mount_foreign_store])(self._world, site)
        await asyncio.sleep(self._random.uniform(1, 18))
        mistakes.mount_own_store(self._world, site)

    async def _replaced_disk(self):
        agent = self._world.agents[self._random.choice(HOMES)]
        is_spare = all(self._world.users.may_damage(name, agent.name) for name in agent.store.objects)
        if is_spare and self._has_told_all(agent) and not agent.store.aside:
            mistakes.replace_disk(self._world, agent.name)

    async def _second_catalog(self):
        staging = mistakes.start_staging(self._world)
        await asyncio.sleep(6)
        for name in staging.users.history:
            staging.agents[self._random.choice(HOMES)].change(name, None)
        await asyncio.sleep(8)
        mistakes.stop_staging(staging)
