"""A whole deployment. Seeds and scenarios drive the same one, under the same checks."""

from copy import deepcopy
from dataclasses import replace
from math import inf

from controller.catalog.catalog import Catalog
from controller.catalog.sqlite import Sqlite
from controller.config.model import RunSection
from controller.config.source import SourceSection
from controller.core.ports import Settings
from controller.core.state import Controls, Doubt
from policies.prices import Prices
from policies.terms import Terms
from tests.simulator.agents import Agent
from tests.simulator.brokers import Broker, Topic
from tests.simulator.catalog_checks import CatalogChecks
from tests.simulator.controllers import Controller
from tests.simulator.convergence import check_converged, outstanding
from tests.simulator.namespace_checks import NamespaceChecks
from tests.simulator.network import Sites
from tests.simulator.operators import Operator
from tests.simulator.rule_checks import RuleChecks
from tests.simulator.safety import Safety
from tests.simulator.store_log import StoreLog
from tests.simulator.timeline import Timeline, ViolationError
from tests.simulator.users import Users

SITES = ("us", "eu", "ap", "edge")
HOMES = SITES[:3]  # nobody writes at the fourth site, which may leave the config

# After its last read, a copy lives 60 s at us, 30 s at eu and 24 s at ap.
SETTINGS = Settings(
    terms=Terms(Prices({"us": 1.0, "eu": 2.0, "ap": 2.5}, 60.0), origin="us"),
    run=RunSection(lateness_seconds=3, max_lag_seconds=3, resend_seconds=2),
    source=SourceSection(),
    window_seconds=20.0,
    cache_objects=100,
    shared=True,
)


class World:
    def __init__(
        self,
        time=None,
        settings=SETTINGS,
        controllers=1,
        partitions=1,
        repair_after_seconds=6.0,
        name="store",
    ):
        self.name = name
        self.time, self.settings = time or Timeline(0), settings
        self.tick_seconds, self.linger_seconds = 1.0, 0.05
        self.passing_sites = {"edge"}  # those that some config lacks
        self.on_refusal = lambda controller: None
        self.halted = False  # no controller may start
        self.neighbours = []  # other deployments on our broker
        self._catalogs = []
        self.catalog = self.new_catalog()
        self.catalog.register(range(partitions))
        self.catalog_ids = {self.catalog.view().catalog}  # of every catalog that has been ours
        self.controls, self._pauses = Controls(), [(-inf, None)]
        self.topic, self.broker = Topic(self, partitions), Broker(self)
        self.users, self.safety = Users(self), Safety(self)
        self.checks = CatalogChecks(self)
        self.namespace = NamespaceChecks(self)
        self.rules = RuleChecks(self)
        self.barred = set()  # the sites and names of drops at a site that a rule did not allow
        self.store_log = StoreLog(self)
        self.operator = Operator(self)
        self.sites = Sites(self, SITES, repair_after_seconds)
        self.agents = {name: Agent(self, site) for name, site in self.sites.sites.items()}
        self.controllers = [Controller(self, f"c{number}") for number in range(controllers)]
        self._generation = 0
        for process in [*self.agents.values(), *self.controllers]:
            process.start()

    def close(self):
        self.time.close()
        for world in [self, *self.neighbours]:
            for catalog in world._catalogs:
                catalog.close()

    @property
    def has_skew(self):
        return any(agent.skew_seconds for agent in self.agents.values())

    def new_catalog(self):
        catalog = Catalog(Sqlite(None))
        catalog.prepare("events", dry_run=False)
        self._catalogs.append(catalog)
        return catalog

    def use_catalog(self, catalog, checks=None):
        """Call while the controllers are halted. The operator gives it the orders that are in force."""
        self.catalog = catalog
        self.catalog_ids.add(catalog.view().catalog)
        self.checks = checks or CatalogChecks(self)
        catalog.register(range(len(self.topic.logs)))
        self.order(paused=self.controls.paused, drained=self.controls.drained, lost=self.controls.lost)

    def halt_controllers(self):
        """An operator is slower than a broker, so no message outlasts this."""
        self.halted = True
        for controller in self.controllers:
            controller.stop()
        self.broker.drain()

    def resume_controllers(self):
        self.halted = False
        for controller in self.controllers:
            controller.start()

    def run(self, seconds):
        self.time.run(seconds)

    def contents(self, name):
        """By site."""
        found = {site: agent.store.content(name) for site, agent in self.agents.items()}
        return {site: content for site, content in found.items() if content is not None}

    def rebalance(self):
        """Each member hears of its share in its own time."""
        members = [controller for controller in self.controllers if controller.member]
        self.time.random.shuffle(members)
        self._generation += 1
        for index, member in enumerate(members):
            share = tuple(range(index, len(self.topic.logs), len(members)))
            self.time.later(self.time.random.uniform(0, 0.5), self._assign, member, share, self._generation)

    def _assign(self, member, share, generation):
        if generation == self._generation:
            member.assign(share)

    def add_partition(self):
        self.time.happened("partition_added", "operator")
        self.topic.logs.append([])
        self.catalog.register(range(len(self.topic.logs)))
        self.rebalance()

    def order(self, **orders):
        """Change the operators' controls."""
        self.time.note("operator", orders)

        def edit(controls):
            for key, value in deepcopy(orders).items():
                setattr(controls, key, value)
            controls.revision += "drained" in orders

        self.controls = self.catalog.edit_controls(edit)
        self._pauses.append((self.time.now(), self.controls.paused))

    def pause_throughout(self, start, end):
        """The weakest pause in force between the two times."""
        first = [paused for at, paused in self._pauses if at < start][-1]
        rest = [paused for at, paused in self._pauses if start <= at <= end]
        return min([first, *rest], key=[None, "drops", "all"].index)

    def configure(self, **terms):
        """Controllers take this up when they next start."""
        self.time.note("operator", "configures", terms)
        self.settings = replace(self.settings, terms=replace(self.settings.terms, **terms))

    def verify(self, name, site):
        for _, partition, _ in self.catalog.objects([name]):
            self.time.note("operator", f"doubts <{name}> at {site}")
            self.catalog.add_to_inbox([(partition, Doubt(name, site))])

    def finish_work(self, seconds=900):
        deadline = self.time.now() + seconds
        self.run(1)
        while (work := outstanding(self)) is not None:
            if self.time.now() > deadline:
                what, name = work
                raise ViolationError("convergence", f"<{name}> {what}" if name else what, name)
            self.run(self.tick_seconds)

    def converge(self):
        self.finish_work()
        check_converged(self)
