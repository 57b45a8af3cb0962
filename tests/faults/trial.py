"""Two controllers and three agents under load and faults."""

import sys
import time

from tests.faults.injector import Injector
from tests.faults.judge import judge
from tests.faults.load import Load
from tests.system.deployment import CLIENT_TOKEN, Deployment

MUST_BE_ZERO = (
    "objects_lost",
    "ledger_mismatches",
    "unconverged",
    "wrong_reads",
    "wrong_final_reads",
    "unexpected_exits",
)


def run_trial(dynrep, folder, kafka, mosquitto, postgres, faults, seed):
    started_at = time.monotonic()
    live = Deployment(
        dynrep,
        folder,
        kafka,
        mosquitto,
        partitions=4,
        prices={"transfer": 8},
        catalog={"url": postgres.create_database()},
        run={"lateness_seconds": 1, "resend_seconds": 0.5},
        audit={"window_seconds": 5, "interval_seconds": 2},
        agent={"client_token": CLIENT_TOKEN, "miss_wait_seconds": 0.5, "peer_timeout_seconds": 4},
    )
    injector = Injector(live, {"kafka": kafka, "mosquitto": mosquitto, "postgres": postgres}, seed)
    load = Load(live, injector.outages, seed)
    injector.start()
    load.start()
    try:
        injector.inject(faults)
    finally:
        load.stop()

    for site in live.sites:
        live.wait_for_outbox(site)
    injector.stop_controllers()
    ran = live.json("run", "--clock", "event", "--stop-at-end")
    for part, status, output in injector.unexpected_exits:
        print(f"{part} ended by itself with {status}:\n{output}", file=sys.stderr)
    return {
        "faults": injector.faults.total(),
        **judge(live, load, ran),
        "recovery_seconds": round(max(injector.recoveries["controller"]), 1),
        "recovery_after_server_seconds": round(max(injector.recoveries["server"]), 1),
        "unexpected_exits": len(injector.unexpected_exits),
        "requests": load.answers.total() + len(load.wrong_reads),
        "answers": dict(load.answers),
        "events": ran["events"],
        "commands": ran["commands"],
        "kinds": dict(injector.faults),
        "seconds": round(time.monotonic() - started_at),
    }
