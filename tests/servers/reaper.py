"""Cleans up after a parent that was killed.

The parent writes `+ITEM` and `-ITEM` lines, where an item is a process group's id or a folder's path. Its end
closes the pipe. PR_SET_PDEATHSIG would miss grandchildren, and fire when the starting thread ends.
"""

import contextlib
import os
import shutil
import signal
import sys
import time


def main():
    items = set()
    for line in sys.stdin:
        (items.add if line[0] == "+" else items.discard)(line[1:-1])
    groups = set(filter(str.isdigit, items))
    for group in groups:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(int(group), signal.SIGKILL)
    if groups:
        time.sleep(0.5)  # lets their last writes land
    for folder in items - groups:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
