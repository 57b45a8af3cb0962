"""Runs the controller's commands, each at most once and never after a later one.

The controller sends a command until it has the ack, and the broker may delay or repeat any message. So an
object's record keeps its latest command and the answer. A repeat gets the same answer, and an older command
is refused. The work itself is in `create.py`, `transfer.py` and `drop.py`. In all three, bytes that are in
doubt stay where they are.
"""

from math import inf, nextafter

from msgspec.structs import replace

from controller.agent.answers import answer
from controller.agent.arrivals import Arrivals
from controller.agent.create import create
from controller.agent.drop import drop
from controller.agent.local_objects import LocalObjects, LockedObject
from controller.agent.ports import Peers
from controller.agent.records import Erasure, Record
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.transfer import transfer
from controller.wire import Ack, Command
from policies.events import Event

REMIND_SECONDS = 60.0
# The reasons that controllers give for a command about an old copy, and about one that may be either.
_OLD = ("overwritten", "deleted", "superseded")
_UNSURE = ("found",)


def is_notice(command: Command) -> bool:
    """A transfer that makes no copy. It only says that a read's bytes need not be kept."""
    return command.command == "transfer" and not command.create


class Executor:
    def __init__(
        self,
        objects: LocalObjects,
        peers: Peers,
        repair_after_seconds: float,
        arrivals: Arrivals | None = None,
    ) -> None:
        self._arrivals = arrivals
        self._objects = objects
        self._peers = peers
        self._repair_after_seconds = repair_after_seconds

    async def handle(self, command: Command) -> Ack | None:
        """Safe to call at any time, with any command, however often. A notice has no ack."""
        if is_notice(command):
            return None
        is_transfer = command.command == "transfer"
        try:
            async with self._objects.exclusive(command.object, to_add=is_transfer) as locked:
                if remembered := self._answer_from_memory(locked, command):
                    return remembered
                seems_free = _seems_free(locked.record) and not self._objects.records.were_lost
                locked.note(seq=command.seq, action=command.command, version=command.version, ack=None)
                # An import or a first read only assumes a version. Its time counts once the bytes are found.
                if command.written or command.checksum is not None:
                    _note_times(locked, command)
                ack = await self._run(locked, command, seems_free)
                if ack.outcome == "held":
                    _note_times(locked, command)
                _note_standing(locked, command, ack)
                await locked.save(self._reminder(locked, command, ack), ack=ack)
                return ack
        except (StoreError, ChangedError) as error:
            return answer(command, "failed", str(error))

    def _answer_from_memory(self, locked: LockedObject, command: Command) -> Ack | None:
        """None for a command that is new, or that a crash cut short."""
        record = locked.record
        if command.seq > record.seq:
            return None
        if (command.seq, command.command, command.version) == (record.seq, record.action, record.version):
            return record.ack
        return replace(answer(command, "stale"), latest_seq=record.seq)

    async def _run(self, locked: LockedObject, command: Command, seems_free: bool) -> Ack:
        try:
            if command.command == "create":
                return await create(self._objects, locked, command)
            if command.checksum is None:
                return answer(command, "failed", f"a {command.command} needs a checksum")
            if command.command == "transfer":
                return await transfer(
                    self._objects,
                    self._peers,
                    locked,
                    command,
                    self._repair_after_seconds,
                    self._arrivals,
                    seems_free,
                )
            return await drop(self._objects, self._peers, locked, command)
        except ChangedError as error:
            return answer(command, "changed", str(error))
        except StoreError as error:
            return answer(command, "failed", str(error))

    def _reminder(self, locked: LockedObject, command: Command, ack: Ack) -> list[Event]:
        """A write that waits for its create blocks transfers, so an overdue one is announced again."""
        copy = locked.record.copy
        blocked = command.command == "transfer" and ack.outcome == "changed"
        if not blocked or copy is None or copy.version is not None:
            return []
        overdue = self._objects.clock() - copy.written_at > REMIND_SECONDS
        return [self._objects.write_event(locked.name, copy)] if overdue else []


def _seems_free(record: Record) -> bool:
    """Whether nothing on record suggests that the name holds bytes."""
    return record.copy is None and (record.ack is None or record.ack.outcome in ("dropped", "missing"))


def _note_times(locked: LockedObject, command: Command) -> None:
    """Remember the changes that a command tells of, so that a later one here is stamped after them."""
    record = locked.record
    erased_at = max(record.erased_at, command.deleted_at or 0.0)
    locked.note(erased_at=erased_at, latest_at=max(record.latest_at, command.written_at, erased_at))


def _note_standing(locked: LockedObject, command: Command, ack: Ack) -> None:
    """Remember what the command shows of the object's current version. The directory follows that."""
    if command.deleted:
        # A controller of the first release does not say when.
        time = command.deleted_at or nextafter(command.written_at, inf)
        locked.note(erasure=Erasure(time, command.seq))
    copy = locked.record.copy
    if copy is None or copy.version != command.version:
        return
    if command.reason == "deleted" and not command.deleted:
        # If the copy is gone, no drop follows. The object may have been written since, so this overrules
        # only what was confirmed no later than the copy.
        erasure = Erasure(nextafter(copy.written_at, inf), max(1, copy.seq))
        if locked.record.erasure is None or locked.record.erasure.time < erasure.time:
            locked.note(erasure=erasure)
    if command.deleted or command.reason in _OLD:
        locked.note(copy=replace(copy, old=True))
    elif ack.outcome == "held" and command.reason not in _UNSURE:
        locked.note(copy=replace(copy, seq=command.seq, old=False))
