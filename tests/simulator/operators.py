"""The operator's commands: the real `recover`, `bind` and `undelete`, over calls to the simulated agents."""

import asyncio
import contextlib
import io
from functools import partial

from controller.admin import bind, trash
from controller.admin.recover import run as recover
from controller.admin.recover.gathering import Gathered
from controller.agent.listings import inventory_of, take_inventory
from controller.agent.ports import PeerError
from controller.catalog.catalog import FORMAT, Stamp
from controller.core.state import Recovery
from controller.errors import DynrepError
from controller.wire import Command
from policies.terms import WEEK_SECONDS
from tests.agent.fakes import sha
from tests.simulator.timeline import require

RETRY_SECONDS = 2.0


class AdminCalls:
    """Stands in for `HttpPeers` and the agents' admin routes."""

    def __init__(self, world):
        self._world = world

    async def _call(self, site, work, job=None):
        agent = self._world.agents[site]

        async def guarded():
            agent.check_serving()
            return await work(agent)

        return await agent.serve(guarded, job)

    async def identity(self, site):
        agent = self._world.agents[site]

        async def work():
            identity = await agent.ownership.identity()
            identity.commands = sum(isinstance(job, Command) for job in agent.jobs.values())
            return identity

        return await agent.serve(work)

    async def set_owner(self, site, store, catalog, recovered):
        agent = self._world.agents[site]
        self._world.safety.handed_over(store, catalog)
        await agent.serve(lambda: agent.ownership.take_owner(catalog, recovered))

    async def inventory(self, site):
        async def work(agent):
            lines = take_inventory(
                agent.site.holdings, agent.site.records.all(), agent.clock.correction_seconds
            )
            return [line async for line in lines]

        for line in await self._call(site, work):
            yield line

    async def inventory_of(self, site, name):
        return await self._call(
            site, lambda a: inventory_of(a.site.holdings, name, a.clock.correction_seconds)
        )

    async def undeletable(self, site, name):
        return await self._call(site, lambda agent: agent.site.writes.undeletable(name))

    async def undelete(self, site, name, deleted_at):
        job = self._world.agents[site].begin_change(name, "undelete")
        await self._call(site, lambda agent: agent.site.writes.undelete(name, deleted_at), job)


class Operator:
    """Each command runs beside the deployment. One that fails is run again, as its message asks."""

    def __init__(self, world):
        self._world = world
        self._time = world.time
        self._calls = AdminCalls(world)
        self.busy = 0
        self.found = None  # by the latest recovery

    def _start(self, coroutine):
        async def run():
            await coroutine
            self.busy -= 1

        self.busy += 1
        self._time.spawn(run())

    async def _until_done(self, command):
        while True:
            try:
                return await command()
            except (DynrepError, PeerError) as error:
                self._time.note("operator", "tries again:", error)
                await asyncio.sleep(RETRY_SECONDS)

    def _sites(self):
        world = self._world
        return [site for site in world.settings.terms.prices.sites if site not in world.controls.lost]

    def undelete(self, name):
        async def command():
            with contextlib.suppress(trash._RefusedError):
                await trash._undelete(self._world.catalog, self._calls, self._sites(), name)

        self._time.happened("undelete", "operator", f"<{name}>")
        self._start(command())

    def bind(self, site):
        async def command():
            catalog = self._world.catalog
            identity = await self._calls.identity(site)
            if catalog.view().controls.stores.get(site) != identity.store:
                bind._doubt_copies(catalog, site)
            catalog.edit_controls(lambda controls: bind._record_store(controls, site, identity.store))
            await self._calls.set_owner(site, identity.store, catalog.view().catalog, recovered=False)

        self._time.happened("bind", "operator", site)
        self._start(self._until_done(command))

    def recover(self, topic_has_past=True):
        async def command():
            self._world.halt_controllers()
            await self._until_done(partial(self._recover, topic_has_past))
            self._time.happened("recovered", "operator")
            self._world.resume_controllers()

        self._start(command())

    async def _recover(self, topic_has_past):
        """The steps of `recover.recover`, without its files and its Kafka client."""
        world = self._world
        sites = self._sites()
        without = [site for site in world.settings.terms.prices.sites if site not in sites]
        found = recover.Found(sites, without)
        spool = io.BytesIO()
        with contextlib.closing(Gathered()) as gathered:
            identities = await recover._identify_when_idle(self._calls, sites)
            former = world.catalog.view()
            is_evidence = any(identity.catalog == former.catalog for identity in identities.values())
            if is_evidence:
                gathered.add_catalog(world.catalog, world.settings.terms.origin)
            recovery = self._read_topic(gathered, topic_has_past)
            settled = world.users.settled()
            for site in sites:
                await gathered.add_site(self._calls, site)
            unsure = [] if is_evidence else [site for site in sites if identities[site].records_lost]
            objects = gathered.objects(self._calls, unsure)
            await recover._decide_all(world.settings.terms, objects, recovery, found, spool)
        if any("could not read" in doubt for doubt in found.undecided.values()):
            raise DynrepError("a store failed, so the operator does not agree")

        controls = recover._new_controls(former.controls, identities, recovery, without)
        stamp = Stamp(FORMAT, f"recovered-{world.sites.unique()}", "events")
        batches = list(recover._batches(spool))
        objects = [recovered for batch in batches for _, recovered in batch]
        self._check_found(objects, settled)
        catalog = world.new_catalog()
        catalog.replace_contents(stamp, controls, recovery.offsets, batches)
        world.use_catalog(catalog)
        world.checks.recovered = [recovered.event for recovered in objects]
        self.found = found
        await recover._hand_over(self._calls, identities, stamp.id)

    def _read_topic(self, gathered, topic_has_past):
        topic = self._world.topic
        if topic.away:
            raise DynrepError("Kafka is away")
        for log in topic.logs if topic_has_past else ():
            for message in log:
                if message.event is not None and message.event.op != "read":
                    gathered.add_change(message.event)
        return Recovery(self._time.now(), {number: len(log) for number, log in enumerate(topic.logs)})

    def _check_found(self, objects, settled):
        """Each object's latest change has won, unless it was still under way or another has come since."""
        users = self._world.users
        versions = {recovered.event.object: recovered.version for recovered in objects}
        for recovered in objects:
            states = {site: "old" if held.old else "current" for site, held in recovered.holdings.items()}
            self._time.note("operator", f"finds <{recovered.event.object}>", recovered.version, states)
        for name, latest in settled.items():
            if users.history[name][-1] == latest and name not in users.may_revive:
                version = versions.get(name)
                if latest.content is None:
                    stays_deleted = version is None or self._outlasted_tombstone(name, version, latest)
                    require(stays_deleted, "recovery", "was deleted, and is brought back", name)
                else:
                    require(version is not None, "recovery", "is left out, or taken for deleted", name)
                    is_latest = version.checksum == sha(latest.content) or version.written_at == latest.time
                    require(is_latest, "recovery", "an older version has won", name)

    def _outlasted_tombstone(self, name, version, delete):
        """Whether a controller had brought the object back, for an event that came after its tombstone."""
        world = self._world
        sent = [at for at, _, c in world.safety.issued if (c.object, c.version) == (name, version.id)]
        forgets = world.settings.terms.tombstone_seconds < WEEK_SECONDS
        return forgets and bool(sent) and sent[0] > delete.time
