"""What must hold once the faults have stopped and the work is done."""

from collections import Counter
from math import inf

from controller.catalog.catalog import TIMERS
from controller.core.holdings import is_unconfirmed, version_of
from controller.core.ports import BREACH, EXPIRY
from controller.core.state import decode_record, terms_to_json
from policies.terms import WEEK_SECONDS
from tests.simulator.replay import replay_all
from tests.simulator.timeline import require


def outstanding(world):
    """The first piece of work that is not done, and the object that it is about."""
    catalog, clocks = world.catalog, {}
    if world.operator.busy or world.topic.on_their_way:
        return "an operator's command or an event is under way", None
    for agent in world.agents.values():
        is_installing = any(record.incoming for record in agent.records.records.values())
        if agent.jobs or agent.records.events or is_installing or agent.site.spool.begun:
            return f"the agent at {agent.name} has work", None
    for number, _, _, progress in catalog.partitions():
        if progress is None or progress.offset != len(world.topic.logs[number]) or progress.clock == -inf:
            return f"partition {number} is unread", None
        if progress.change or progress.terms != terms_to_json(world.settings.terms):
            return f"partition {number} has old terms", None
        if progress.revision != world.controls.revision or progress.rescan_after is not None:
            return f"partition {number} has old controls", None
        if any(not world.agents[site].destroyed for site in progress.unreachable):
            return f"partition {number} takes a site for unreachable", None
        clocks[number] = progress.clock
    for name, queue, number, at in catalog.database.query(f"SELECT * FROM {TIMERS.name}"):
        if queue == BREACH and world.users.truth(name) is None and _is_alive(world, name):
            continue  # a read has outlasted the tombstone, and no rule can be met with no bytes
        if queue != EXPIRY or at < clocks[number]:
            return f"waits in the queue {queue!r}", name
    return ("mail is unread", None) if catalog.view().inbox_size else None


def _is_alive(world, name):
    return decode_record(world.catalog.objects([name])[0][2]).version is not None


def check_converged(world):
    replays = replay_all(world)
    desired = {name: copies for replay in replays for name, copies in replay.copies.items() if copies}
    revived = {name for replay in replays for name in replay.revived} | world.users.may_revive
    for name in world.users.history:
        if name in desired and world.users.truth(name) is None:
            # Only an event that outlasts the tombstone undoes a delete, a first read that overtakes it,
            # or an import of bytes that were on no record.
            forgets = world.settings.terms.tombstone_seconds < WEEK_SECONDS
            require(forgets or name in revived, "convergence", "was deleted, and is back", name)
            world.time.counts["delete_outlived"] += 1
        else:
            _check_stores(world, name, desired.get(name))
    _check_totals(world)


def _check_stores(world, name, copies):
    truth = world.users.truth(name)
    require(truth is None or copies, "convergence", "is unknown to the ledger", name)
    found = world.contents(name)
    rule = world.settings.terms.rule_for(name)
    if copies and rule is not None:
        expected = dict.fromkeys(_wanted_under(rule, world, name, copies), truth)
    else:
        expected = dict.fromkeys(_wanted(world, copies) if copies else (), truth)
    require(found == expected, "convergence", f"the stores hold {found} and not {expected}", name)


def _wanted_under(rule, world, name, copies):
    """The desired copies, and no more stand-ins for those at a lost site than the rule needs."""
    holders = list(world.contents(name))
    require(not rule.breaches(holders), "convergence", f"breaks its rule at {holders}", name)
    desired = [site for site in copies.until if site not in world.controls.drained]
    stand_ins = [site for site in holders if site not in desired and site in rule.counted]
    return desired + stand_ins[: max(0, rule.min_copies - rule.count(desired))]


def _wanted(world, copies):
    controls, prices = world.controls, world.settings.terms.prices
    pinned = {copies.first} - set(controls.lost) if copies.pinned else set()
    open_sites = [site for site in prices.sites if site not in controls.drained]
    return copies.until.keys() & {*open_sites, *pinned} or [min(open_sites, key=prices.storage.get)]


def _check_totals(world):
    records = list(world.catalog.records())
    for name, _, record in records:
        for site, holding in record.holdings.items():
            require(holding.command is None, "convergence", f"has a command out at {site}", name)
        if world.users.truth(name) is not None:
            states = {site: holding.state for site, holding in record.holdings.items()}
            known = states == dict.fromkeys(world.contents(name), "held")
            require(known, "convergence", f"the catalog has {states}", name)
    for number, _, _, progress in world.catalog.partitions():
        own = [record for _, partition, record in records if partition == number]
        holdings, confirmed, desired = Counter(), Counter(), Counter()
        for record in own:
            holdings.update(record.holdings.keys())
            for site, holding in record.holdings.items():
                if holding.confirmed_at is not None:
                    confirmed[site] += version_of(record, holding).size
            for site in record.copies.until if record.copies else ():
                desired[site] += record.copies.size
        totals = {
            "objects": (progress.objects, sum(record.version is not None for record in own)),
            "stranded": (progress.stranded, sum(map(is_unconfirmed, own))),
            "holdings": (Counter(progress.holdings), holdings),
            "unacknowledged": (Counter(progress.unacknowledged), Counter()),
            "confirmed bytes": (_bytes(progress.confirmed), confirmed),
            "desired bytes": (_bytes(progress.ledger), desired),
        }
        for what, (kept, counted) in totals.items():
            require(kept == counted, "totals", f"partition {number} has {what} {kept}, and not {counted}")


def _bytes(ledger):
    return Counter({site: account.size_bytes for site, account in ledger.accounts.items()})
