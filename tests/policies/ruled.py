"""Random placement rules, and a watcher that holds every decision to them."""

from dataclasses import replace

from policies.rules import Rule


def random_rule(random, sites, prefix):
    def some(among, least):
        chosen = random.sample(among, random.randint(least, len(among)))
        return tuple(site for site in among if site in chosen)

    allowed = random.choice([tuple(sites), some(sites, 1)])
    counted = random.choice([allowed, some(allowed, 1)])
    pin = random.choice([(), (), some(allowed, 0)[:2]])
    return Rule(prefix, allowed, counted, pin, random.randint(1, min(3, len(counted))))


def with_random_rules(random, terms):
    prefixes = random.choice([[""], ["o1", ""], ["o1", "o2"]])
    return replace(terms, rules=tuple(random_rule(random, terms.prices.sites, prefix) for prefix in prefixes))


class Watcher:
    """Follows the decisions one by one. Set `terms` to the new ones before a change."""

    def __init__(self, terms):
        self.terms = terms
        self.holders = {}
        self.decisions = []

    def __call__(self, decision):
        self.decisions.append(decision)
        holders = self.holders.setdefault(decision.object, set())
        rule = self.terms.rule_for(decision.object)
        if decision.command == "transfer":
            assert decision.source in holders
        elif decision.command == "create":
            assert decision.site not in holders
            holders.add(decision.site)
            assert rule is None or decision.site in rule.sites or decision.reason in ("written", "first_seen")
        else:
            holders.remove(decision.site)
            if rule is not None and decision.reason not in ("overwritten", "deleted"):
                assert set(rule.breaches(holders)) <= {"sites"}

    def check(self, bill):
        for name, copies in bill.live():
            assert set(copies.until) == self.holders[name]
            rule = self.terms.rule_for(name)
            assert rule is None or not rule.breaches(copies.until)
            assert not copies.pinned or copies.first in copies.until
