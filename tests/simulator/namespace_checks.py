"""What one namespace promises its clients, judged by the changes that they have seen acknowledged."""

import hashlib
from collections import defaultdict
from math import inf
from typing import NamedTuple

from controller.agent.directory.neighbour import EXCUSE_SECONDS
from policies.terms import WEEK_SECONDS
from tests.agent.fakes import sha
from tests.simulator.timeline import require


class Acknowledged(NamedTuple):
    site: str
    written_at: float


class Look(NamedTuple):
    """A read or a listing, as it begins."""

    site: str
    began_at: float
    owed: dict[str, list[Acknowledged]]  # by name


class NamespaceChecks:
    def __init__(self, world):
        self._world = world
        self._time = world.time
        self._acknowledged = defaultdict(list)
        self._failed_at = {}  # the latest call that failed, by caller and callee
        self._claims_were_lost = False

    def started(self, site):
        self._failed_at = {pair: at for pair, at in self._failed_at.items() if pair[0] != site}

    def call_failed(self, caller, callee):
        self._failed_at[caller, callee] = self._time.now()

    def records_lost(self, site):
        """It may have been the only one that knew of its changes, or of a claim."""
        self._claims_were_lost = True
        for changes in self._acknowledged.values():
            changes[:] = [change for change in changes if change.site != site]

    def acknowledged(self, site, name, written_at):
        self._acknowledged[name].append(Acknowledged(site, written_at))

    # No stale read or listing

    def begin_look(self, site):
        owed = {name: list(changes) for name, changes in self._acknowledged.items()}
        return Look(site, self._time.now(), owed)

    def check_read(self, look, name, latest):
        is_live = latest is not None and not latest.deleted
        self._check_fresh("stale read", look, name, latest.version().etag if is_live else None)

    def check_listing(self, look, versions):
        etags = {version.name: version.etag for version in versions}
        for name in look.owed:
            self._check_fresh("stale listing", look, name, etags.get(name))

    def _check_fresh(self, rule, look, name, etag):
        owed = look.owed.get(name, [])
        shown_at = self._latest_time_of(name, etag)
        for change in owed:
            if shown_at >= change.written_at:
                self._time.counts["fresh_look"] += 1
            else:
                failed_at = self._failed_at.get((look.site, change.site), -inf)
                is_excused = failed_at >= look.began_at - EXCUSE_SECONDS
                require(is_excused, rule, f"{look.site} misses what {change.site} acknowledged", name)
                self._time.counts["stale_in_partition"] += 1

    def _latest_time_of(self, name, etag):
        """The time of the latest change that would look like this."""
        changes = self._world.users.history.get(name, [])
        forgets = self._world.settings.terms.tombstone_seconds < WEEK_SECONDS
        may_outlive_delete = forgets and any(change.content is None for change in changes)
        if etag is not None and (may_outlive_delete or name in self._world.users.may_revive):
            return inf  # an import or a read brings old bytes back as a new version
        return max((change.time for change in changes if etag in _etags(change.content)), default=-inf)

    # One winner

    def check_condition(self, site, name, condition):
        """Called just before a conditional change takes effect. No other kind of change has these names."""
        truth = self._world.users.truth(name)
        holds = truth is None if condition.absent else truth is not None and condition.etag in _etags(truth)
        self._time.counts["conditional_won"] += 1
        require(
            holds or self._claims_were_lost, "two winners", f"{site} changed {truth} on {condition}", name
        )

    # After the faults

    def check_converged(self):
        world = self._world
        agents = [agent for agent in world.agents.values() if agent.serving and not agent.ownership.refusal]
        current = {name: record.version for name, _, record in world.catalog.records()}
        for name in world.users.history:
            changes = [agent.site.directory.known(name) for agent in agents]
            versions = [None if change is None or change.deleted else change.version() for change in changes]
            agree = all(version == versions[0] for version in versions)
            require(agree, "directories differ", f"they have {changes}", name)
            truth = world.users.truth(name)
            if truth is not None or current.get(name) is None:  # else `convergence.py` judges its return
                etag = versions[0] and versions[0].etag
                require(etag == _etags(truth)[0], "wrong directory", f"it has {changes[0]} for {truth}", name)


def _etags(content):
    """The true one, and the stand-in."""
    return [None] if content is None else [hashlib.md5(content).hexdigest(), f"{sha(content)[:32]}-1"]
