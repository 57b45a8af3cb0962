"""Judges a finished run by the bytes in the stores, by the topic, and by what the endpoints answer."""

import sys
from collections import Counter
from math import isclose

from controller.audit.as_run import open_runs, recompute
from tests.servers.process import run_blocking


async def _recomputed(config):
    async with open_runs(config) as runs:
        return [(run.final, *await recompute(run)) for run in runs]


def judge(live, load, ran):
    """Counts what is wrong. `ran` is the status after the last controller stopped at the topic's end."""
    files = live.files()
    desired = live.desired()
    lost = load.lost | {name for name in load.histories if load.is_lost(name)}
    unconverged = _wrongly_stored(files, load.histories) | _wrongly_placed(live, load, desired, files)
    mismatches = _ledger_mismatches(live, ran, desired)
    # These come last, because they add events to the topic.
    wrong_final_reads = load.read_everything()

    records = live.records()
    for name in sorted(lost | unconverged):
        history = load.histories[name]
        stored = {site: history.describe(data) for (site, other), data in files.items() if other == name}
        print(f"{name}: stores {stored}, after {history}, catalog {records.get(name)}", file=sys.stderr)
    for what in mismatches:
        print(f"the ledger disagrees with the topic: {what}", file=sys.stderr)
    for fault in load.wrong_reads:
        print(f"wrong read: {fault}", file=sys.stderr)
    for fault in load.failed_reads:
        print(f"failed read: {fault}", file=sys.stderr)
    for fault in wrong_final_reads:
        print(f"wrong final read: {fault}", file=sys.stderr)
    return {
        "objects_lost": len(lost),
        "ledger_mismatches": len(mismatches),
        "unconverged": len(unconverged),
        "wrong_reads": len(load.wrong_reads),
        "failed_reads": len(load.failed_reads),
        "at_barred_sites": len(load.at_barred_sites),
        "wrong_final_reads": len(wrong_final_reads),
    }


def _wrongly_placed(live, load, desired, files):
    """The stores hold the desired copies, and as many others as a rule needs in place of the lost site's."""
    rule_for = live.config().terms().rule_for
    wrong = set()
    for name in {name for _, name in desired | files.keys()}:
        wanted = {site for site in load.sites if (site, name) in desired}
        holders = {site for site, other in files if other == name}
        rule = rule_for(name)
        count = max(len(wanted), rule.min_copies if rule else 1)
        if not wanted <= holders or len(holders) != count or (rule and rule.breaches(holders)):
            wrong.add(name)
    return wrong | {name for _, name in files} - {name for _, name in desired}


def _wrongly_stored(files, histories):
    wrong = set()
    for name, history in histories.items():
        found = {site: data for (site, other), data in files.items() if other == name}
        if history.fault_in_final(found or {"no site": None}):
            wrong.add(name)
    return wrong


def _ledger_mismatches(live, ran, desired):
    runs = run_blocking(_recomputed(live.config()))
    audit = live.json("audit", "--once")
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
    return [what for what, agrees in agreements.items() if not agrees]
