"""The simulator's world, with words for telling a story.

After its last read a copy lives 60 s at us (the origin), 30 s at eu and 24 s at ap. The last copy stays.
"""

import asyncio
from dataclasses import replace

from controller.wire import FORMAT, Ack, Acks, Command, Commands
from tests.simulator.world import SETTINGS, World


class Stage(World):
    def __init__(self, controllers=1, partitions=1, step_size=1000, **run):
        settings = replace(SETTINGS, step_size=step_size, run=SETTINGS.run.model_copy(update=run))
        super().__init__(settings=settings, controllers=controllers, partitions=partitions)

    def spread(self, name, first, *others, size=8):
        """Write an object, and read it at other sites until they hold it too."""
        content = self.users.write(name, first, size)
        self.run(1)
        for site in others:
            self.users.read(name, site)
        self.run(1)
        assert self.holders(name) == {first, *others}
        return content

    def holders(self, name):
        return set(self.contents(name))

    def record(self, name):
        return next((record for found, _, record in self.catalog.records() if found == name), None)

    def sent(self, action, site=None):
        """The commands so far, without resends."""
        return [c for _, to, c in self.safety.issued if c.command == action and site in (None, to)]

    def total(self, count):
        return sum(state.progress.counts.get(count, 0) for state in self.catalog.partitions())

    def hold_commands(self, site):
        return self._hold(site, Command)

    def hold_acks(self, site):
        return self._hold(site, Ack)

    def _hold(self, site, kind):
        """Take such messages off the wire until `let_through`. They collect in the result."""
        held = []

        def intercept(at, message):
            if taken := at == site and isinstance(message, kind):
                held.append(message)
            return taken

        self.broker.intercept = intercept
        return held

    def let_through(self):
        self.broker.intercept = lambda site, message: False

    def deliver_late(self, site, message):
        """A command to the site, or an ack from it, that the broker had kept back."""
        catalog = self.catalog.view().catalog
        store = self.agents[site].store.id
        if isinstance(message, Ack):
            self.broker.send_acks(site, 0, Acks(FORMAT, [message], catalog, store))
        else:
            self.broker.send_commands("c0", site, Commands(FORMAT, 0, [message], catalog, store))

    def stall_once(self, step, seconds):
        """An agent is slow the next time that it reaches a step, such as "eu store stage"."""
        pause = self.sites.pause

        async def slowly(reached):
            await pause(reached)
            if reached == step:
                self.sites.pause = pause
                await asyncio.sleep(seconds)

        self.sites.pause = slowly

    def restart(self):
        for controller in self.controllers:
            controller.crash(0)
