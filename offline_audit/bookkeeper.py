"""Takes one partition's audit through its journal, in steps of bounded size."""

from collections.abc import Sequence
from math import inf

from msgspec.structs import replace

from offline_audit.auditor import Auditor
from offline_audit.books import Books, Rewrite
from offline_audit.inheritance import FindFirsts, add_shadows, change_terms, describe, waive
from offline_audit.journal import Checkpoint
from offline_audit.shadows import ShadowState
from offline_audit.tracking import Tracker, Unsaved
from offline_audit.windows import Window
from policies.events import Event
from policies.terms import Terms


class Bookkeeper:
    """At first, and after `feed`, `close` or `rebase`, call `work` and commit until it is done."""

    def __init__(
        self, books: Books, tracker: Tracker, shadows: Sequence[str], find_firsts: FindFirsts
    ) -> None:
        self.books, self._tracker, self._wanted, self._find_firsts = books, tracker, shadows, find_firsts
        self._windows: dict[tuple[int, float], Window] = {}
        for running in [books.shadows, *([books.rewrite.shadows] if books.rewrite else [])]:
            for policy in running.keys() - shadows:
                del running[policy]
        self._auditor = None
        if books.terms is not None and books.rewrite is None:
            self._auditor = Auditor(books, books.terms, tracker)

    @property
    def unsaved(self) -> int:
        return len(self._tracker.changed) + len(self._windows)

    def feed(self, timed_events: Sequence[tuple[Event, float]]) -> None:
        if self._auditor is None:
            raise ValueError("the journal has events before any terms")
        self._auditor.feed(timed_events)

    def close(self, checkpoint: Checkpoint) -> None:
        self.books.closing = checkpoint

    def rebase(self, terms: Terms, time: float | None, ledger_total: float) -> None:
        """Start a baseline. Unless it is the first, a checkpoint at `time` has just been closed."""
        old = self.books
        if old.terms is not None:
            self.books = replace(
                old.successor("terms_changed"),
                shadows=old.shadows,
                events=old.events,
                events_at_cut=old.events,
            )
        books = self.books
        books.terms, books.ledger_at_baseline = old.terms or terms, ledger_total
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
            self._windows[window.basis.number, window.end], books.closing = window, None
        if books.terms is None:
            return True
        # Only at a cut is the controller's cost known, to compare a new shadow with.
        if books.rewrite is None and books.at_cut and (missing := self._missing_shadows()):
            books.rewrite = Rewrite(None, missing)
        return books.rewrite is None or self._rewrite(books.terms, books.rewrite, limit)

    def _missing_shadows(self) -> dict[str, ShadowState]:
        return {policy: ShadowState() for policy in self._wanted if policy not in self.books.shadows}

    def _rewrite(self, terms: Terms, rewrite: Rewrite, limit: int) -> bool:
        books, tracker = self.books, self._tracker
        if tracker.changed:
            return False  # the pass goes by the saved names
        if self._auditor is not None:
            for shadow in self._auditor.shadows:
                shadow.save()
        old, running = Auditor(books, terms, tracker), books.shadows
        books.shadows = running | rewrite.shadows
        self._auditor, new = None, Auditor(books, rewrite.terms or terms, tracker)
        names = tracker.saved.names(rewrite.after, limit)
        if rewrite.terms is None:
            add_shadows(new, rewrite.shadows, tracker.edit(names))
        else:
            describe(new)
            change_terms(old, new, tracker.edit(names), self._find_firsts)
        waive(new)
        if len(names) == limit:
            rewrite.after, books.shadows = names[-1], running
        else:
            books.terms, books.rewrite, self._auditor = new.terms, None, new
        return False

    def take_unsaved(self) -> tuple[Unsaved, list[Window]]:
        """Commit these together with `books`."""
        windows, self._windows = list(self._windows.values()), {}
        return (self._auditor or self._tracker).take_unsaved(), windows
