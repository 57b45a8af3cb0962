"""Lets the agent's threads take turns at their runs of short system calls.

Python gives up its interpreter lock for each call. Two such threads on two cores therefore wake each other
every few microseconds, which costs more than the calls do. A turn is only for speed, and guards no data.
"""

import contextlib
import threading
from collections.abc import Iterator

PATIENCE_SECONDS = 0.02  # a thread that waits for a slow disk must not hold up the others for longer
_lock = threading.Lock()


@contextlib.contextmanager
def turn() -> Iterator[None]:
    """Syncs and commits belong outside, so that another thread can work meanwhile."""
    is_taken = _lock.acquire(timeout=PATIENCE_SECONDS)
    try:
        yield
    finally:
        if is_taken:
            _lock.release()
