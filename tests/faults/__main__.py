"""`make faults`: a trial with no placement rules, and one with rules and the total loss of a site.

Each prints a line of JSON, and the exit status is 1 if anything was lost or miscounted.
"""

import argparse
import json
import sys

from tests.faults.trial import MUST_BE_ZERO, run_trial
from tests.servers.dynrep import Dynrep
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres

parser = argparse.ArgumentParser("make faults", description=__doc__)
parser.add_argument("--faults", type=int, default=100, help="at least 9, one of each kind")
parser.add_argument("--seed", type=int, default=1, help="picks the faults and the load, but not their timing")
parser.add_argument("--only", choices=["plain", "loss"], help="run just this trial")
options = parser.parse_args()
if options.faults < 9:
    parser.error("--faults: at least 9")


def passes(trial):
    with Kafka() as kafka, Mosquitto() as mosquitto, Postgres(fsync=True) as postgres, Dynrep() as dynrep:
        servers = (kafka, mosquitto, postgres)
        result = {}
        try:
            result = run_trial(dynrep, dynrep.cwd, *servers, options.faults, options.seed, trial == "loss")
        finally:
            if failed := not result or any(result[key] for key in MUST_BE_ZERO):
                for title, output in dynrep.outputs():
                    print(f"--- {title}\n{output[-2000:]}", file=sys.stderr)
    print(json.dumps({"trial": trial} | result), flush=True)
    return not failed


outcomes = [passes(trial) for trial in ("plain", "loss") if options.only in (None, trial)]
sys.exit(not all(outcomes))
