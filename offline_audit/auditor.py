"""Sets one partition's ledger against the optimum of its events, checkpoint by checkpoint.

Each object counts in the optimum by a line. Only an event or a timer replaces it, so closing a window takes
time for the objects that changed in it and none for the others.
"""

from collections.abc import Sequence
from math import fsum, inf

from offline_audit.books import Books
from offline_audit.bulk_reads import read_in_bulk
from offline_audit.bulk_trends import trends_in_bulk
from offline_audit.journal import Checkpoint
from offline_audit.optimum import Optimum
from offline_audit.shadows import Judged, Shadow
from offline_audit.tracking import Tracked, Tracker, Unsaved
from offline_audit.windows import Totals, Window, exceeds
from policies.base import Policy
from policies.events import Event
from policies.lifecycle import judge
from policies.registry import make_policy
from policies.terms import Terms


class Auditor:
    """Serves one set of terms and shadows: build another when either changes."""

    def __init__(self, books: Books, terms: Terms, tracker: Tracker) -> None:
        self.books, self.terms, self.tracker = books, terms, tracker
        self.optimum, self.policy = Optimum(terms), _running_policy(terms)
        self.shadows = [Shadow(policy, terms, state) for policy, state in books.shadows.items()]
        self.unsettled: dict[str, Tracked] = {}  # whose lines and timers are out of date

    def feed(self, timed_events: Sequence[tuple[Event, float]]) -> None:
        """Apply some events, each at its effective time, in order of that."""
        books, tombstone_seconds = self.books, self.terms.tombstone_seconds
        objects = self.tracker.edit([event.object for event, _ in timed_events])
        self.unsettled |= objects
        judged: list[Judged] = []
        for event, now in timed_events:
            tracked = objects[event.object]
            verdict, tracked.life = judge(tracked.life, event, now, tombstone_seconds)
            judged.append((tracked, verdict, event, now))
        self._optimize(judged)
        for shadow in self.shadows:
            shadow.apply(judged)
        if books.basis.time is None:
            books.basis.time = timed_events[0][1]
        books.clock, books.at_cut = timed_events[-1][1], False
        books.events += len(judged)

    def _optimize(self, judged: list[Judged]) -> None:
        books, optimum = self.books, self.optimum
        read, sites, times, sents, ended = [], [], [], [], []
        for tracked, verdict, event, now in judged:
            frontier = tracked.frontier
            if verdict == "read" and frontier is not None:
                read.append(frontier)
                sites.append(event.site)
                times.append(now)
                sents.append(event.sent)
            elif verdict in ("first_read", "write", "delete"):
                if frontier is not None:
                    ended.append((frontier, now))  # priced once its waiting reads are in
                tracked.frontier = born = optimum.apply(None, verdict, event, now)[0]
                if born is not None and books.basis.bound is not None:
                    books.allowance += self.policy.allowance(born.first, born.size)
        read_in_bulk(optimum, self.terms.prices, read, sites, times, sents)
        books.growth.gained += fsum(optimum.cost(frontier, now) for frontier, now in ended)

    def settle(self) -> None:
        """Bring the lines, shadows and timers of the objects that changed up to the clock."""
        now, growth = self.books.clock, self.books.growth
        shadows = [(shadow.policy, shadow.placer.expire) for shadow in self.shadows]
        wake_at = self.tracker.wake_at
        live = [tracked.frontier for tracked in self.unsettled.values() if tracked.frontier is not None]
        trends = iter(trends_in_bulk(self.optimum, self.terms.prices, live, now))
        growth.advance(now)
        gains: list[float] = []
        slopes: list[float] = []
        for name, tracked in self.unsettled.items():
            cost, slope, due = 0.0, 0.0, inf
            if tracked.frontier is not None:
                cost, slope, due = next(trends)
                for policy, expire in shadows:
                    copies = tracked.shadows[policy]
                    if copies.due < now:
                        expire(name, copies, now)
                    if copies.due < due:
                        due = copies.due
            elif tracked.life is not None and (forget_at := tracked.life.forget_at) is not None:
                tracked.shadows.clear()  # or one that is off the list now would find its old copies later
                tracked.life, due = (None, inf) if forget_at < now else (tracked.life, forget_at)
            gains.append(cost - tracked.cost - tracked.slope * (now - tracked.at))
            if slope != tracked.slope:
                slopes += (slope, -tracked.slope)
            tracked.cost, tracked.slope, tracked.at = cost, slope, now
            if due < tracked.timer:
                wake_at(name, tracked, due)
        growth.gained += fsum(gains)
        growth.tilt(slopes)
        self.unsettled = {}

    def close(self, checkpoint: Checkpoint, limit: int) -> Window | None:
        """None means that more than `limit` timers were due: commit, and call again."""
        books = self.books
        books.clock = now = checkpoint.time
        fired, complete = self.tracker.fire(now, limit)
        self.unsettled |= fired
        self.settle()
        if not complete:
            return None

        if books.basis.time is None:
            books.basis.time = now
        previous = books.window
        start, before = (books.basis.time, Totals()) if previous is None else (previous.end, previous.after)
        after = self._add_up(checkpoint, before)
        if previous is not None and previous.end == now:  # late events came after a checkpoint at this time
            start, before = previous.start, previous.before
        # What the ledger's sums can be off by, even when the optimum is nothing.
        rounding = 1e-12 * (1 + checkpoint.storage + checkpoint.transfer) + 1e-6 * sum(books.growth.slope)
        exceeded = exceeds(after, books.basis.bound, rounding)
        books.exceeded_windows += exceeded
        books.growth.gained, books.at_cut = 0.0, True
        books.events = books.events_at_cut = checkpoint.events
        books.window = Window(books.basis, start, now, before, after, exceeded)
        return books.window

    def _add_up(self, checkpoint: Checkpoint, before: Totals) -> Totals:
        books = self.books
        cost = checkpoint.storage + checkpoint.transfer - books.ledger_at_baseline
        shadows = dict(before.shadows)
        for shadow in self.shadows:
            own, controllers = shadows.get(shadow.policy, (0.0, 0.0))
            shadows[shadow.policy] = (own + shadow.bill(checkpoint.time), controllers + (cost - before.cost))
        return Totals(
            cost,
            before.optimum + max(0.0, books.growth.gained),
            books.allowance,
            before.events + checkpoint.events - books.events_at_cut,
            before.miscounted + abs(checkpoint.events - books.events),
            shadows,
        )

    def take_unsaved(self) -> Unsaved:
        """Commit this together with `books`."""
        self.settle()
        for shadow in self.shadows:
            shadow.save()
        return self.tracker.take_unsaved()


def _running_policy(terms: Terms) -> Policy:
    try:
        return make_policy(terms)
    except LookupError:  # a plug-in of the past, uninstalled since; its bound is unknown
        return Policy(terms)
