"""Cleans up after a demo that was killed.

Run as a script, it leads the process group of the demo's parts. Only the demo holds the other end of its
standard input, so that closes however the demo ends.
"""

import contextlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path

REMOVE_SECONDS = 5.0


def kill_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def remove(folder: Path) -> None:
    """Remove the demo's own temporary folder. A dying process may still write there, so keep trying."""
    deadline = time.monotonic() + REMOVE_SECONDS
    while folder.exists() and time.monotonic() < deadline:
        shutil.rmtree(folder, ignore_errors=True)
        time.sleep(0.05)


def main(folder: Path) -> None:
    """Wait until the demo has ended, and then end its parts and remove its folder."""
    group = os.getpid()
    sys.stdin.buffer.read()
    # A leader cannot leave its group, so its child does the work.
    if os.fork() == 0:
        os.setsid()
        kill_group(group)
        remove(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
