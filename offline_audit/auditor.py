"""Sets one partition's ledger against the optimum of its events and against `home`, at each checkpoint.

Each object counts in the optimum by a line. Only an event or a timer replaces it, so closing a window takes
time for the objects that changed in it and none for the others.
"""

from collections.abc import Sequence
from math import fsum, inf

from offline_audit.books import Books
from offline_audit.bulk_reads import read_in_bulk
from offline_audit.bulk_trends import trends_in_bulk
from offline_audit.frontier import Frontier
from offline_audit.guarantees import Guarantees, running_policy
from offline_audit.journal import Checkpoint
from offline_audit.optimum import Optimum
from offline_audit.shadows import Judged, Shadow
from offline_audit.tracking import Tracked, Tracker, Unsaved
from offline_audit.windows import HOME, Totals, Window, exceeds, overspends
from policies.events import Event
from policies.lifecycle import judge
from policies.terms import Terms

LEDGER_PRECISION = 1e-12  # relative to its totals since the catalog began
TIME_PRECISION_SECONDS = 1e-6


class Auditor:
    """Feeds events to the optimum and the shadows, and closes windows.

    It serves one set of terms and shadows: build another when either changes.
    """

    def __init__(self, books: Books, terms: Terms, tracker: Tracker) -> None:
        self.books = books
        self.terms = terms
        self.tracker = tracker
        self.optimum = Optimum(terms)
        self.policy = running_policy(terms)
        self.guarantees = Guarantees(books, self.policy, self.optimum.exact)
        self.shadows = [Shadow(policy, terms, state) for policy, state in books.shadows.items()]
        self.unsettled: dict[str, Tracked] = {}  # whose lines and timers are out of date

    def feed(self, timed_events: Sequence[tuple[Event, float]]) -> None:
        """Apply some events, each at its effective time, in order of that."""
        books = self.books
        objects = self.tracker.edit([event.object for event, _ in timed_events])
        self.unsettled |= objects
        judged = self._optimize(objects, timed_events)
        for shadow in self.shadows:
            shadow.apply(judged)
        if books.basis.time is None:
            books.basis.time = timed_events[0][1]
        books.clock = timed_events[-1][1]
        books.at_cut = False
        books.events += len(judged)

    def _optimize(
        self, objects: dict[str, Tracked], timed_events: Sequence[tuple[Event, float]]
    ) -> list[Judged]:
        """Judge the events, and take the optimum through them."""
        tombstone_seconds = self.terms.tombstone_seconds
        judged: list[Judged] = []
        frontiers: list[Frontier] = []
        reads: list[Event] = []
        times: list[float] = []
        ended: list[tuple[Frontier, float]] = []  # priced once their waiting reads are in
        for event, now in timed_events:
            tracked = objects[event.object]
            frontier = tracked.frontier
            if frontier is not None and event.op == "read":  # a read of a live version needs no judging
                judged.append((tracked, "read", event, now))
            else:
                verdict, tracked.life = judge(tracked.life, event, now, tombstone_seconds)
                judged.append((tracked, verdict, event, now))
                if verdict not in ("first_read", "write", "delete"):
                    continue
                if frontier is not None:
                    ended.append((frontier, now))
                frontier = tracked.frontier = None if verdict == "delete" else self._birth(event, now)
                if frontier is None or verdict == "write":
                    continue
            frontiers.append(frontier)
            reads.append(event)
            times.append(now)
            if event.sent is not None and event.sent < frontier.size:
                self.guarantees.note_range_read(event.site, frontier.size - event.sent)
        sites = [read.site for read in reads]
        read_in_bulk(self.optimum, self.terms.prices, frontiers, sites, times, [read.sent for read in reads])
        self.optimum.price_unread(frontier for frontier, _ in ended)
        self.books.growth.gained += fsum(self.optimum.cost(frontier, now) for frontier, now in ended)
        return judged

    def _birth(self, event: Event, now: float) -> Frontier:
        home = self.terms.first_seen_at(event) if event.op == "read" else event.site
        self.guarantees.note_birth(home, event.size)
        return self.optimum.birth(home, event.size, now, event.object)

    def settle(self) -> None:
        """Bring the lines, shadows and timers of the objects that changed up to the clock."""
        now = self.books.clock
        growth = self.books.growth
        live = [tracked.frontier for tracked in self.unsettled.values() if tracked.frontier is not None]
        trends = iter(trends_in_bulk(self.optimum, self.terms.prices, live, now))
        growth.advance(now)
        gains: list[float] = []
        slope_changes: list[float] = []
        for name, tracked in self.unsettled.items():
            if tracked.frontier is None:
                cost = slope = 0.0
                due = _age_tombstone(tracked, now)
            else:
                cost, slope, due = next(trends)
                for shadow in self.shadows:
                    copies = tracked.shadows[shadow.policy]
                    if copies.due < now:
                        shadow.placer.expire(name, copies, now)
                    if copies.due < due:
                        due = copies.due
            gains.append(cost - tracked.cost - tracked.slope * (now - tracked.at))
            if slope != tracked.slope:
                slope_changes += (slope, -tracked.slope)
            tracked.cost = cost
            tracked.slope = slope
            tracked.at = now
            if due < tracked.timer:
                self.tracker.wake_at(name, tracked, due)
        growth.gained += fsum(gains)
        growth.tilt(slope_changes)
        self.unsettled = {}

    def close(self, checkpoint: Checkpoint, limit: int) -> Window | None:
        """End the open window. None means that more than `limit` timers were due: commit, and call again."""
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
        start = books.basis.time if previous is None else previous.end
        before = Totals() if previous is None else previous.after
        after = self._add_up(checkpoint, before)
        if books.prices_home_alike():
            books.savings.add_window(start, now, before, after)
        if previous is not None and previous.end == now:  # late events came after a checkpoint at this time
            start = previous.start
            before = previous.before

        books.window = self._judge_window(checkpoint, start, before, after)
        books.exceeded_windows += books.window.exceeded
        # A lower bound can dip. The total then waits for it, or the dips would add up to too much.
        books.growth.gained = min(0.0, books.growth.gained)
        books.at_cut = True
        books.events = books.events_at_cut = checkpoint.events
        books.second_transfer_at_cut = checkpoint.second_transfer
        return books.window

    def _add_up(self, checkpoint: Checkpoint, before: Totals) -> Totals:
        books = self.books
        cost = checkpoint.storage + checkpoint.transfer - books.ledger_at_baseline
        second_transfer = None  # in this window, if the journal tells
        if checkpoint.second_transfer is not None and books.second_transfer_at_cut is not None:
            second_transfer = checkpoint.second_transfer - books.second_transfer_at_cut
        controller_bill = cost - before.cost + (second_transfer or 0.0)

        shadows = dict(before.shadows)
        for shadow in self.shadows:
            bill = shadow.bill(checkpoint.time)
            own_second_transfer = shadow.bill_second_transfers()
            if second_transfer is not None:
                bill += own_second_transfer
            own, controllers = shadows.get(shadow.policy, (0.0, 0.0))
            shadows[shadow.policy] = (own + bill, controllers + controller_bill)
        return Totals(
            cost=cost,
            optimum=before.optimum + max(0.0, books.growth.gained),
            allowance=books.allowance,
            events=before.events + checkpoint.events - books.events_at_cut,
            miscounted=before.miscounted + abs(checkpoint.events - books.events),
            shadows=shadows,
        )

    def _judge_window(self, checkpoint: Checkpoint, start: float, before: Totals, after: Totals) -> Window:
        books = self.books
        self.guarantees.require_bound_for(self.terms.origin)  # an earlier release may have stored the bound
        # What the ledger's sums can be off by, even when the optimum is nothing.
        rounding = LEDGER_PRECISION * (1 + checkpoint.storage + checkpoint.transfer)
        rounding += TIME_PRECISION_SECONDS * sum(books.growth.slope)
        overspent = HOME in after.shadows and overspends(after, books.basis, rounding)
        exceeded = overspent or exceeds(after, books.basis.bound, rounding)
        return Window(books.basis, start, checkpoint.time, before, after, exceeded, overspent)

    def take_unsaved(self) -> Unsaved:
        """What has changed about the objects. Commit it together with `books`."""
        self.save_shadows()
        return self.tracker.take_unsaved()

    def save_shadows(self) -> None:
        """Leave in `books` and the tracker all that another auditor needs to go on."""
        self.settle()
        for shadow in self.shadows:
            shadow.save()


def _age_tombstone(tracked: Tracked, now: float) -> float:
    """Forget a deleted object once its tombstone has run out. Returns when to look again."""
    forget_at = None if tracked.life is None else tracked.life.forget_at
    if forget_at is None:
        return inf
    tracked.shadows.clear()  # or a shadow that is off the list now would find its old copies later
    if forget_at < now:
        tracked.life = None
        return inf
    return forget_at
