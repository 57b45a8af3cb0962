"""One object: where its copies are, why, until when, and what it has cost.

Under `frugal` it also gives the latest decision about each site in money, from the object's memo.
"""

import contextlib
from math import inf
from typing import Any

import msgspec

from controller.admin.breaches import BREACH_TEXTS
from controller.catalog.connect import open_existing
from controller.config import Config
from controller.core.state import ObjectRecord, PartitionRecord, decode_record, terms_from_json
from controller.errors import UsageError
from controller.tables import printable, table_text
from offline_audit.report.figures import money, size_text, time_text
from policies.frugal.reasons import Choice, Reasons

LATEST_SHOWN_TIME = 2.5e11  # later dates cannot be written with four digits

# The saving is what is expected once the copy's own storage is paid.
SENTENCES = {
    Choice.COPIED: "Made a copy for {price}, which is expected to save {saving}.",
    Choice.RENEWED: "Kept the copy, which is expected to save {saving}.",
    Choice.NOT_WORTH_IT: "Made no copy: it would cost {price}, and is expected to save {saving}.",
    Choice.UNAFFORDABLE: (
        "Made no copy: it is expected to save {saving}, but the savings so far do not cover its {price} and "
        "its storage."
    ),
    Choice.ANCHORED: "Moved the lasting copy here for {price}, which is expected to save {saving}.",
    Choice.REPLACED: "Moved the lasting copy away for {price}, which is expected to save {saving}.",
    Choice.RETURNED: "Brought the lasting copy home for {price}: the savings did not cover a remote read.",
    Choice.RENT_RAN_OUT: "Brought the lasting copy home for {price}: its paid time elsewhere ran out.",
}


def explain(config: Config, name: str) -> dict[str, Any]:
    with (
        contextlib.closing(open_existing(config.catalog)) as catalog,
        catalog.database.transaction(write=False),
    ):
        rows = catalog.objects([name]) if name == name.encode(errors="replace").decode() else []
        partitions = {state.partition: state.progress for state in catalog.partitions()}
    _, number, stored = rows[0] if rows else (name, -1, None)
    record = decode_record(stored) if stored else ObjectRecord()
    progress = partitions.get(number)
    if record.life is None or progress is None:
        raise UsageError(f"the catalog knows no object {name!r}; names are exact, with their letter case")
    version = record.version
    return {
        "object": name,
        "partition": number,
        "clock": progress.clock,
        "deleted": record.life.deleted,
        "changed_at": record.life.changed_at,
        "size": record.life.size,
        "version": version and version.id,
        "checksum": version and version.checksum,
        "cost": cost_of(record, progress),
        "copies": {site: _copy(record, site) for site in dict.fromkeys([*record.placed, *record.holdings])},
        "decisions": _decisions(record, progress),
        "rule": msgspec.to_builtins(terms_from_json(progress.terms).rule_for(name)),
        "breaches": list(record.breaches),
    }


def cost_of(record: ObjectRecord, progress: PartitionRecord) -> float:
    """Over all the versions that the catalog remembers, up to the partition's clock."""
    rate = terms_from_json(progress.terms).prices.rate
    size = record.life.size if record.life else 0
    held = ((site, progress.clock - since) for site, (since, _) in record.placed.items())
    return record.spent + sum(rate.get(site, 0) * size * seconds for site, seconds in held)


def _decisions(record: ObjectRecord, progress: PartitionRecord) -> dict[str, dict[str, Any]]:
    """The latest decision about each site's copy. Only `frugal` keeps any."""
    terms = terms_from_json(progress.terms)
    copies = record.copies
    # During a change of terms, the memo may belong to either policy.
    if copies is None or terms.policy != "frugal" or progress.change is not None:
        return {}
    decisions = {}
    for site, reason in Reasons(terms.prices.sites).of(copies.memo).items():
        until = copies.until.get(site, inf)
        storage = terms.prices.rate[site] * copies.size * (until - reason.time) if until < inf else None
        decisions[site] = {
            "time": reason.time,
            "choice": reason.choice.name.lower(),
            "price": reason.price,
            "expected_saving": reason.saving,
            "storage_to_expiry": storage,
        }
    return decisions


