"""python -m tests.simulator --seeds N [--first K] [--focus FAULT] [--trace]"""

import argparse
import json
import logging
import sys
import time
from collections import Counter

from tests.simulator.chaos import FOCUSES
from tests.simulator.seeds import run_seed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulator", description="Run the simulator.")
    parser.add_argument("--seeds", type=int, default=1000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--focus", choices=[*FOCUSES, "namespace"], help="a fault for every seed to have")
    parser.add_argument("--trace", action="store_true", help="print every seed's whole trace")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")

    logging.disable()  # the agents complain of every fault
    counts, failed = Counter(), []
    for done, seed in enumerate(range(options.first, options.first + options.seeds), 1):
        result = run_seed(seed, options.focus)
        counts.update(result.counts)
        if options.trace:
            print(result.time.trace())
        if result.error is not None:
            print(result.summary() if failed or options.trace else result.report(), flush=True)
            failed.append(seed)
        if done % 500 == 0:
            print(f"{done} seeds, {len(failed)} failed", file=sys.stderr)
    outcome = {"seeds": options.seeds, "failed": failed, "cpu_seconds": round(time.process_time(), 1)}
    print(json.dumps(outcome | {"counts": dict(sorted(counts.items()))}))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
