"""Seeds with placement rules: under every other fault and mistake, and with the total loss of a site."""

import asyncio
import contextlib
from dataclasses import replace

from controller.agent.namespace import NoSuchObjectError
from controller.agent.ports import PeerError
from controller.agent.reading.finding import Finder
from controller.agent.reading.here import look_here
from controller.agent.stores.base import ChangedError, StoreError
from controller.config.rules import RuleSection, resolve_rules
from policies.terms import WEEK_SECONDS
from tests.agent.fakes import sha
from tests.simulator.chaos import STORM_SECONDS, Chaos
from tests.simulator.timeline import require
from tests.simulator.world import HOMES, SITES

LOSS_STORM_SECONDS = 12.0
HEAL_AFTER_SECONDS = 6.0
DIRECTORY_SHARE = 0.05  # seeds with directories take several times as long
# An S3 client tries again after a 503. These are the pauses of boto3's, at their longest.
RETRY_PAUSES_SECONDS = (1, 2, 4, 8)


class RulesChaos(Chaos):
    """The usual seed, with rules that an operator changes now and then."""

    def __init__(self, seed, focus=None):
        super().__init__(seed, focus)
        self.world.sites.rules = self.world.settings.terms.rules
        self.world.sites.prices = self.world.settings.terms.prices

    def _settings(self):
        settings = super()._settings()
        terms = replace(settings.terms, prices=self._prices(SITES), rules=self._rules())
        run = settings.run.model_copy(update={"heal_after_seconds": HEAL_AFTER_SECONDS})
        return replace(settings, terms=terms, run=run)

    def _rules(self):
        """Each can be met without the fourth site, which may be lost."""
        random = self._random
        counted = random.choice([HOMES, SITES])
        allowed = random.sample(HOMES, 2) + random.choice([[], ["edge"]])
        sections = [
            RuleSection(prefix="a", sites=allowed, min_copies=random.choice([1, 2])),
            RuleSection(prefix="b", pin=[random.choice(HOMES)]),
            RuleSection(prefix="c", min_copies=3),
        ]
        return resolve_rules(random.sample(sections, 2), random.choice([1, 2, 2]), SITES, counted)

    def run(self):
        for _ in range(self._random.randrange(3)):
            self.time.later(self._random.uniform(0, STORM_SECONDS), self._change_rules)
        super().run()

    def _change_sites(self):
        self._change_rules()

    def _change_rules(self, rules=None):
        self._restart_with("rules_changed", rules=rules or self._rules())
        self.world.sites.rules = self.world.settings.terms.rules
        for agent in self.world.agents.values():
            self.time.later(self._random.uniform(0, 6), agent.crash, 0.1)

    def _calm(self):
        """A drain may have left too few sites for a rule."""
        if self.world.controls.drained != self.world.controls.lost:
            self.world.order(drained=self.world.controls.lost)
        super()._calm()


