"""Takes one partition's audit through its journal, in steps of bounded size.

Closing a window, changing terms and adding a shadow can each touch any number of objects. So each is first
noted in the books, and then done a part at a time by `work`. An audit that is killed between two parts finds
the note in the books, and goes on from there.
"""

from collections.abc import Sequence
from math import inf

from msgspec.structs import replace

from offline_audit.auditor import Auditor
from offline_audit.books import Books, Rewrite
from offline_audit.inheritance import FindFirsts, add_shadows, change_terms, describe, waive
from offline_audit.journal import Checkpoint
from offline_audit.shadows import ShadowState
from offline_audit.tracking import Tracker, Unsaved
from offline_audit.windows import HOME, Totals, Window
from policies.events import Event
from policies.terms import Terms


class Bookkeeper:
    """Applies the journal's steps to the books. It keeps a shadow of `home` besides those asked for.

    At first, and after each step, call `work` and commit until it is done.
    """

    def __init__(
        self, books: Books, tracker: Tracker, shadows: Sequence[str], find_firsts: FindFirsts
    ) -> None:
        self.books = books
        self._tracker = tracker
        self._wanted = [*shadows, HOME]
        self._find_firsts = find_firsts
        self._windows: dict[tuple[int, float], Window] = {}  # unsaved, by baseline and end
        self._drop_unwanted(books.shadows)
        if books.rewrite is not None:
            self._drop_unwanted(books.rewrite.shadows)
        self._auditor = None
        if books.terms is not None and books.rewrite is None:
            self._auditor = Auditor(books, books.terms, tracker)

    @property
    def unsaved(self) -> int:
        return len(self._tracker.changed) + len(self._windows)

    def feed(self, timed_events: Sequence[tuple[Event, float]]) -> None:
        self._require_auditor().feed(timed_events)

    def close(self, checkpoint: Checkpoint) -> None:
        self.books.closing = checkpoint

    def amend(self, terms: Terms) -> None:
        """Go on under terms that need no new baseline."""
        self._require_auditor().save_shadows()
        self.books.terms = terms
        self._auditor = Auditor(self.books, terms, self._tracker)

    def rebase(self, terms: Terms, time: float | None, ledger_total: float) -> None:
        """Start a baseline. Unless it is the first, a checkpoint at `time` has just been closed."""
        old = self.books
        if old.terms is None:
            old.terms = terms
            old.second_transfer_at_cut = 0.0
        else:
            since_baseline = Totals() if old.window is None else old.window.after
            changeover = ledger_total - old.ledger_at_baseline - since_baseline.cost
            old.savings.add_changeover(old.clock, cost=changeover)
            self.books = replace(
                old.successor("terms_changed"),
                terms=old.terms,  # until the rewrite is done
                shadows=old.shadows,
                events=old.events,
                events_at_cut=old.events,
                second_transfer_at_cut=old.second_transfer_at_cut,
            )
        books = self.books
        books.ledger_at_baseline = ledger_total
        books.clock = -inf if time is None else time
        books.rewrite = Rewrite(terms, self._missing_shadows())
        for state in books.shadows.values():
            state.learned = b""  # as the controller's policy forgets
        self._auditor = None

    def work(self, limit: int) -> bool:
        """Go on with about `limit` objects. False means: commit, and call again."""
        books = self.books
        if books.closing is not None and self._auditor is not None:
            window = self._auditor.close(books.closing, limit)
            if window is None:
                return False
            self._windows[window.basis.number, window.end] = window
            books.closing = None
        if books.terms is None:
            return True
        # Only at a cut is the controller's cost known, to compare a new shadow with.
        if books.rewrite is None and books.at_cut and (missing := self._missing_shadows()):
            books.rewrite = Rewrite(None, missing)
        if books.rewrite is None:
            return True
        if not self._tracker.changed:  # the pass goes by the saved names, so commit first
            self._rewrite(books.terms, books.rewrite, limit)
        return False

    def take_unsaved(self) -> tuple[Unsaved, list[Window]]:
        """The objects and windows to commit together with `books`."""
        windows = list(self._windows.values())
        self._windows = {}
        if self._auditor is not None:
            self._auditor.save_shadows()
        return self._tracker.take_unsaved(), windows

    def _require_auditor(self) -> Auditor:
        if self._auditor is None:
            raise ValueError("the journal has events before any terms")
        return self._auditor

    def _drop_unwanted(self, shadows: dict[str, ShadowState]) -> None:
        for policy in shadows.keys() - self._wanted:
            del shadows[policy]

    def _missing_shadows(self) -> dict[str, ShadowState]:
        return {policy: ShadowState() for policy in self._wanted if policy not in self.books.shadows}

    def _rewrite(self, terms: Terms, rewrite: Rewrite, limit: int) -> None:
        """Take the next objects from `terms` and the running shadows to those of `rewrite`."""
        books = self.books
        tracker = self._tracker
        if self._auditor is not None:
            self._auditor.save_shadows()
        running = books.shadows
        books.shadows = running | rewrite.shadows
        new = Auditor(books, rewrite.terms or terms, tracker)
        names = tracker.saved.names(rewrite.after, limit)
        if rewrite.terms is None:
            add_shadows(new, rewrite.shadows, tracker.edit(names))
        else:
            if not rewrite.after:
                describe(new)
            # The old side only moves copies off removed sites. What was learnt belongs to the new side.
            unlearnt = {policy: ShadowState(state.ledger) for policy, state in running.items()}
            old = Auditor(replace(books, shadows=unlearnt), terms, tracker)
            change_terms(old, new, tracker.edit(names), self._find_firsts)
        waive(new)

        if len(names) == limit:
            new.save_shadows()
            rewrite.after = names[-1]
            books.shadows = running
            self._auditor = None
        else:
            books.terms = new.terms
            books.rewrite = None
            self._auditor = new
