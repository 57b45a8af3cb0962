"""Reads small files that were read a moment ago, without the thread that would cost more than the read.

The system still has such a file in memory, so the event loop does not wait for a disk. The path is not walked
with the care of `Tree`. That is safe, because bytes are taken only from the very file that `Tree` found, and
only if nothing about it has changed since.
"""

import contextlib
import os
import time
from pathlib import Path

from controller.agent.stores.base import Entry, Peek
from controller.agent.stores.tree import entry_of

RECENT_SECONDS = 10.0
MAX_FILES = 10_000


class RecentFiles:
    def __init__(self, root: Path) -> None:
        self._root = str(root)
        self._read: dict[str, tuple[Entry, float]] = {}  # with the time, the oldest first

    def note(self, name: str, entry: Entry) -> None:
        self._read.pop(name, None)
        if len(self._read) >= MAX_FILES:
            del self._read[next(iter(self._read))]
        self._read[name] = (entry, time.monotonic())

    def peek(self, name: str) -> Peek | None:
        """None if the careful way must be taken."""
        entry, read_at = self._read.get(name, (None, 0.0))
        if entry is None or time.monotonic() - read_at > RECENT_SECONDS:
            return None
        with contextlib.suppress(OSError):
            descriptor = os.open(f"{self._root}/{name}", os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                if entry_of(os.fstat(descriptor)) == entry:
                    content = os.pread(descriptor, entry.size, 0)
                    if len(content) == entry.size and entry_of(os.fstat(descriptor)) == entry:
                        return Peek(entry, content)
            finally:
                os.close(descriptor)
        return None
