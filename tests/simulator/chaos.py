"""Turns a seed into a deployment, a workload and faults, then lets the system recover."""

from dataclasses import fields, replace

from controller.config.model import RunSection
from policies.prices import Prices
from policies.terms import WEEK_SECONDS, Terms
from tests.simulator.mishaps import KINDS, Mishaps
from tests.simulator.timeline import Odds, Timeline
from tests.simulator.workload import MAX_SKEW_SECONDS, Workload
from tests.simulator.world import HOMES, SETTINGS, SITES, World

STORM_SECONDS = 50.0
POLICIES = ["zuo", "frugal", "frugal", "wang", "simple"]
FOCUSES = [*KINDS, "skew", "echoes", "late_messages", "kafka_away"]
WORST = Odds(
    message_lost=0.25,
    message_repeated=0.3,
    message_delayed=0.3,
    controller_crash=0.01,
    controller_stall=0.015,
    commit_failed=0.02,
    commit_reply_lost=0.02,
    short_fetch=0.5,
    agent_crash=0.008,
    agent_stall=0.01,
    agent_yield=0.2,
    store_error=0.015,
    peer_error=0.15,
)


class Chaos:
    """Each seed leaves out some kinds of fault, since a storm of all kinds lets too little happen."""

    def __init__(self, seed, focus=None):
        """`focus` is one of `FOCUSES`: a fault that this run has whatever its seed."""
        self._focus = focus
        self._outages_end_at = 0.0
        self.time = time = Timeline(seed)
        self._random = random = time.random
        pick = random.choice
        controllers = pick([1, 2, 2, 3])
        settings = replace(self._settings(), shared=controllers > 1 or pick([False, True]))
        self.world = world = World(time, settings, controllers, pick([1, 2, 3]), pick([0.0, 4.0, 30.0]))
        world.tick_seconds, world.linger_seconds = 2.0, pick([0.1, 0.5, 1.0])
        world.topic.unkeyed_share = pick([0, 0.2, 1])
        world.on_refusal = self._put_site_back
        for controller in world.controllers:
            controller.skew_seconds = random.uniform(-MAX_SKEW_SECONDS, MAX_SKEW_SECONDS)
        time.odds = Odds(*(getattr(WORST, f.name) * pick([0, 0.3, 1]) for f in fields(Odds)))
        if focus == "late_messages":
            time.odds = Odds(message_repeated=0.9, message_delayed=0.5)
        time.note("seed", seed, world.settings, time.odds)
        if random.random() < 0.2 or focus == "skew":
            self._skew_agents()
        self._workload = Workload(world)
        self._has_mishaps = random.random() < 0.5 or focus in KINDS
        has_echoes = random.random() < 0.3 or focus == "echoes"
        if has_echoes and settings.terms.tombstone_seconds == WEEK_SECONDS:  # no echo outlasts a tombstone
            self._feed_store_logs()
        self._mishaps = Mishaps(world, self._workload)

    def _skew_agents(self):
        for site in self._random.sample(HOMES, 2):
            agent = self.world.agents[site]
            agent.skew_seconds = self._random.choice([-600, -20, -2, 2, 20, 600])
            self.time.happened("skewed_agent", site, agent.skew_seconds)

    def _feed_store_logs(self):
        log = self.world.store_log
        log.is_fed = True
        if self._workload.is_direct:
            log.tells_of_users = not self._has_mishaps and self._random.random() < 0.7
        else:
            log.skew_seconds = self._random.uniform(-8, 8)
        log.longest_delay_seconds = self._random.choice([0.1, 5, 40])
        self.time.note(
            "seed", "feeds the stores' logs, whose clock is ahead by", log.skew_seconds, log.tells_of_users
        )

    def _prices(self, sites):
        # A site that is cheap to leave makes `frugal` send objects through it.
        routes = self._random.choice([{}, {}, {"ap": {site: 0.5 for site in sites if site != "ap"}}])
        return Prices(
            {site: self._random.choice([1, 1, 2, 3, 5]) for site in sites},
            self._random.choice([6, 20]),
            routes=routes,
        )

    def _settings(self):
        pick = self._random.choice
        terms = Terms(
            self._prices(pick([HOMES, SITES])),
            origin=pick(HOMES),
            policy=pick(POLICIES),
            max_overspend=pick([0.01, 1.0]),
            tombstone_seconds=pick([WEEK_SECONDS, WEEK_SECONDS, 10.0]),
            keep_origin=pick([(), (), ("a",)]),
        )
        run = RunSection(
            lateness_seconds=pick([1, 3]),
            max_lag_seconds=pick([1.5, 5]),
            resend_seconds=pick([1, 3]),
            max_site_commands=pick([1, 2, 500]),
            max_site_bytes=pick([10, 20, 2**30]),
            max_drops_per_minute=pick([None, None, None, 6]),
        )
        return replace(
            SETTINGS,
            terms=terms,
            run=run,
            window_seconds=pick([3.0, 20.0]),
            cache_objects=pick([1, 3, 100]),
            step_size=pick([1, 2, 5, 1000]),
            trash_seconds=pick([0.0, 0.0, 30.0, WEEK_SECONDS]),
        )

    def run(self):
        world, random = self.world, self._random
        faults = [
            self._kafka_away,
            self._site_down,
            self._cut_off,
            self._peer_unreachable,
            self._store_full,
            self._long_stall,
            self._add_partition,
            self._pause,
            self._drain,
            self._change_terms,
            self._lose_site,
        ]
        # Each of these assumes that the config names every site with copies, which `_change_sites` does not.
        if self._has_mishaps:
            self._mishaps.schedule(STORM_SECONDS, self._focus)
        else:
            faults.append(self._change_sites)
        for _ in range(random.randrange(7)):
            self.time.later(random.uniform(0, STORM_SECONDS), random.choice(faults))
        for _ in range(4 if self._focus == "kafka_away" else 0):
            self.time.later(random.uniform(0, STORM_SECONDS), self._kafka_away)
        self._workload.schedule(STORM_SECONDS)
        world.run(STORM_SECONDS)
        self._calm()
        # Damage is noticed only when a copy is relied on, so ask for a check of what nothing has touched.
        for name, site in world.users.damaged:
            world.verify(name, site)
        world.converge()

    def _calm(self):
        world = self.world
        self.time.note("seed", "the faults stop")
        self.time.odds, world.tick_seconds = Odds(), 5.0
        world.run(20)  # every outage ends, and every late event arrives
        while self._mishaps.under_way:
            world.run(5)
        for controller in world.controllers:
            if controller.running and controller.settings != world.settings:
                controller.crash(0)
        world.finish_work()

    def _for_a_while(self, kind, who, begin, end):
        self.time.happened(kind, who)
        begin()
        seconds = self._random.uniform(1, 18)
        self._outages_end_at = max(self._outages_end_at, self.time.now() + seconds + 3)
        self.time.later(seconds, lambda: (self.time.note(who, "ends", kind), end()))

    def _flag(self, kind, who, target, flag):
        self._for_a_while(
            kind, who, lambda: setattr(target, flag, True), lambda: setattr(target, flag, False)
        )

    def _member(self, kind, who, members):
        self._for_a_while(kind, who, lambda: members.add(who), lambda: members.discard(who))

    def _kafka_away(self):
        self._flag("kafka_away", "topic", self.world.topic, "away")

    def _site_down(self):
        agent = self.world.agents[self._random.choice(SITES)]
        self._for_a_while("site_down", agent.name, agent.stop, agent.start)

    def _cut_off(self):
        who = self._random.choice([*SITES, *(controller.name for controller in self.world.controllers)])
        self._member("mqtt_cut", who, self.world.broker.cut)

    def _peer_unreachable(self):
        self._member("peer_unreachable", self._random.choice(SITES), self.world.sites.unreachable)

    def _store_full(self):
        site = self._random.choice(SITES)
        self._flag("store_full", site, self.world.agents[site].store, "full")

    def _long_stall(self):
        self.time.counts["controller_stall"] += 1
        self._random.choice(self.world.controllers).stall(self._random.uniform(4, 15))

    def _add_partition(self):
        self.world.add_partition()

    def _pause(self):
        order, paused = self.world.order, self._random.choice(["drops", "all"])
        self._for_a_while("pause", "operator", lambda: order(paused=paused), lambda: order(paused=None))

    def _drain(self):
        world, site = self.world, self._random.choice(HOMES)
        if not set(world.controls.drained) & set(HOMES):
            self.time.counts["drain"] += 1
            world.order(drained=[*world.controls.drained, site])
            if self._random.random() < 0.5:
                self.time.later(self._random.uniform(1, 18), self._undrain, site)

    def _undrain(self, site):
        self.world.order(drained=[other for other in self.world.controls.drained if other != site])

    def _restart_with(self, kind, **terms):
        """One by one, so that controllers with both configs run side by side."""
        self.time.counts[kind] += 1
        self.world.configure(**terms)
        for controller in self.world.controllers:
            self.time.later(self._random.uniform(0, 6), controller.crash, 0.5)

    def _change_terms(self):
        if self._random.random() < 0.5:
            self._restart_with("prices_changed", prices=self._prices(self.world.settings.terms.prices.sites))
        else:
            self._restart_with("policy_changed", policy=self._random.choice(POLICIES))

    def _change_sites(self):
        world = self.world
        if "edge" not in world.settings.terms.prices.sites:
            self._restart_with("site_added", prices=self._prices(SITES))
        elif "edge" not in world.controls.drained:
            world.order(drained=[*world.controls.drained, "edge"])
            prices = self._prices(HOMES)
            self.time.later(
                self._random.uniform(0, 12), lambda: self._restart_with("site_removed", prices=prices)
            )

    def _put_site_back(self, controller):
        if "edge" not in self.world.settings.terms.prices.sites:
            self._restart_with("site_added", prices=self._prices(SITES))
        self.time.later(0.5, controller.start)

    def _lose_site(self):
        world, agent = self.world, self.world.agents["edge"]
        if agent.site.spool.contents or agent.records.events:  # it may be alone with a client's change
            return
        if not agent.destroyed and all(world.users.may_damage(name, "edge") for name in agent.store.objects):
            self.time.happened("site_lost", "edge")
            agent.stop()
            agent.destroyed = True
            agent.records.records.clear()
            for name in list(agent.store.objects):
                world.users.vanish(name, "edge")
            world.order(drained=sorted({*world.controls.drained, "edge"}), lost=["edge"])
