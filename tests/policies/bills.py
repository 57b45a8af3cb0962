"""Runs one policy over the events of many objects, with no optimum beside it."""

from dataclasses import replace

from policies.ledger import Ledger
from policies.lifecycle import judge
from policies.placer import Placer

PLAIN_BASELINES = ("home", "fixed", "fixed_7d", "fixed_30d", "fixed_90d", "forever")


class Bill:
    def __init__(self, terms, policy, on_decision=None):
        self.ledger = Ledger()
        self.on_decision = on_decision
        self.placer = Placer(replace(terms, policy=policy), self.ledger, on_decision)
        self.lives = {}
        self.copies = {}

    def feed(self, events):
        tombstone_seconds = self.placer.terms.tombstone_seconds
        for event in events:
            name = event.object
            verdict, self.lives[name] = judge(self.lives.get(name), event, event.time, tombstone_seconds)
            self.copies[name] = self.placer.apply(self.copies.get(name), verdict, event, event.time)
        return self

    def change_terms(self, terms, now):
        """Hand every object to a fresh policy of the same name, as the controller does."""
        old = self.placer
        self.placer = Placer(replace(terms, policy=old.terms.policy), self.ledger, self.on_decision)
        removed = [site for site in old.prices.sites if site not in terms.prices.sites]
        for name, copies in self.live():
            old.evacuate(name, copies, now, removed, terms)
            self.placer.inherit(name, copies, now)

    def live(self):
        return [(name, copies) for name, copies in self.copies.items() if copies is not None]

    def at(self, time):
        """The cost up to `time`, second transfers included."""
        for name, copies in self.live():
            self.placer.expire(name, copies, time)
        self.ledger.accrue(self.placer.prices, time)
        return self.ledger.total + self.ledger.second_transfer


def cost_of(terms, policy, events):
    return Bill(terms, policy).feed(events).at(events[-1].time)
