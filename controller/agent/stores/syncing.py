"""Makes many files durable at once.

Each `fsync` waits for the disk by itself. Linux's `syncfs` writes out a whole file system in one go, which
for many small files takes a fraction of that. It is used only where it is known to be as good: on ext4 and
XFS, from Linux 5.17, before which it could lose an error. Each file is then asked for any error of its own.
It would also wait for what other programs have written, so it is not used while there is much of that.

Everything here blocks.
"""

import contextlib
import ctypes
import functools
import os
import re
import sys
from pathlib import Path

from controller.agent.stores.disk import start_writing_out
from controller.agent.stores.turns import turn

MIN_FILES = 8
MAX_UNWRITTEN_KIB = 64 * 1024
_FILE_SYSTEMS = ("ext4", "xfs")
_FIRST_LINUX = (5, 17)
_WHOLE = ctypes.c_int64(0)
_ONLY_WAIT = 1  # SYNC_FILE_RANGE_WAIT_BEFORE


def sync_all(device: int, descriptors: list[int]) -> dict[int, OSError]:
    """Sync open files and folders that lie on `device`. Returns the failures, by descriptor."""
    if len(descriptors) >= MIN_FILES and _has_syncfs(device) and _unwritten_kib() <= MAX_UNWRITTEN_KIB:
        try:
            _sync_together(descriptors)
        except OSError as error:  # an error is reported only once, so a second try would prove nothing
            return dict.fromkeys(descriptors, error)
        return {}
    for descriptor in descriptors[1:]:
        start_writing_out(descriptor)
    failures = {}
    for descriptor in descriptors:
        try:
            os.fsync(descriptor)
        except OSError as error:
            failures[descriptor] = error
    return failures


def _sync_together(descriptors: list[int]) -> None:
    _check(_libc().syncfs(descriptors[0]))
    with turn():
        for descriptor in descriptors:
            _check(_libc().sync_file_range(descriptor, _WHOLE, _WHOLE, _ONLY_WAIT))
    # Without a journal, ext4 writes its last blocks after it has flushed the disk. This flushes it again.
    os.fsync(descriptors[0])


def _check(status: int) -> None:
    if status != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _unwritten_kib() -> float:
    with contextlib.suppress(OSError):
        found = re.findall(
            r"^(?:Dirty|Writeback): *(\d+) kB", Path("/proc/meminfo").read_text(), re.MULTILINE
        )
        return sum(map(int, found))
    return float("inf")


@functools.cache
def _has_syncfs(device: int) -> bool:
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if sys.platform != "linux" or release < _FIRST_LINUX or not hasattr(_libc(), "syncfs"):
        return False
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            mount, _, source = line.partition(" - ")
            if mount.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return source.split()[0] in _FILE_SYSTEMS
    return False


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)
