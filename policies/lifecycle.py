"""What an event means for an object, whatever the policy. The ledger and the optimum both follow this."""

import contextlib
from typing import Literal

from msgspec import Struct

from policies.events import Event

Verdict = Literal["read", "first_read", "write", "delete", "read_after_delete", "repeated", "superseded"]

MAX_TIED_CHANGES = 8

# The `version` of an import says what is known of its bytes.
TRACKED = "tracked"  # the site's agent has these very bytes on record
UNTRACKED = "untracked"  # its record shows that they came after its copy, or after its drop
MODIFIED = "modified "  # it has no record; the store's time for the bytes follows
ROUNDING_SECONDS = 1.0  # a bucket cuts an object's time to whole seconds


class Life(Struct, array_like=True, gc=False):
    """An object's current version, or its tombstone. Stored: add fields at the end, with defaults."""

    size: int
    changed_at: float  # by the event's own time, which orders writes and deletes
    changes: list[str]  # the writes and deletes at that instant; none for an object first seen in a read
    forget_at: float | None = None  # set on a tombstone
    put_back_after: float | None = None  # the time of the delete that an import undid

    @property
    def deleted(self) -> bool:
        return self.forget_at is not None

    @property
    def sites(self) -> list[str]:
        """Where its `changes` were made."""
        return [change.split(" ", 3)[1] for change in self.changes]

    @property
    def versions(self) -> list[str]:
        """What the events of its `changes` gave as their `version`."""
        return [change.split(" ", 3)[3] for change in self.changes]


def judge(life: Life | None, event: Event, now: float, tombstone_seconds: float) -> tuple[Verdict, Life]:
    """Return what `event`, applied at the clock `now`, does, and the object's life after it."""
    if life is not None and life.forget_at is not None and life.forget_at < now:
        life = None
    if event.op == "read":
        if life is None:
            return "first_read", Life(event.size, event.time, [])
        return ("read" if life.forget_at is None else "read_after_delete"), life
    if event.op == "import":
        return _judge_import(life, event)
    return _judge_change(life, event, now, tombstone_seconds)


def _judge_import(life: Life | None, event: Event) -> tuple[Verdict, Life]:
    """An import reports bytes that were there already, so it never replaces a live version."""
    if life is None:
        return "write", Life(event.size, event.time, [])
    if life.deleted and was_put_back(event, life.changed_at):
        # The delete stays among the changes, so that it counts as repeated if it comes again.
        return "write", Life(
            event.size, max(event.time, life.changed_at), life.changes, put_back_after=life.changed_at
        )
    return "repeated", life


def was_put_back(imported: Event, deleted_at: float) -> bool:
    """Whether an import's bytes came after the delete, as opposed to still waiting for their drop."""
    evidence = imported.version or ""
    if evidence in (TRACKED, UNTRACKED):  # the agent's record holds whatever the clocks say
        return evidence == UNTRACKED
    if evidence.startswith(MODIFIED):
        with contextlib.suppress(ValueError):
            return float(evidence.removeprefix(MODIFIED)) > deleted_at - ROUNDING_SECONDS
    return imported.time >= deleted_at


def _judge_change(
    life: Life | None, event: Event, now: float, tombstone_seconds: float
) -> tuple[Verdict, Life]:
    """Writes and deletes are ordered by their own times, not by their arrival."""
    change = f"{event.op} {event.site} {event.size} {event.version or ''}"
    tied: list[str] = []
    if life is not None:
        # With no version, an identical change can be told from a second one only by arriving late.
        if change in life.changes and event.time == life.changed_at and (event.version or event.time < now):
            return "repeated", life
        if event.version and life.changes[-1:] == [change]:
            return "repeated", life
        # After a recovery, the catalog may know a write that went to several sites as another site's.
        if event.held_at and event.time == life.changed_at and event.version in life.versions:
            return "repeated", life
        # A first read only assumed where the object is, so any write knows better.
        # So does any write since the delete that an import undid.
        beats_import = (
            event.op == "write" and life.put_back_after is not None and event.time > life.put_back_after
        )
        if event.time < life.changed_at and (life.changes or event.op == "delete") and not beats_import:
            return "superseded", life
        if event.time == life.changed_at:
            tied = life.changes[1 - MAX_TIED_CHANGES :]
    if event.op == "write":
        return "write", Life(event.size, event.time, [*tied, change])
    return "delete", Life(0, event.time, [*tied, change], now + tombstone_seconds)
