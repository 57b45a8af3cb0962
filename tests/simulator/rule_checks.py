"""What placement rules promise, judged by the bytes at the sites."""

from collections import defaultdict
from math import inf

from tests.simulator.timeline import require


class RuleChecks:
    def __init__(self, world):
        self._world = world
        self.acknowledged_at = defaultdict(lambda: -inf)  # the time of the latest such change, by name
        self.is_strict = False  # the rules never tighten, and nothing but one site's loss harms a copy
        self._lost = {}  # what the lost site held, by name

    def acknowledged(self, name, time):
        self.acknowledged_at[name] = max(time, self.acknowledged_at[name])
        self._check_enough(name, time, "too few copies", "was acknowledged")

    def stored(self, site, name):
        rule = self._world.settings.terms.rule_for(name)
        if self.is_strict and rule is not None:
            require(site in rule.sites, "barred site", f"rests at {site}", name)

    def removed(self, name):
        self._check_enough(name, self.acknowledged_at[name], "too few copies", "was dropped")

    def site_lost(self, agent):
        """Call just before its bytes go."""
        names = [*self._world.users.history, *(write.name for write in agent.site.spool.begun.values())]
        self._lost = {name: self._held(agent, name) for name in names}

    def check_nothing_lost(self):
        for name, time in self.acknowledged_at.items():
            safe = self._is_deleted(name, time) or self._holders(name, time)
            require(safe, "write lost", "no site has what was acknowledged, nor anything later", name)

    def is_healed(self):
        """Whether every live object is in as many stores as its rule asks."""
        world = self._world
        for name in world.users.history:
            rule = world.settings.terms.rule_for(name)
            if rule is not None and (truth := world.users.truth(name)) is not None:
                holders = [site for site, content in world.contents(name).items() if content == truth]
                if rule.count(holders) < rule.min_copies:
                    return False
        return True

    def _check_enough(self, name, time, promise, what):
        """The lost site counts with what it held, since it may have gone just after it gave its word."""
        rule = self._world.settings.terms.rule_for(name)
        if self.is_strict and rule is not None and time > -inf and not self._is_deleted(name, time):
            holders = self._holders(name, time)
            is_replaced = self._world.users.history[name][-1].time > time  # by a write that may have failed
            count = len(holders) if is_replaced else rule.count(holders)
            count += not self._since(name, time).isdisjoint(self._lost.get(name, ()))
            needed = min(2, rule.min_copies) if is_replaced else rule.min_copies
            require(count >= needed, promise, f"{what} while only {holders} hold it", name)

    def _is_deleted(self, name, time):
        return None in self._since(name, time)

    def _since(self, name, time):
        return {change.content for change in self._world.users.history[name] if change.time >= time}

    def _holders(self, name, time):
        good = self._since(name, time)
        return [site for site, agent in self._world.agents.items() if good & self._held(agent, name)]

    @staticmethod
    def _held(agent, name):
        return {agent.store.content(name), *agent.spooled(name)} - {None}
