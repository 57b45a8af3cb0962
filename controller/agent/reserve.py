"""Holds back some disk space, so that a full site can still delete.

Deleting takes a little room before it frees any: the agent's database must record the change, and a folder
store makes a small file. So each of the agent's folders keeps a file of ballast. When a write fails for want
of room, a slice of it is given up and the write is tried again. While any is missing the site counts as full
and takes no new bytes, which would only use up that room.
"""

import contextlib
import os
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path

MAX_BYTES = 8 * 2**20
DISK_SHARE = 0.05  # of a small disk
SLICES = 8


class Reserve:
    """Implements `Space`. The database's thread calls it too."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self._ballasts = [_Ballast(folder) for folder in folders]
        self._lock = threading.Lock()
        self.full = False

    def release_some(self) -> bool:
        with self._lock:
            self.full = True
            released = [ballast.shrink() for ballast in self._ballasts]
            return any(released)

    def refill(self) -> None:
        """Take back what was given up, if there is room to spare, and note whether there is."""
        with self._lock:
            refilled = [ballast.refill() for ballast in self._ballasts]
            self.full = not all(refilled)


class _Ballast:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "reserve"
        self._whole_bytes = min(MAX_BYTES, int(shutil.disk_usage(folder).total * DISK_SHARE))

    def _size(self) -> int:
        with contextlib.suppress(FileNotFoundError):
            return self._path.stat().st_size
        return 0

    def shrink(self) -> bool:
        try:
            size = self._size()
            os.truncate(self._path, max(0, size - self._whole_bytes // SLICES))
        except OSError:
            return False
        return size > 0

    def refill(self) -> bool:
        """Returns whether the disk has room: the whole ballast, and a slice more."""
        try:
            missing = max(0, self._whole_bytes - self._size())
            if shutil.disk_usage(self._path.parent).free < missing + self._whole_bytes // SLICES:
                return False
            if missing:
                with self._path.open("ab") as file:
                    file.write(os.urandom(missing))  # zeros would take no room on a disk that compresses
        except FileNotFoundError:  # the disk is gone, which the store's own check reports
            return True
        except OSError:
            return False
        return True
