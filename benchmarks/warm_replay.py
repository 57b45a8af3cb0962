"""Times `dynrep replay` and a bare CSV pass in turn, in one process that has started up already.

Run `python -m benchmarks.warm_replay ROUNDS TRACE FLAG...`. It prints the rounds' median ratio of CPU times.
"""

import contextlib
import csv
import io
import sys
import time
from pathlib import Path
from statistics import median

from controller.cli import main


def bare_pass(trace: str) -> float:
    started_at = time.process_time()
    with Path(trace).open(newline="") as file:
        for _ in csv.reader(file):
            pass
    return time.process_time() - started_at


def replay(trace: str, flags: list[str]) -> float:
    sys.argv = ["dynrep", "replay", trace, *flags]
    started_at = time.process_time()
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            main()
    except SystemExit as ending:
        if ending.code:
            raise
    return time.process_time() - started_at


if __name__ == "__main__":
    rounds, trace, *flags = sys.argv[1:]
    replay(trace, flags)  # this one pays for the imports
    ratios = []
    for _ in range(int(rounds)):
        # A pass on each side, because a shared machine's speed drifts.
        before = bare_pass(trace)
        ours = replay(trace, flags)
        ratios.append(2 * ours / (before + bare_pass(trace)))
    print(median(ratios))