def _copy(record: ObjectRecord, site: str) -> dict[str, Any]:
    holding = record.holdings.get(site)
    copies = record.copies
    until = copies.until.get(site) if copies else None
    pinned = copies is not None and copies.pinned and copies.first == site
    return {
        "desired": until is not None,
        "reason": record.placed[site][1] if site in record.placed else holding and holding.reason,
        "expires_at": None if until == inf else until,
        "keep_origin": pinned,
        "state": holding.state if holding else "absent",
        "old_version": holding.old.id if holding and holding.old else None,
        "pending": holding.command.command if holding and holding.command else None,
        "problem": holding and holding.problem,
    }


def explain_text(report: dict[str, Any]) -> str:
    what = "deleted" if report["deleted"] else f"{size_text(report['size'])}, version {report['version']} of"
    lines = [
        f"{printable(report['object'])}: {what} {time_text(report['changed_at'])} UTC.",
        f"It has cost {money(report['cost'])} up to {time_text(report['clock'])} UTC, "
        f"the clock of partition {report['partition']}.",
    ]
    if report["rule"]:
        lines.append(_rule_text(report["rule"]))
    if report["breaches"]:
        lines.append(f"It breaks that rule: {', '.join(BREACH_TEXTS[kind] for kind in report['breaches'])}.")
    if report["copies"]:
        lines += ["", _copies_table(report["copies"])]
    if report["decisions"]:
        lines += ["", "The latest decisions, with each saving given after the copy's own storage:"]
        lines += [_decision_text(site, report) for site in report["decisions"]]
    return "\n".join(lines)


def _rule_text(rule: dict[str, Any]) -> str:
    parts = [f"min_copies {rule['min_copies']}", f"sites {', '.join(rule['sites'])}"]
    if rule["pin"]:
        parts.append(f"pin {', '.join(rule['pin'])}")
    if uncounted := [site for site in rule["sites"] if site not in rule["counted"]]:
        parts.append(f"not counting {', '.join(uncounted)}")
    return f'Its rule, for the prefix "{printable(rule["prefix"])}": {"; ".join(parts)}.'


def _copies_table(copies: dict[str, dict[str, Any]]) -> str:
    rows = [["site", "wanted", "because", "expires (UTC)", "at the site", "pending", "latest problem"]]
    for site, copy in copies.items():
        rows.append(
            [
                site,
                "yes" if copy["desired"] else "no",
                copy["reason"],
                _expiry_text(copy),
                copy["state"] + (", an old version" if copy["old_version"] else ""),
                copy["pending"] or "-",
                printable(copy["problem"] or "-"),
            ]
        )
    return table_text(rows, range(len(rows[0])))


def _expiry_text(copy: dict[str, Any]) -> str:
    if copy["expires_at"] is not None:
        return time_text(min(copy["expires_at"], LATEST_SHOWN_TIME))
    if copy["keep_origin"]:
        return "never: keep_origin"
    return "no expiry" if copy["desired"] else "-"


def _decision_text(site: str, report: dict[str, Any]) -> str:
    decision = report["decisions"][site]
    choice = Choice[decision["choice"].upper()]
    text = SENTENCES[choice].format(price=money(decision["price"]), saving=money(decision["expected_saving"]))
    is_desired = site in report["copies"] and report["copies"][site]["desired"]
    if decision["storage_to_expiry"] is not None:
        text += f" Its storage until it expires costs {money(decision['storage_to_expiry'])}."
    elif choice in (Choice.COPIED, Choice.RENEWED) and not is_desired:
        text += " Its paid time has since run out."
    return f"  {site}, {time_text(decision['time'])} UTC: {text}"
