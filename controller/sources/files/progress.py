"""Shows on standard error how far a long step has come."""

import sys
import time
from typing import Self

BAR_CELLS = 24
_CLEAR_TO_END = "\x1b[K"


class Progress:
    """A bar on a terminal; elsewhere a line now and then. `total` is the count at the end, if known."""

    def __init__(self, step: str, total: int | None = None) -> None:
        self.count = 0
        self.total = total
        self._step = step
        self._terminal = sys.stderr.isatty()
        self._pause_seconds = 0.1 if self._terminal else 5.0
        self._shown_at = 0.0 if self._terminal else time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._terminal:
            sys.stderr.write(_CLEAR_TO_END)
        elif failure is None:
            sys.stderr.write(f"{self._step}: {self.count:,}, done\n")
        sys.stderr.flush()

    def advance(self, count: int, share: float | None = None) -> None:
        self.count += count
        if time.monotonic() - self._shown_at < self._pause_seconds:
            return
        self._shown_at = time.monotonic()
        if self.total:
            share = self.count / self.total
        line = f"{self._step}: {self.count:,}"
        if share is not None:
            share = min(share, 1)
            line += f" ({share:.0%})"
            if self._terminal:
                line = f"[{'#' * int(share * BAR_CELLS):{BAR_CELLS}}] {line}"
        sys.stderr.write(f"{line}{_CLEAR_TO_END}\r" if self._terminal else f"{line}\n")
        sys.stderr.flush()
