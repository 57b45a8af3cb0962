"""Runs several policies and the optimum over the same events.

Each event is judged once, to find what it means for its object. Every policy then takes the same judged
batch, while the optimum lets reads wait so that it can price many of them together.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import compress, islice
from math import fsum
from operator import ne

import numpy as np

from offline_audit.bulk_reads import read_in_bulk
from offline_audit.idle_storage import IdleCost, IdleStorage
from offline_audit.one_site import OneSite
from offline_audit.optimum import Frontier, Optimum
from offline_audit.own_requests import OwnRequests
from offline_audit.rule_costs import RuleCost, RuleCosts
from offline_audit.trash_storage import TrashStorage
from policies.copies import Copies
from policies.events import Decision, Event
from policies.ledger import Ledger
from policies.lifecycle import Life, Verdict, judge
from policies.placer import Placer
from policies.registry import BASELINES
from policies.rules import Rule
from policies.terms import DAY_SECONDS, Terms

BATCH_EVENTS = 16_384
MAX_WAITING_READS = 250_000
MAX_WAITING_ENDS = 10_000
MIN_SILENCE_SECONDS = 30 * DAY_SECONDS  # a shorter stretch with no event is not looked for

_Listener = Callable[[Decision], None]


@dataclass(frozen=True)
class Result:
    """Every cost up to `horizon`. Unless `exact`, `optimum` is only a lower bound."""

    horizon: float
    events: int
    objects: int
    optimum: float
    exact: bool
    ledgers: dict[str, Ledger]  # by policy
    unused: dict[Verdict, int]  # events that changed nothing
    other_sizes: int  # reads whose size was not their version's
    range_reads: int = 0  # reads of less than the whole object
    homes: frozenset[str] = frozenset()  # the sites at which versions were born
    assumed_at_origin: int = 0  # versions first seen in a read that did not say where they were
    own_requests: dict[str, float] = field(default_factory=dict)  # by policy, if they were estimated
    idle: IdleCost = field(default_factory=IdleCost)  # measured only if `home` is among the policies
    one_site_bills: dict[str, float] = field(default_factory=dict)  # by site; likewise
    trash: float = 0.0  # what each of dynrep's policies pays to keep deleted objects aside
    writes: int = 0  # those that began a version
    longest_silence_seconds: float = 0.0  # between two events or before the horizon; 0 unless it is long
    rule_costs: list[RuleCost] = field(default_factory=list)  # under the first policy

    def ratio(self, policy: str) -> float | None:
        return self.ledgers[policy].total / self.optimum if self.optimum > 0 else None

    def saving(self, policy: str, baseline: str) -> float | None:
        """The share of the baseline's cost that the policy avoids; negative if it costs more."""
        cost = self.spent(baseline)
        return 1 - self.spent(policy) / cost if cost > 0 else None

    def spent(self, policy: str) -> float:
        """The whole bill: the ledger's total, with the second transfers, own requests and trash."""
        ledger = self.ledgers[policy]
        trash = 0.0 if policy in BASELINES else self.trash
        return ledger.total + ledger.second_transfer + self.own_requests.get(policy, 0.0) + trash


@dataclass(frozen=True)
class _Judged:
    """A batch of events, with one entry in each list for each."""

    numbers: list[int]  # of their objects
    verdicts: list[Verdict]
    events: Sequence[Event]
    times: Sequence[float]  # the effective ones

    def __iter__(self) -> Iterator[tuple[int, Verdict, Event, float]]:
        return zip(self.numbers, self.verdicts, self.events, self.times, strict=True)


@dataclass
class _WaitingReads:
    """Reads that the optimum has yet to price, with one entry in each list for each."""

    frontiers: list[Frontier] = field(default_factory=list)
    sites: list[str] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    sents: list[int | None] = field(default_factory=list)


