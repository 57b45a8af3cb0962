"""Shifts a process's wall clock by the seconds in the file that `TEST_CLOCK_FILE` names, which may change."""

import os
import time
from pathlib import Path

_true_time = time.time
_shift = Path(os.environ["TEST_CLOCK_FILE"])

time.time = lambda: _true_time() + float(_shift.read_text())
time.time_ns = lambda: int(time.time() * 1e9)
