"""What `dynrep leave` prints for people."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from controller.admin.leave.survey import Findings
from controller.tables import printable
from offline_audit.report.figures import count_text

MAX_NAMED = 20  # of each kind; the JSON names them all


def problems_text(problems: Mapping[str, Mapping[str, Sequence[str]]]) -> str:
    lines = ["it is not safe to leave yet, so nothing was changed."]
    for site, found in problems.items():
        lines.append(f"{site}:")
        for problem, names in found.items():
            lines += _named(problem, names) if names else [f"  {problem}"]
    return "\n".join(lines)


def plan_text(findings: Mapping[str, Findings], save_to: Path) -> str:
    lines = []
    for site, found in findings.items():
        lines.append(f"{site}: {_summary(found)}")
        lines += _unplaced(found, printable(str(save_to)), "will be")
        lines += _named("in the trash, to be deleted for good", found.trash)
        lines += _named("unfinished uploads, to be discarded", found.uploads)
        lines += _left_alone(found)
    return "\n".join(lines)


def done_text(findings: Mapping[str, Findings]) -> str:
    lines = []
    for site, found in findings.items():
        checked = f" {count_text(found.objects, 'object')} checked." if found.objects else ""
        lines.append(f"{site}: nothing of dynrep is left.{checked}")
        lines += _unplaced(found, printable(found.saved_in or ""), "are")
    return "\n".join([*lines, "The catalog and the Kafka topics are still there. See docs/leaving.md."])


def _summary(found: Findings) -> str:
    if found.state == "clear":
        return "nothing of dynrep is here."
    if found.state == "half cleared":
        return "an earlier run has checked it. The rest of dynrep's files will be deleted."
    checked = f"{count_text(found.objects, 'object')} of {found.size_bytes:,} bytes, all hashed and in order"
    return f"it holds {checked if found.stays else 'no copy'}. dynrep's own files will be deleted."


def _unplaced(found: Findings, folder: str, verb: str) -> list[str]:
    lines = []
    if found.saved:  # every one, since these are missing from the store afterwards
        lines.append(f"  these cannot have their own key, and {verb} saved in {folder}:")
        lines += [f"    {printable(name)}: {printable(why)}" for name, why in sorted(found.saved.items())]
    headers = [
        f"{name} of {count_text(count, 'object')}" for name, count in sorted(found.lost_headers.items())
    ]
    lines += _named(f"the store cannot hold these headers, which {verb} saved in {folder}", headers)
    return lines + _named(f"bytes that were set aside {verb} saved in {folder}", found.set_aside)


def _left_alone(found: Findings) -> list[str]:
    lines = _named("files that dynrep does not track, which stay as they are", found.untracked)
    lines += _named("unfinished uploads that are not dynrep's, which stay", found.other_uploads)
    if found.uploads_problem:
        lines.append(
            f"  unfinished uploads cannot be listed, so any stay: {printable(found.uploads_problem)}"
        )
    return lines


def _named(title: str, names: Sequence[str]) -> list[str]:
    if not names:
        return []
    lines = [f"  {title}:", *(f"    {printable(name)}" for name in names[:MAX_NAMED])]
    if len(names) > MAX_NAMED:
        lines.append(f"    and {len(names) - MAX_NAMED:,} more")
    return lines
