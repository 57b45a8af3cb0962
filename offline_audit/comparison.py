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

BATCH_EVENTS = 65_536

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
        cost = self.ledgers[baseline].total
        return 1 - self.ledgers[policy].total / cost if cost > 0 else None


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
        self._ended = 0.0  # the optimum of the versions that are gone
        self._events = self._other_sizes = 0
        self._unused: dict[Verdict, int] = {}

    def feed(self, timed_events: Iterable[tuple[Event, float]]) -> None:
        """Apply events, each at its effective time. Those of one object must come in order of that time."""
        remaining = iter(timed_events)
        while judged := self._judge(islice(remaining, BATCH_EVENTS)):
            self._events += len(judged)
            unborn = [None] * (len(self._lives) - len(self._frontiers))
            self._frontiers += unborn
            self._optimize(judged)
            for placer, copies in zip(self._placers, self._copies, strict=True):
                copies += unborn
                apply = placer.apply
                for number, verdict, event, now in judged:
                    copies[number] = apply(copies[number], verdict, event, now)

    def result(self, horizon: float) -> Result:
        """No event fed so far may be later than `horizon`, and none fed afterwards earlier."""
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
        numbers, lives, tombstone_seconds = self._numbers, self._lives, self._terms.tombstone_seconds
        judged: _Judged = []
        for event, now in timed_events:
            number = numbers.get(event.object)
            if number is None:
                number = numbers[event.object] = len(lives)
                lives.append(None)
            verdict, life = judge(lives[number], event, now, tombstone_seconds)
            lives[number] = life
            if life.size != event.size and verdict == "read":
                self._other_sizes += 1
            judged.append((number, verdict, event, now))
        return judged

    def _optimize(self, judged: _Judged) -> None:
        optimum, frontiers = self._optimum, self._frontiers
        read, sites, times, ended = [], [], [], []
        for number, verdict, event, now in judged:
            frontier = frontiers[number]
            if verdict == "read" and frontier is not None:
                read.append(frontier)
                sites.append(event.site)
                times.append(now)
            elif verdict in ("first_read", "write", "delete"):
                if frontier is not None:
                    ended.append((frontier, now))  # priced once its waiting reads are in
                frontiers[number], _ = optimum.apply(None, verdict, event, now)
            else:
                self._unused[verdict] = self._unused.get(verdict, 0) + 1
        read_in_bulk(optimum, self._terms.prices, read, sites, times)
        self._ended += fsum(optimum.cost(frontier, now) for frontier, now in ended)
