"""Two controllers and some agents under load and faults."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

from tests.faults.injector import Injector
from tests.faults.judge import judge
from tests.faults.load import BUCKET, Load
from tests.faults.loss import SITES as SITES_WITH_RULES
from tests.faults.loss import SiteLoss
from tests.s3.sites import turn_on_s3, wait_for_s3
from tests.servers.process import wait_until
from tests.system.deployment import CLIENT_TOKEN, SITES, Deployment

CALM_READS = 300  # before the first fault
MUST_BE_ZERO = (
    "stale_without_faults",
    "objects_lost",
    "ledger_mismatches",
    "unconverged",
    "wrong_reads",
    "failed_reads",
    "at_barred_sites",
    "wrong_final_reads",
    "unexpected_exits",
)


def run_trial(dynrep, folder, kafka, mosquitto, postgres, faults, seed, loses_site=False):
    loss = SiteLoss(seed) if loses_site else None
    started_at = time.monotonic()
    live = Deployment(
        dynrep,
        folder,
        kafka,
        mosquitto,
        sites=SITES_WITH_RULES if loss else SITES,
        partitions=4,
        prices={"transfer": 8},
        catalog={"url": postgres.create_database()},
        run={"lateness_seconds": 1, "resend_seconds": 0.5},
        audit={"window_seconds": 5, "interval_seconds": 2},
        agent={"client_token": CLIENT_TOKEN, "miss_wait_seconds": 0.5, "peer_timeout_seconds": 4},
    )
    if loss:
        loss.configure(live)
    s3_urls = turn_on_s3(live, bucket=BUCKET)
    injector = Injector(live, {"kafka": kafka, "mosquitto": mosquitto, "postgres": postgres}, seed)
    load = Load(live, s3_urls, injector.outages, seed)
    injector.start()
    wait_for_s3(s3_urls)
    load.start()
    try:
        wait_until(lambda: load.answers["current"] >= CALM_READS, "reads with no fault", 300)
        stale_without_faults = load.answers["stale_as_documented"]
        with ThreadPoolExecutor(1) as pool:
            injecting = pool.submit(injector.inject, faults)
            if loss:
                before = loss.share_of_faults * faults
                wait_until(lambda: injector.faults.total() >= before or injecting.done(), "the loss", 3600)
                loss.strike(live, injector, load)
        injecting.result()
    finally:
        load.stop()

    for site in load.sites:
        live.wait_for_outbox(site)
    injector.stop_controllers()
    ran = live.json("run", "--clock", "event", "--stop-at-end")
    for part, status, output in injector.unexpected_exits:
        print(f"{part} ended by itself with {status}:\n{output}", file=sys.stderr)
    healing = loss and {"lost_copies": loss.objects_to_heal, "healing_seconds": loss.healing_seconds}
    return {
        **(healing or {}),
        "faults": injector.faults.total(),
        **judge(live, load, ran),
        "stale_without_faults": stale_without_faults,
        "recovery_seconds": round(max(injector.recoveries["controller"]), 1),
        "recovery_after_server_seconds": round(max(injector.recoveries["server"]), 1),
        "unexpected_exits": len(injector.unexpected_exits),
        "requests": load.answers.total() + len(load.wrong_reads),
        "s3_requests": len(load.s3_answers),
        "answers": dict(load.answers),
        "events": ran["events"],
        "commands": ran["commands"],
        "kinds": dict(injector.faults),
        "seconds": round(time.monotonic() - started_at),
    }
