"""Prints a replay's result, for a program or for a person."""

import json

from controller.sources.files.tally import Tally
from controller.tables import table_text
from offline_audit.comparison import Result
from offline_audit.report.figures import (
    BASELINE_NAMES,
    count_text,
    money,
    ratio_text,
    saving_text,
    span_text,
    time_text,
)
from offline_audit.report.notes import notes_on, optimum_name, zuo_bound
from policies.registry import BASELINES
from policies.terms import Terms


def as_json(result: Result, terms: Terms, tally: Tally) -> str:
    policies = {}
    for policy, ledger in result.ledgers.items():
        costs = {"storage": ledger.storage, "transfer": ledger.transfer, "total": ledger.total}
        second = {"second_transfer": ledger.second_transfer} if terms.served_remotely else {}
        policies[policy] = costs | {"ratio": result.ratio(policy)} | second
    return json.dumps(
        {
            "events": result.events,
            "objects": result.objects,
            "rejected": tally.rejected,
            "ignored": tally.ignored,
            "horizon": result.horizon,
            "optimum": result.optimum,
            "optimum_exact": result.exact,
            "bound": zuo_bound(terms),
            "policies": policies,
        }
    )


def as_text(result: Result, terms: Terms, start: float, lead: str) -> str:
    """`lead` is the policy whose savings are shown."""
    scale = max(ledger.total for ledger in result.ledgers.values())
    second = terms.served_remotely
    rows = [["policy", "storage", "transfer", "total", "ratio", *["second transfer"] * second]]
    for policy, ledger in result.ledgers.items():
        costs = [money(cost, scale) for cost in (ledger.storage, ledger.transfer, ledger.total)]
        ratio = ratio_text(result.ratio(policy))
        rows.append([policy, *costs, ratio, *[money(ledger.second_transfer, scale)] * second])
    least = [money(result.optimum, scale), ratio_text(1.0 if result.optimum else None)]
    rows.append([optimum_name(result), "", "", *least, *[""] * second])

    heading = f"{count_text(result.events, 'event')} of {count_text(result.objects, 'object')}"
    parts = [
        f"{heading} in {span_text(result.horizon - start)}, to {time_text(result.horizon)} UTC",
        table_text(rows),
    ]
    savings = [
        [f"{BASELINE_NAMES.get(name, name)} ({name})", saving_text(result.saving(lead, name))]
        for name in result.ledgers
        if name in BASELINES and name != lead
    ]
    if savings:
        parts.append(table_text([["compared with", f"{lead} costs"], *savings]))
    return "\n\n".join([*parts, "\n".join(notes_on(result, terms, start))])
