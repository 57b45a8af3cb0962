"""What the three commands share: their acks, and the questions that they ask of a record."""

from controller.agent.local_objects import LockedObject
from controller.agent.records import Copy, Suspect
from controller.agent.stores.base import ChangedError, Entry
from controller.wire import Ack, Command, Outcome

MAX_DETAIL_CHARS = 500


def answer(command: Command, outcome: Outcome, detail: str | None = None) -> Ack:
    return Ack(
        object=command.object,
        version=command.version,
        seq=command.seq,
        outcome=outcome,
        detail=detail[:MAX_DETAIL_CHARS] if detail else None,
    )


def untouched_copy(locked: LockedObject, entry: Entry, checksum: str) -> Copy | None:
    """The recorded copy, if nobody has written to the name since."""
    copy = locked.record.copy_of(entry)
    return copy if copy and copy.checksum == checksum else None


def check_not_another_version(known: Copy | None, command: Command) -> None:
    """Equal bytes are not enough: relabelled, they could be dropped as the version that they are not."""
    if known is None or known.version == command.version:
        return
    # A write that went to several sites has one time at all of them, and any of them may confirm it first.
    is_same_write = known.writer is not None and known.written_at == command.written_at
    if known.version is None and not (is_same_write and known.checksum == command.checksum):
        raise ChangedError("a write here is waiting for its own create")
    if known.checksum != command.checksum or known.written_at > command.written_at:
        raise ChangedError("the name holds another version")


def note_suspect(locked: LockedObject, command: Command, entry: Entry, now: float) -> Suspect | None:
    """Note since when `entry` has stood in place of this version's copy. None if there was no such copy."""
    copy = locked.record.copy
    if copy is None or (copy.version, copy.checksum) != (command.version, command.checksum):
        return None
    suspect = locked.record.suspect
    if suspect is None or suspect.fingerprint != entry.fingerprint:
        locked.note(suspect=Suspect(entry.fingerprint, now))
    return locked.record.suspect
