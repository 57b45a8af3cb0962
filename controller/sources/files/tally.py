"""Counts what did not become an event."""

import sys
from dataclasses import dataclass

from controller.errors import UsageError
from controller.sources.event_json import RejectedError

MAX_SHOWN = 5


def warn(message: str) -> None:
    print(f"dynrep: {message}", file=sys.stderr)


@dataclass
class Tally:
    skip_bad_rows: bool = False
    rejected: int = 0
    ignored: int = 0  # requests that are no demand
    served_remotely: bool = False  # some events came from a store's log

    def bad_row(self, place: str, error: RejectedError) -> None:
        if not self.skip_bad_rows:
            raise UsageError(f"{place}: {error} (--skip-bad-rows leaves such rows out)")
        self.reject(place, error)

    def reject(self, place: str, error: RejectedError) -> None:
        self.rejected += 1
        if self.rejected <= MAX_SHOWN:
            warn(f"{place}: {error}")

    def summarize(self) -> None:
        if self.rejected:
            warn(f"skipped {self.rejected:,} bad {'row' if self.rejected == 1 else 'rows or messages'}")
        if self.ignored:
            warn(f"requests ignored as no demand (failures, listings, HEADs, agents' own): {self.ignored:,}")
