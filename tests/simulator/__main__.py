"""python -m tests.simulator --seeds N [--first K] [--focus FAULT] [--trace]"""

import argparse
import gc
import json
import logging
import sys
import time
from collections import Counter

from tests.simulator.chaos import FOCUSES
from tests.simulator.seeds import OTHER_KINDS, run_seed


def _spread(values):
    values = sorted(values)
    shares = {"median": 0.5, "p99": 0.99, "max": 1}
    return {"count": len(values)} | {
        k: round(values[int(v * (len(values) - 1))], 1) for k, v in shares.items()
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulator", description="Run the simulator.")
    parser.add_argument("--seeds", type=int, default=1000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--focus", choices=[*FOCUSES, *OTHER_KINDS], help="a fault for every seed to have")
    parser.add_argument("--trace", action="store_true", help="print every seed's whole trace")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")

    logging.disable()  # the agents complain of every fault
    gc.freeze()  # collections would otherwise take a fifth of the time
    gc.set_threshold(50_000)
    counts, failed = Counter(), []
    healing_seconds = []
    for done, seed in enumerate(range(options.first, options.first + options.seeds), 1):
        result = run_seed(seed, options.focus)
        counts.update(result.counts)
        if result.time.healing_seconds is not None:
            healing_seconds.append(result.time.healing_seconds)
        if options.trace:
            print(result.time.trace())
        if result.error is not None:
            print(result.summary() if failed or options.trace else result.report(), flush=True)
            failed.append(seed)
        if done % 500 == 0:
            print(f"{done} seeds, {len(failed)} failed", file=sys.stderr)
    outcome = {"seeds": options.seeds, "failed": failed, "cpu_seconds": round(time.process_time(), 1)}
    if healing_seconds:
        outcome["healing_seconds"] = _spread(healing_seconds)
    print(json.dumps(outcome | {"counts": dict(sorted(counts.items()))}))
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
