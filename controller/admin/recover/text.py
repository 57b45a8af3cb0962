"""What `dynrep recover` tells the operator."""

from controller.admin.recover.run import Found
from controller.tables import printable
from offline_audit.report.figures import count_text, size_text


def found_text(found: Found) -> str:
    objects = f"{count_text(found.objects, 'object')} ({size_text(found.size_bytes)})"
    copies = "1 current copy" if found.copies == 1 else f"{found.copies:,} current copies"
    deletes = count_text(found.deleted, "delete")
    lines = [f"Found {objects} at {', '.join(found.sites)}, with {copies}, and {deletes}."]
    if found.extra_copies:
        lines.append(
            "The policy starts again with one copy of each object. Other current copies, which will be "
            f"dropped unless it wants them again: {found.extra_copies:,}."
        )
    if found.old_copies:
        lines.append(
            f"Old copies of overwritten or deleted objects, which will be dropped: {found.old_copies:,}."
        )
    if found.untracked:
        lines.append(f"Files that were never imported, and are left alone: {found.untracked:,}.")
    if found.without:
        lines.append(f"Left out, and written off as by `drain --lost`: {', '.join(found.without)}.")
    if found.former_damaged:
        lines.append("The former catalog is damaged, so its pauses and drains may be lost.")
    if found.drained:
        lines.append(f"Drained as before: {', '.join(found.drained)}.")
    if found.undecided:
        lines.append("Undecided. No bytes of these are deleted on a guess:")
        lines += [f"  {printable(name)}: {printable(why)}" for name, why in found.undecided.items()]
    if found.lost:
        lines.append("Lost. No site has any bytes of these:")
        lines += [f"  {printable(name)}" for name in found.lost]
    return "\n".join(lines)


def done_text(found: Found) -> str:
    lines = [
        "The new catalog is written, and the sites obey it. Start the controllers, then run `dynrep verify`."
    ]
    if found.replaced:
        lines.append(f"The former catalog is kept as {found.replaced}.")
    if found.without:
        lines.append(
            f"Until {', '.join(found.without)} is running again or has left the agents' config, they may "
            "answer 503 instead of 404 for a name that no site has."
        )
    if found.paused:
        lines.append("The pause is still in force, so old copies stay until `dynrep resume`.")
    return "\n".join(lines)
