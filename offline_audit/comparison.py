"""Runs several policies and the optimum over the same events."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice
from math import fsum

from offline_audit.bulk_reads import read_in_bulk
from offline_audit.optimum import Frontier, Optimum
from policies.copies import Copies
from policies.events import Decision, Event
from policies.ledger import Ledger
from policies.lifecycle import Life, Verdict, judge
from policies.placer import Placer
from policies.terms import Terms

BATCH_EVENTS = 16_384
MAX_WAITING_READS = 250_000
MAX_WAITING_ENDS = 10_000

_Judged = list[tuple[int, Verdict, Event, float]]  # the object's number first, the effective time last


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

    def ratio(self, policy: str) -> float | None:
        return self.ledgers[policy].total / self.optimum if self.optimum > 0 else None

    def saving(self, policy: str, baseline: str) -> float | None:
        """The share of the baseline's cost that the policy avoids; negative if it costs more."""
        cost = self.spent(baseline)
        return 1 - self.spent(policy) / cost if cost > 0 else None

    def spent(self, policy: str) -> float:
        """With second transfers, which are outside the ratio but on the bill."""
        return self.ledgers[policy].total + self.ledgers[policy].second_transfer


class Comparison:
    """Holds every object in memory, and no event.

    `on_decision` hears the first policy. Each object's decisions come in order, but an expiry fires only
    when its object is next touched, so a stable sort by time is needed to put all of them in order.
    """

    def __init__(
        self, terms: Terms, policies: Sequence[str], on_decision: Callable[[Decision], None] | None = None
    ) -> None:
        self._terms = terms
        self._optimum = Optimum(terms)
        self._placers = [
            Placer(replace(terms, policy=policy), Ledger(), None if number else on_decision)
            for number, policy in enumerate(policies)
        ]
        # Objects are numbered as they appear, and each list has one entry for each.
        self._numbers: dict[str, int] = {}
        self._lives: list[Life | None] = []
        self._frontiers: list[Frontier | None] = []
        self._copies: list[list[Copies | None]] = [[] for _ in policies]
        # The optimum takes reads in bulk, and prices a version that ended once its reads are in.
        self._waiting_reads: tuple[list[Frontier], list[str], list[float]] = ([], [], [])
        self._waiting_ends: list[tuple[Frontier, float]] = []
        self._ended = 0.0  # the optimum of the versions that are gone
        self._events = self._other_sizes = 0
        self._unused: dict[Verdict, int] = {}

    def feed(self, timed_events: Iterable[tuple[Event, float]]) -> None:
        """Apply events, each at its effective time. Those of one object must come in order of that time.

        A policy that learns across objects learns in the order in which they are fed.
        """
        remaining = iter(timed_events)
        while judged := self._judge(islice(remaining, BATCH_EVENTS)):
            self._events += len(judged)
            if len(self._waiting_reads[0]) > MAX_WAITING_READS or len(self._waiting_ends) > MAX_WAITING_ENDS:
                self._catch_up_optimum()
            for placer, copies in zip(self._placers, self._copies, strict=True):
                apply = placer.apply
                for number, verdict, event, now in judged:
                    copies[number] = apply(copies[number], verdict, event, now)

    def result(self, horizon: float) -> Result:
        """No event fed so far may be later than `horizon`, and none fed afterwards earlier."""
        self._catch_up_optimum()
        for placer, all_copies in zip(self._placers, self._copies, strict=True):
            for name, copies in zip(self._numbers, all_copies, strict=True):
                if copies is not None and copies.due < horizon:
                    placer.expire(name, copies, horizon)
            placer.ledger.accrue(self._terms.prices, horizon)
        live = fsum(
            self._optimum.cost(frontier, horizon) for frontier in self._frontiers if frontier is not None
        )
        return Result(
            horizon=horizon,
            events=self._events,
            objects=len(self._numbers),
            optimum=self._ended + live,
            exact=self._optimum.exact,
            ledgers={placer.terms.policy: deepcopy(placer.ledger) for placer in self._placers},
            unused=dict(self._unused),
            other_sizes=self._other_sizes,
        )

    def _judge(self, timed_events: Iterable[tuple[Event, float]]) -> _Judged:
        numbers, frontiers = self._numbers, self._frontiers
        read, sites, times = self._waiting_reads
        judged: _Judged = []
        for event, now in timed_events:
            number = numbers.get(event.object)
            if number is None:
                number = numbers[event.object] = len(numbers)
                self._lives.append(None)
                frontiers.append(None)
                for copies in self._copies:
                    copies.append(None)
            frontier = frontiers[number]
            if (
                frontier is not None and event.op == "read"
            ):  # of a live version, which leaves nothing to judge
                judged.append((number, "read", event, now))
                read.append(frontier)
                sites.append(event.site)
                times.append(now)
                if frontier.size != event.size:
                    self._other_sizes += 1
            else:
                judged.append((number, self._change(number, event, now), event, now))
        return judged

    def _change(self, number: int, event: Event, now: float) -> Verdict:
        verdict, self._lives[number] = judge(self._lives[number], event, now, self._terms.tombstone_seconds)
        if verdict in ("first_read", "write", "delete"):
            if (frontier := self._frontiers[number]) is not None:
                self._waiting_ends.append((frontier, now))
            self._frontiers[number], _ = self._optimum.apply(None, verdict, event, now)
        else:
            self._unused[verdict] = self._unused.get(verdict, 0) + 1
        return verdict

    def _catch_up_optimum(self) -> None:
        read_in_bulk(self._optimum, self._terms.prices, *self._waiting_reads)
        self._ended += fsum(self._optimum.cost(frontier, now) for frontier, now in self._waiting_ends)
        self._waiting_reads, self._waiting_ends = ([], [], []), []
