"""Judges a finished run by the bytes in the stores and by the topic."""

import sys
from collections import Counter
from math import isclose

from controller.audit.as_run import open_runs, recompute
from tests.servers.process import run_blocking


async def _recomputed(config):
    async with open_runs(config) as runs:
        return [(run.final, *await recompute(run)) for run in runs]


def judge(live, load, ran):
    """`ran` is the status after the last controller stopped at the topic's end."""
    files, desired = live.files(), live.desired()
    lost = load.lost | {name for name in load.names if load.is_lost(name)}

    held = {name: {data for (_, other), data in files.items() if other == name} for name in load.names}
    wrong = {
        name
        for name, found in held.items()
        if len(found) > 1 or min(found, default=None) not in load.allowed[name]
    }
    unconverged = wrong | {name for _, name in desired ^ files.keys()}

    runs, audit = run_blocking(_recomputed(live.config())), live.json("audit", "--once")
    copies = Counter()
    for _, ledger, _ in runs:
        copies.update({site: account.copies for site, account in ledger.accounts.items()})
    total = sum(ledger.total for _, ledger, _ in runs)
    agreements = {
        f"partition {index}": events == final.events
        and isclose(ledger.storage, final.storage, rel_tol=1e-6)
        and isclose(ledger.transfer, final.transfer, rel_tol=1e-6)
        for index, (final, ledger, events) in enumerate(runs)
    } | {
        "the total": isclose(total, ran["cost"]["total"], rel_tol=1e-6),
        "each event once": ran["events"] == live.json("replay", "--topic", live.topic)["events"],
        "copies by site": +copies == Counter(site for site, _ in desired),
        "the audit's count": audit["miscounted_events"] == 0
        and audit["windows"]["all"]["events"] == ran["events"],
        "the audit's cost": isclose(audit["windows"]["all"]["cost"], total, rel_tol=1e-6),
    }
    mismatches = [what for what, agrees in agreements.items() if not agrees]

    records = live.records()
    for name in sorted(lost | unconverged):
        sizes = {site: len(data) for (site, other), data in files.items() if other == name}
        allowed = [data and len(data) for data in load.allowed[name]]
        print(f"{name}: stores {sizes}, allowed {allowed}, catalog {records.get(name)}", file=sys.stderr)
    for what in mismatches:
        print(f"the ledger disagrees with the topic: {what}", file=sys.stderr)
    return {"objects_lost": len(lost), "ledger_mismatches": len(mismatches), "unconverged": len(unconverged)}
