"""What `dynrep verify` prints for people."""

from typing import Any

from controller.admin.breaches import BREACH_TEXTS
from controller.tables import printable, table_text
from offline_audit.report.figures import count_text

MAX_NAMED = 20  # of each kind; the JSON names them all
KINDS = ("missing", "changed", "unreadable", "found", "outdated", "stray", "untracked")
ADVICE = {
    "outdated": "Outdated copies wait for their drop, and are billed until then. See `dynrep status`.",
    "stray": (
        "Stray bytes are not their object's current version, or are a copy of an object that was deleted "
        "while their site was written off. Publish their write if they are wanted; otherwise remove them."
    ),
    "untracked": "Untracked objects are no fault, and are never touched. `dynrep import` adopts them.",
}


def verify_text(report: dict[str, Any]) -> str:
    rows = [["site", "checked", *KINDS]]
    lines = []
    for name, site in report["sites"].items():
        if site["unreachable"]:
            lines.append(f"{name} could not be listed: {printable(site['unreachable'])}")
            continue
        rows.append([name, f"{site['checked']:,}", *(f"{site[kind]['count']:,}" for kind in KINDS)])
        for kind in KINDS:
            lines += _named(f"{kind} at {name}", site[kind]["objects"])
    lines += _named("with no confirmed copy", report["unconfirmed"]["objects"])
    for kind, text in BREACH_TEXTS.items():
        lines += _named(f"with {text}", report["rule_breaches"][kind]["objects"])
    lines += _named("in the trash of a site that is not allowed", report["misplaced_trash"]["objects"])
    for kind, advice in ADVICE.items():
        if any(site[kind]["count"] for site in report["sites"].values()):
            lines.append(advice)
    table = [table_text(rows), ""] if len(rows) > 1 else []
    return "\n".join([*table, *lines, *_conclusion(report)])


def _conclusion(report: dict[str, Any]) -> list[str]:
    if report["suspicious"]:
        return [
            f"So much differs at {', '.join(report['suspicious'])} that nothing will be repaired. "
            "Check that the store is mounted and is the right one; if it is, raise --max-percent."
        ]
    if report["ok"]:
        return ["All of that is repaired." if report["repairs"] else "Every confirmed copy is there."]
    if report["repairs"]:
        left = count_text(len(report["left"]), "object")
        return [f"The controller was asked to repair this. Not in order yet: {left}. Verify again later."]
    has_bad_copies = any(site[kind]["count"] for site in report["sites"].values() for kind in KINDS[:-1])
    if has_bad_copies or report["unconfirmed"]["count"]:
        return ["Nothing was changed. --repair has the bad copies made again."]
    if report["left"]:
        return ["Rules are not met. `dynrep explain` shows what an object waits for, unless it is untracked."]
    if report["misplaced_trash"]["count"]:
        return ["That trash stays until it is due. `dynrep trash --empty --prefix PREFIX` clears it now."]
    return ["What could not be listed was not verified."]


def _named(title: str, names: list[str]) -> list[str]:
    if not names:
        return []
    lines = [f"Objects {title}:", *(f"  {printable(name)}" for name in names[:MAX_NAMED])]
    if len(names) > MAX_NAMED:
        lines.append(f"  and {len(names) - MAX_NAMED:,} more; --json names them all")
    return lines
