"""Counts what did not become an event, and what was assumed about the rest."""

import sys
from dataclasses import dataclass, field

from controller.errors import UsageError
from controller.sources.event_json import RejectedError
from controller.sources.findings import Findings, counted

MAX_SHOWN = 5


def warn(message: str) -> None:
    print(f"dynrep: {message}", file=sys.stderr)


@dataclass
class Tally(Findings):
    """The findings of one command, with its bad rows."""

    skip_bad_rows: bool = False
    rejected: int = 0
    served_remotely: bool = False  # some events came from a store's log
    assumptions: list[str] = field(default_factory=list)  # sentences about how files were read
    _other_doubts: list[str] = field(default_factory=list)

    def bad_row(self, place: str, error: RejectedError) -> None:
        if not self.skip_bad_rows:
            raise UsageError(f"{place}: {error} (--skip-bad-rows leaves such rows out)")
        self.reject(place, error)

    def reject(self, place: str, error: RejectedError) -> None:
        self.rejected += 1
        if self.rejected <= MAX_SHOWN:
            warn(f"{place}: {error}")

    def assume(self, sentence: str, doubt: str | None = None) -> None:
        """`doubt` names the assumption in a few words, if a wrong one can make a saving false."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)
        if doubt is not None:
            self.doubt(doubt)

    def doubt(self, phrase: str) -> None:
        if phrase not in self._other_doubts:
            self._other_doubts.append(phrase)

    def doubts(self, more_than: float) -> list[str]:
        skipped = ["skipped rows"] if self.rejected > more_than else []
        return [*self._other_doubts, *super().doubts(more_than), *skipped]

    def notes(self) -> list[str]:
        skipped = [f"Skipped {counted(self.rejected, 'bad row')}."] if self.rejected else []
        return [*skipped, *super().notes(), *self.assumptions]

    def summarize(self) -> None:
        """Print the notes on standard error."""
        for note in self.notes():
            warn(note[0].lower() + note[1:])