class LossChaos(RulesChaos):
    """Clients write and read through the agents, and at some instant one site is gone with all that it has.

    In half of the seeds that is the only fault of any site, and then every read must succeed.
    """

    def __init__(self, seed):
        super().__init__(seed)
        world = self.world
        world.rules.is_strict = True
        world.store_log.is_fed = False
        self._is_lone_fault = self._random.random() < 0.5
        if self._is_lone_fault:
            self.time.odds = replace(
                self.time.odds, agent_crash=0, agent_stall=0, store_error=0, peer_error=0
            )
        if self._random.random() < DIRECTORY_SHARE:
            world.sites.configured = SITES
        self._names = self._random.sample("abcd", self._random.randint(1, 3))
        self._victim = self._random.choice(SITES)
        self._lost_at = self._noticed_at = self._healed_at = None

    def _settings(self):
        settings = super()._settings()
        return replace(settings, terms=replace(settings.terms, tombstone_seconds=WEEK_SECONDS))

    def _rules(self):
        """Each asks for at least two copies, and can be met without any one site that it does not pin."""
        random = self._random
        counted = random.choice([HOMES, SITES, SITES])
        sections = [
            RuleSection(prefix="a", sites=random.sample(counted, 3)),
            RuleSection(prefix="b", pin=[random.choice(SITES)]),
            RuleSection(prefix="c", min_copies=len(counted) - 1),
        ]
        return resolve_rules(sections, 2, SITES, counted)

    def run(self):
        world = self.world
        random = self._random
        world.run(1.5)
        self._schedule_clients()
        faults = [self._kafka_away, self._cut_off, self._long_stall, self._add_partition, self._pause]
        if not self._is_lone_fault:
            faults += [self._site_down, self._peer_unreachable, self._store_full]
        for _ in range(random.choice([0, 0, 1, 3])):
            self.time.later(random.uniform(0, LOSS_STORM_SECONDS), random.choice(faults))
        # The instants that matter lie between two steps of an agent, so most seeds count steps.
        world.sites.countdown = (random.randrange(random.choice([60, 400, 1500])), self._lose)
        self.time.later(random.uniform(0.3, 1) * LOSS_STORM_SECONDS, self._lose)
        world.run(LOSS_STORM_SECONDS)
        self._recover()

    def _schedule_clients(self):
        random = self._random
        at = 0.0
        actions = [self._write] * len(self._names)
        actions += random.choices(
            [self._write, self._read, self._delete], [4, 8, 0.5], k=random.randint(8, 24)
        )
        for action in actions:
            at = (
                at + random.expovariate(20)
                if random.random() < 0.5
                else random.uniform(0, LOSS_STORM_SECONDS)
            )
            self.time.later(
                min(at, LOSS_STORM_SECONDS), action, random.choice(self._names), random.choice(SITES)
            )

    def _recover(self):
        world = self.world
        self.time.note("seed", "the faults stop")
        self.time.odds = type(self.time.odds)()
        for _ in range(900):
            if self._healed_at is not None:
                break
            world.run(1)
        require(self._healed_at is not None, "not healed", "some object still has too few copies")
        self._write_off()
        rules = world.settings.terms.rules
        if any(self._victim in rule.pin for rule in rules):
            unpinned = tuple(replace(rule, pin=()) for rule in rules)
            self._restart_with("rules_changed", rules=unpinned)
        world.tick_seconds = 5.0
        world.finish_work()
        self._is_lone_fault = True
        world.run(max(0, self._outages_end_at - self.time.now()))
        for name in self._names:
            self._read(
                name, self._random.choice([site for site in SITES if site != self._victim]), quietly=True
            )
        world.converge()
        world.rules.check_nothing_lost()

    # The loss

    def _lose(self):
        if self._lost_at is not None:
            return
        world = self.world
        self._lost_at = self.time.now()
        self.time.happened("site_lost", self._victim)
        world.agents[self._victim].destroy()
        world.rules.check_nothing_lost()
        if self._random.random() < 0.5:
            self._noticed_at = self._lost_at + self._random.uniform(0, HEAL_AFTER_SECONDS)
            self.time.later(self._noticed_at - self._lost_at, self._write_off)
        else:
            self._noticed_at = self._lost_at + HEAL_AFTER_SECONDS
        for name in self._names:
            self.time.later(0, self._read, name, self._random.choice(SITES))
        if world.rules.is_healed():
            self._healed_at = self._lost_at
        else:
            self._watch_healing()

    def _write_off(self):
        if not self.world.controls.lost:
            self.world.order(drained=[self._victim], lost=[self._victim])

    def _watch_healing(self):
        if not self.world.rules.is_healed():
            self.time.later(0.25, self._watch_healing)
            return
        self._healed_at = self.time.now()
        self.time.healing_seconds = max(0.0, self._healed_at - self._noticed_at)

    # Clients

    def _write(self, name, site):
        self.world.agents[site].change(name, self.world.users.fresh_content())

    def _delete(self, name, site):
        self.world.agents[site].change(name, None)

    def _read(self, name, site, quietly=False):
        agent = self.world.agents[site]
        if agent.takes_clients:
            agent.spawn_request(self._read_as_client(agent, name, quietly), agent.begin_change(name, "read"))

    async def _read_as_client(self, agent, name, quietly):
        world = self.world
        owed_at = world.rules.acknowledged_at.get(name)
        must_succeed = self._is_lone_fault
        for pause_seconds in (*RETRY_PAUSES_SECONDS, None):
            with contextlib.suppress(StoreError, ChangedError, PeerError):
                content = await self._fetch(agent, name)
                break
            if not must_succeed:
                self.time.counts["read_failed_in_storm"] += 1
                return
            # Only a complete directory can tell an object that is nowhere from one at the lost site.
            if not (world.sites.configured and agent.site.directory.is_complete) and self._may_be_absent(
                name, owed_at
            ):
                return
            require(pause_seconds, "read failed", f"cannot be read at {agent.name}", name)
            self.time.happened("read_tried_again", agent.name, f"<{name}>")
            await asyncio.sleep(pause_seconds)
        if must_succeed and owed_at is not None:
            fresh = {change.content for change in world.users.history[name] if change.time >= owed_at}
            is_fresh = content in fresh or not world.sites.configured  # only directories promise that
            require(is_fresh, "stale read", f"{agent.name} gives {content}", name)
            require(content is not None or None in fresh, "read failed", f"{agent.name} finds nothing", name)
        self.time.counts["read_succeeded"] += 1
        if content is not None and not quietly:
            world.users.read(name, agent.name)

    def _may_be_absent(self, name, owed_at):
        changes = self.world.users.history.get(name, [])
        return owed_at is None or any(change.content is None and change.time >= owed_at for change in changes)

    async def _fetch(self, agent, name):
        """The real search, and then the bytes from where it leads. None if there is no such object."""
        site = agent.site
        peers = _Lookers(self.world, agent.name)
        finder = Finder(site.holdings, site.directory, peers, dict.fromkeys(peers.others, 1.0))
        for _ in range(3):  # as `Reads` does, since a copy can go between the look and the read
            try:
                found = await finder.find(name, thorough=False, to_read=False)
            except NoSuchObjectError:
                return None
            for holder in [agent.name] if found.local else [seen.site for seen in found.holders]:
                content = self.world.agents[holder].store.content(name)
                if content is not None and f'"{sha(content)}"' == found.etag:
                    return content
        raise PeerError("the object moves faster than it can be read")


class _Lookers:
    """What `Finder` needs of `HttpPeers`."""

    def __init__(self, world, own_site):
        self._sites = world.sites
        self.others = [site for site in SITES if site != own_site]
        self.latest_change = world.sites.latest_change

    async def look(self, site, name, by_records=False):
        here = await self._sites.run_at(
            site, "look", name, lambda at: look_here(at.holdings, at.directory, name)
        )
        return here.found and here.found.seen, here.deleted_at
