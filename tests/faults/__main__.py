"""`make faults`. The last line is JSON, and the exit status is 1 if anything was lost or miscounted."""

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
options = parser.parse_args()
if options.faults < 9:
    parser.error("--faults: at least 9")

with Kafka() as kafka, Mosquitto() as mosquitto, Postgres(fsync=True) as postgres, Dynrep() as dynrep:
    result = {}
    try:
        result = run_trial(dynrep, dynrep.cwd, kafka, mosquitto, postgres, options.faults, options.seed)
    finally:
        if failed := not result or any(result[key] for key in MUST_BE_ZERO):
            for title, output in dynrep.outputs():
                print(f"--- {title}\n{output[-2000:]}", file=sys.stderr)
print(json.dumps(result))
sys.exit(failed)