class Comparison:
    """Prices events under several policies at once. It holds every object in memory, and no event.

    `on_decision` hears the first policy. Each object's decisions come in order, but an expiry fires only
    when its object is next touched, so a stable sort by time is needed to put all of them in order.

    With `own_requests`, each policy that is no baseline is also charged for its agents' store requests.
    With `trash_seconds`, it is charged for the trash too.
    """

    def __init__(
        self,
        terms: Terms,
        policies: Sequence[str],
        on_decision: _Listener | None = None,
        *,
        own_requests: bool = False,
        trash_seconds: float = 0.0,
    ) -> None:
        self._terms = terms
        self._optimum = Optimum(terms)
        self._idle = IdleStorage(terms) if "home" in policies else None
        self._one_site = OneSite(terms) if "home" in policies else None
        self._trash = TrashStorage(terms.prices, trash_seconds)
        self._own_requests: dict[str, OwnRequests] = {}
        self._placers: list[Placer] = []
        for policy in policies:
            listener = None if self._placers else on_decision
            if own_requests and terms.prices.has_fees and policy not in BASELINES:
                self._own_requests[policy] = OwnRequests(terms)
                listener = _both(self._own_requests[policy].add, listener)
            self._placers.append(Placer(replace(terms, policy=policy), Ledger(), listener))

        self._rule_costs = None
        if terms.rules and policies:
            self._rule_costs = RuleCosts(self._placers[0].terms, policies[0] in self._own_requests)

        # Objects are numbered as they appear, and each list has one entry for each.
        self._numbers: dict[str, int] = {}
        self._lives: list[Life | None] = []
        self._frontiers: list[Frontier | None] = []
        self._copies: list[list[Copies | None]] = [[] for _ in policies]

        # The optimum prices a version that has ended once its waiting reads are in.
        self._waiting_reads = _WaitingReads()
        self._waiting_ends: list[tuple[Frontier, float]] = []
        self._ended = 0.0  # the optimum of the versions that are gone

        self._events = 0
        self._writes = 0
        self._latest: float | None = None  # the time of the last event
        self._longest_silence = 0.0
        self._other_sizes = 0
        self._range_reads = 0
        self._assumed_at_origin = 0
        self._homes: set[str] = set()
        self._unused: dict[Verdict, int] = {}

    def feed(self, timed_events: Iterable[tuple[Event, float]]) -> None:
        """Apply events, each at its effective time. Those of one object must come in order of that time.

        A policy that learns across objects learns in the order in which they are fed.
        """
        remaining = iter(timed_events)
        while batch := list(islice(remaining, BATCH_EVENTS)):
            self.feed_batch([event for event, _ in batch], [now for _, now in batch])

    def feed_batch(self, events: Sequence[Event], times: Sequence[float]) -> None:
        """The same for some events, at least one, and their effective times."""
        judged = self._judge(events, times)
        self._events += len(events)
        self._look_for_silence(times)
        too_many_reads = len(self._waiting_reads.times) > MAX_WAITING_READS
        if too_many_reads or len(self._waiting_ends) > MAX_WAITING_ENDS:
            self._catch_up_optimum()
        for estimate in self._idle, self._one_site, self._rule_costs:
            if estimate is not None:
                estimate.feed(judged)
        for placer, copies in zip(self._placers, self._copies, strict=True):
            apply = placer.apply
            for number, verdict, event, now in judged:
                copies[number] = apply(copies[number], verdict, event, now)

    def result(self, horizon: float) -> Result:
        """The costs so far. No event fed before may be later than `horizon`, and none fed after earlier."""
        self._catch_up_optimum()
        for placer, all_copies in zip(self._placers, self._copies, strict=True):
            for name, copies in zip(self._numbers, all_copies, strict=True):
                if copies is not None and copies.due < horizon:
                    placer.expire(name, copies, horizon)
            placer.ledger.accrue(self._terms.prices, horizon)
        frontiers = [frontier for frontier in self._frontiers if frontier is not None]
        self._optimum.price_unread(frontiers)
        live = fsum(self._optimum.cost(frontier, horizon) for frontier in frontiers)
        rule_costs = self._price_rules(horizon)
        last_silence = 0.0 if self._latest is None else horizon - self._latest
        silence = max(self._longest_silence, last_silence)
        ledgers = {placer.terms.policy: deepcopy(placer.ledger) for placer in self._placers}
        return Result(
            horizon=horizon,
            events=self._events,
            objects=len(self._numbers),
            optimum=self._ended + live,
            exact=self._is_exact(rule_costs),
            ledgers=ledgers,
            unused=dict(self._unused),
            other_sizes=self._other_sizes,
            range_reads=self._range_reads,
            homes=frozenset(self._homes),
            assumed_at_origin=self._assumed_at_origin,
            own_requests={name: own.fees for name, own in self._own_requests.items()},
            idle=IdleCost() if self._idle is None else self._idle.cost(horizon),
            one_site_bills={} if self._one_site is None else self._one_site.bills(horizon),
            trash=self._trash.cost(horizon),
            writes=self._writes,
            longest_silence_seconds=silence if silence >= MIN_SILENCE_SECONDS else 0.0,
            rule_costs=rule_costs,
        )

    def _price_rules(self, horizon: float) -> list[RuleCost]:
        if self._rule_costs is None:
            return []
        placer = self._placers[0]
        own = self._own_requests.get(placer.terms.policy)
        bill = placer.ledger.total + placer.ledger.second_transfer + (0.0 if own is None else own.fees)
        return self._rule_costs.costs(horizon, bill)

    def _is_exact(self, rule_costs: list[RuleCost]) -> bool:
        """A rule that binds none of these objects makes no difference."""
        if not rule_costs:
            return self._optimum.exact
        rules: list[Rule | None] = [cost.rule for cost in rule_costs if cost.objects]
        if sum(cost.objects for cost in rule_costs) < len(self._numbers):
            rules.append(None)
        return all(map(self._optimum.is_exact_under, rules))

    def _look_for_silence(self, times: Sequence[float]) -> None:
        before = times[0] if self._latest is None else self._latest
        self._latest = times[-1]
        if times[-1] - before >= MIN_SILENCE_SECONDS:
            longest = float(np.diff(np.fromiter(times, np.float64, len(times)), prepend=before).max())
            self._longest_silence = max(self._longest_silence, longest)

    def _judge(self, events: Sequence[Event], times: Sequence[float]) -> _Judged:
        """Goes by the column for speed. Only an object that the batch may begin or end needs judging."""
        known = self._numbers
        frontiers = self._frontiers
        numbers = [
            known[name] if (name := event.object) in known else self._add_object(name) for event in events
        ]
        read = [frontiers[number] for number in numbers]  # the version that each event reads, if any
        verdicts: list[Verdict] = ["read"] * len(events)
        changing = {
            number
            for number, frontier, event in zip(numbers, read, events, strict=True)
            if frontier is None or event.op != "read"
        }
        for at in compress(range(len(events)), map(changing.__contains__, numbers)) if changing else ():
            number = numbers[at]
            if frontiers[number] is None or events[at].op != "read":
                verdicts[at] = self._change(number, events[at], times[at])
            read[at] = frontiers[number] if verdicts[at] in ("read", "first_read") else None
        self._note_reads(read, events, times)
        return _Judged(numbers, verdicts, events, times)

    def _note_reads(
        self, read: list[Frontier | None], events: Sequence[Event], times: Sequence[float]
    ) -> None:
        frontiers = [frontier for frontier in read if frontier is not None]
        if len(frontiers) < len(read):
            events = list(compress(events, read))
            times = list(compress(times, read))
        sizes = [frontier.size for frontier in frontiers]
        sents = [event.sent for event in events]
        waiting = self._waiting_reads
        waiting.frontiers += frontiers
        waiting.sites += [event.site for event in events]
        waiting.times += times
        waiting.sents += sents
        if sizes != (reported := [event.size for event in events]):
            self._other_sizes += sum(map(ne, sizes, reported))
        if sents.count(None) < len(sents):
            pairs = zip(sents, sizes, strict=True)
            self._range_reads += sum(sent is not None and sent < size for sent, size in pairs)

    def _add_object(self, name: str) -> int:
        number = self._numbers[name] = len(self._numbers)
        self._lives.append(None)
        self._frontiers.append(None)
        for copies in self._copies:
            copies.append(None)
        return number

    def _change(self, number: int, event: Event, now: float) -> Verdict:
        """Judge an event that may begin or end a version."""
        verdict, self._lives[number] = judge(self._lives[number], event, now, self._terms.tombstone_seconds)
        if verdict not in ("first_read", "write", "delete"):
            if event.held_at is None:  # each further holder repeats a write, which is nothing to warn of
                self._unused[verdict] = self._unused.get(verdict, 0) + 1
            return verdict
        if (frontier := self._frontiers[number]) is not None:
            self._waiting_ends.append((frontier, now))
        if verdict == "delete":
            if frontier is not None:
                self._trash.add(event.site, frontier.size, now, self._terms.rule_for(event.object))
            self._frontiers[number] = None
            return verdict
        home = event.site if verdict == "write" else self._terms.first_seen_at(event)
        self._frontiers[number] = self._optimum.birth(home, event.size, now, event.object)
        self._homes.add(home)
        if verdict == "write":
            self._writes += 1
        if verdict == "first_read" and home != event.served_by:
            self._assumed_at_origin += 1
        return verdict

    def _catch_up_optimum(self) -> None:
        waiting = self._waiting_reads
        prices = self._terms.prices
        read_in_bulk(self._optimum, prices, waiting.frontiers, waiting.sites, waiting.times, waiting.sents)
        self._optimum.price_unread(frontier for frontier, _ in self._waiting_ends)
        self._ended += fsum(self._optimum.cost(frontier, now) for frontier, now in self._waiting_ends)
        self._waiting_reads = _WaitingReads()
        self._waiting_ends = []


def _both(first: _Listener, second: _Listener | None) -> _Listener:
    if second is None:
        return first

    def tell_both(decision: Decision) -> None:
        first(decision)
        second(decision)

    return tell_both
