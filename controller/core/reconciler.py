"""Compares the copies that the policy wants with those that sites have confirmed, one object at a time.

The reconciler keeps no plan. Each time it sees an object it works out afresh what is still to be done, issues
the commands that can go now, and returns what the others wait for. So a lost message is only a delay, and a
backlog sends no transfer that is no longer wanted. It brings copies itself, and leaves to `drops.py` whether
an unwanted one may go.
"""

from collections.abc import Collection

from controller.core.copy_states import Step
from controller.core.drops import Drops
from controller.core.holdings import MAX_LOOKS, confirmed_sites, version_of
from controller.core.issuer import Issuer, Timers, wait_in
from controller.core.partition import Partition
from controller.core.ports import PENDING, Settings, Urgency, site_queue
from controller.core.state import Holding, ObjectRecord
from controller.core.wanted import wanted_sites
from controller.core.working_set import CachedObject
from policies.rules import Rule


class Reconciler:
    def __init__(self, settings: Settings, issuer: Issuer, drops: Drops) -> None:
        self._terms = settings.terms
        self._prices = settings.terms.prices
        self._issuer = issuer
        self._sites = issuer.sites
        self._drops = drops

    def reconcile(self, partition: Partition, cached: CachedObject) -> Timers:
        """Issue the commands that are due. Returns what the others wait for."""
        record = cached.record
        if self._issuer.controls.lost:
            self._write_off_lost_sites(partition, cached)
        if record.unproven:
            self._inquire(partition, record)
        rule = self._terms.rule_for(cached.name)
        wanted = self._wanted(partition, record, rule)
        sources = confirmed_sites(record)
        spoiled: list[str] = []
        if len(sources) < len(record.holdings):
            spoiled = self._give_up_pointless(partition, record, wanted, bool(sources))
        if sources:
            self._add_wanted(partition, record, wanted)

        timers: Timers = {}
        unsettled = _unsettled(record, wanted)
        if not unsettled:
            return timers
        for site, holding in unsettled.items():
            if holding.command is None and holding.state != "held" and site not in spoiled:
                self._bring(partition, cached, site, sources, timers)
        # Drops come last, so that they see which copies have just become sources.
        for site in self._in_order_of_dropping(record, unsettled):
            holding = record.holdings[site]
            unwanted = holding.old is not None or site not in wanted
            is_spare = holding.state == "held" and unwanted and not self._is_best_source(record, site, wanted)
            if site in spoiled or is_spare:
                self._drops.consider(partition, cached, site, wanted, timers)
            if holding.command is not None:
                timers[PENDING] = 0.0
        return timers

    def _wanted(self, partition: Partition, record: ObjectRecord, rule: Rule | None) -> Collection[str]:
        return wanted_sites(record, rule, self._prices, self._issuer.controls, partition.progress.unreachable)

    def release_readers(self, partition: Partition, cached: CachedObject, site: str) -> None:
        """After a miss that leaves no copy, tell the site's readers not to wait for one."""
        record = cached.record
        if record.version is None or not self._sites[site].online:
            return
        if site in record.holdings:
            return
        if site in self._wanted(partition, record, self._terms.rule_for(cached.name)):
            return
        if sources := self._reachable(confirmed_sites(record), site, record.version.size):
            self._issuer.notify(partition, cached, site, record.version, sources[0])

    def _write_off_lost_sites(self, partition: Partition, cached: CachedObject) -> None:
        record = cached.record
        for site in self._issuer.controls.lost:
            record.unproven.pop(site, None)
            if (holding := record.holdings.get(site)) is not None:
                if holding.command is not None:
                    self._issuer.pop_pending(partition, cached, site, None)
                partition.holdings.forget(record, site, partition.wall)

    def _inquire(self, partition: Partition, record: ObjectRecord) -> None:
        """Have each site with an unproven change check its bytes. `echoes.py` reads the answer."""
        for site in list(record.unproven):
            holding = record.holdings.get(site)
            if holding is not None:
                if holding.command is None:
                    partition.holdings.take_step(record, site, Step.INQUIRE, partition.wall)
            elif site not in self._sites:
                del record.unproven[site]
            elif record.version is None or record.version.checksum is not None:
                partition.holdings.add_inquiry(record, site, partition.wall)

    def _give_up_pointless(
        self, partition: Partition, record: ObjectRecord, wanted: Collection[str], has_source: bool
    ) -> list[str]:
        """Forget the holdings that nothing more can come of. Returns those that must be dropped instead.

        Those are spoiled. Left alone, their bytes would cost for ever, and bar the site to later versions.
        """
        spoiled = []
        for site, holding in list(record.holdings.items()):
            if holding.command is None and self._is_pointless(site, holding, site in wanted, has_source):
                if holding.spoiled:
                    spoiled.append(site)
                else:
                    partition.holdings.give_up(record, site, partition.wall)
        return spoiled

    def _is_pointless(self, site: str, holding: Holding, is_wanted: bool, has_source: bool) -> bool:
        if holding.state not in ("absent", "missing"):
            return False
        if holding.old is not None:
            return True
        if is_wanted:
            return False
        if holding.state == "absent" or has_source:
            return True
        # With no source, the place where the bytes should be is the only lead.
        return holding.failures >= MAX_LOOKS and site in self._issuer.controls.drained

    def _add_wanted(self, partition: Partition, record: ObjectRecord, wanted: Collection[str]) -> None:
        stand_in = "drained" if self._issuer.controls.drained else "healed"
        for site in wanted:
            holding = record.holdings.get(site)
            if holding is None:
                if site not in self._issuer.controls.lost:
                    reason = record.placed[site][1] if site in record.placed else stand_in
                    partition.holdings.add(record, site, Holding("absent", reason), partition.wall)
            elif holding.state == "absent" and holding.old is None and _is_missed(record, site):
                holding.reason = "miss"  # it may have been waiting among a drain's transfers

    def _is_best_source(self, record: ObjectRecord, site: str, wanted: Collection[str]) -> bool:
        """Whether a copy that is still to be made would cost more from every site that is to keep one.

        The ledger has booked that transfer from the cheapest source, so this one stays until it is done.
        """
        sources = confirmed_sites(record)
        staying = [source for source in sources if source in wanted]
        if record.version is None or not staying or self._prices.uniform:
            return False
        if site not in sources or site in self._issuer.controls.drained:
            return False
        size_bytes = record.version.size
        for target in wanted:
            holding = record.holdings.get(target)
            if holding is not None and holding.confirmed_at is None:
                from_here = self._prices.transfer_cost(site, target, size_bytes)
                if from_here < self._prices.refetch_cost(staying, target, size_bytes):
                    return True
        return False

    def _in_order_of_dropping(self, record: ObjectRecord, sites: Collection[str]) -> Collection[str]:
        """A deleted object's first drop goes to the trash, so that is the cheapest site's."""
        if record.version is not None:
            return sites
        return sorted(sites, key=self._prices.expiry_rank.__getitem__, reverse=True)

    def _bring(
        self, partition: Partition, cached: CachedObject, site: str, sources: list[str], timers: Timers
    ) -> None:
        """Get a copy confirmed: by a transfer if the site lacks the bytes, else by a create."""
        holding = cached.record.holdings[site]
        if holding.state in ("absent", "missing") and sources:
            self._transfer(partition, cached, site, sources, timers)
        elif holding.state == "absent":
            return  # it waits for a source
        elif holding.state != "missing" or holding.failures < MAX_LOOKS:
            self._create(partition, cached, site, timers)

    def _transfer(
        self, partition: Partition, cached: CachedObject, site: str, sources: list[str], timers: Timers
    ) -> None:
        record = cached.record
        holding = record.holdings[site]
        size_bytes = version_of(record, holding).size
        reachable = self._reachable(sources, site, size_bytes)
        urgency = self._urgency(partition, cached, holding, sources)
        if not reachable:
            for source in sources:
                queue = site_queue(source, "miss" if urgency == "miss" else "site")
                wait_in(timers, queue, cached, partition.wall)
            return
        if self._issuer.may_send(cached, site, size_bytes, timers, partition.wall, urgency):
            partition.holdings.take_step(record, site, Step.SEND_TRANSFER, partition.wall)
            command = self._issuer.new_command(cached, site, "transfer", partition.wall)
            command.source = reachable[holding.failures % len(reachable)]  # each retry tries the next
            command.create = True
            self._issuer.issue(partition, cached, site, command)

    def _urgency(
        self, partition: Partition, cached: CachedObject, holding: Holding, sources: list[str]
    ) -> Urgency:
        if holding.reason == "miss":
            return "miss"
        if (rule := self._terms.rule_for(cached.name)) is None:
            return "site"
        copies = rule.count(site for site in sources if site not in partition.progress.unreachable)
        if copies >= rule.min_copies:
            return "site"
        return "short" if copies > 1 else "last"

    def _create(self, partition: Partition, cached: CachedObject, site: str, timers: Timers) -> None:
        holding = cached.record.holdings[site]
        version = version_of(cached.record, holding)
        announced = version.written and version.checksum is None
        took_write = site == version.site or holding.announced
        if announced and not took_write and holding.old is None:
            return  # only a site that took the write can say what the new bytes are
        urgency: Urgency = "miss" if _reader_lacks_source(cached.record) else "site"
        if self._issuer.may_send(cached, site, 0, timers, partition.wall, urgency):
            command = self._issuer.new_command(cached, site, "create", partition.wall)
            command.urgent = urgency == "miss"
            if announced and took_write:
                command.written = True
                command.tag = version.tag
                command.logged = version.logged
            self._issuer.issue(partition, cached, site, command)

    def _reachable(self, sources: list[str], site: str, size_bytes: int) -> list[str]:
        """The sources that are online, best first."""
        online = [source for source in sources if self._sites[source].online]
        if len(online) < 2:
            return online
        drained = self._issuer.controls.drained
        return sorted(self._prices.sources(online, site, size_bytes), key=drained.__contains__)


def _unsettled(record: ObjectRecord, wanted: Collection[str]) -> dict[str, Holding]:
    """All holdings but the wanted and confirmed copies of the current version, which need nothing."""
    return {
        site: holding
        for site, holding in record.holdings.items()
        if holding.state != "held" or holding.old is not None or holding.command or site not in wanted
    }


def _is_missed(record: ObjectRecord, site: str) -> bool:
    """Whether the policy wants this copy because of a reader there."""
    return site in record.placed and record.placed[site][1] == "miss"


def _reader_lacks_source(record: ObjectRecord) -> bool:
    """Whether a reader's transfer waits for a first copy to be confirmed, as in an import."""
    for _, reason in record.placed.values():
        if reason == "miss":
            return not confirmed_sites(record)
    return False
