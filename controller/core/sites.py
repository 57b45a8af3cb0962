"""Each site as the reconciler sees it: whether it can be reached, and its unacknowledged commands."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from controller.config.model import RunSection
from controller.core.ports import Envelope, Urgency
from controller.wire import Ack, Command

MAX_RESEND_FACTOR = 4
RESERVE_DIVISOR = 8  # this part of each cap is kept for readers' misses


@dataclass(slots=True)
class PendingCommand:
    command: Command
    partition: int
    resend_at: float
    resends: int = 0
    first_envelope: Envelope | None = None  # no message has carried it with a lower mark


class Site:
    """Holds at most one pending command for each object."""

    def __init__(self, run: RunSection) -> None:
        self._run = run
        self.pending: dict[str, PendingCommand] = {}  # by object
        self.online = True  # `Bindings` keeps this
        self._transfer_bytes = 0
        # A transfer did not fit, and smaller ones must not overtake it for ever. Only misses overtake others.
        self._full = False
        self._full_for_misses = False
        self._resend_at = inf  # no command is due before this

    def room(self, urgency: Urgency) -> int:
        """How many waiting objects are worth another look."""
        if not self.online or self._is_full(urgency):
            return 0
        return _share(self._run.max_site_commands, urgency) - len(self.pending)

    def admits(self, transfer_bytes: int, urgency: Urgency) -> bool:
        if not self.online or len(self.pending) >= _share(self._run.max_site_commands, urgency):
            return False
        if not transfer_bytes:
            return True
        cap_bytes = _share(self._run.max_site_bytes, urgency)
        if self._transfer_bytes and self._transfer_bytes + transfer_bytes > cap_bytes:
            self._full = True
            self._full_for_misses |= urgency == "miss"
        return not self._is_full(urgency)

    def _is_full(self, urgency: Urgency) -> bool:
        return self._full_for_misses if urgency == "miss" else self._full

    def add_pending(self, command: Command, partition: int, sent_at: float) -> None:
        resend_at = sent_at + self._run.resend_seconds
        self.pending[command.object] = PendingCommand(command, partition, resend_at)
        if resend_at < self._resend_at:
            self._resend_at = resend_at
        if command.command == "transfer":
            self._transfer_bytes += command.size

    def note_sent(self, commands: list[Command], envelope: Envelope) -> None:
        for command in commands:
            pending = self.pending.get(command.object)
            if pending is not None and pending.command is command and pending.first_envelope is None:
                pending.first_envelope = envelope

    def awaits(self, ack: Ack) -> bool:
        """An ack counts only for the site's latest command, and only once."""
        pending = self.pending.get(ack.object)
        return (
            pending is not None and pending.command.seq == ack.seq and pending.command.version == ack.version
        )

    def pop_pending(self, name: str) -> Command:
        command = self.pending.pop(name).command
        if command.command == "transfer":
            self._transfer_bytes -= command.size
            self._full = self._full_for_misses = False
        return command

    def resend_soon(self) -> None:
        """The agent may have missed any of them."""
        for pending in self.pending.values():
            pending.resend_at = self._resend_at = -inf
            pending.resends = 0

    def overdue(self, wall: float) -> Iterator[PendingCommand]:
        """The caller sends each again and calls `resent`, or leaves it for later."""
        if self._resend_at <= wall:
            yield from [pending for pending in self.pending.values() if pending.resend_at <= wall]
            self._resend_at = min((pending.resend_at for pending in self.pending.values()), default=inf)

    def resent(self, pending: PendingCommand, wall: float) -> None:
        pending.resends += 1
        pending.resend_at = wall + self._run.resend_seconds * min(pending.resends + 1, MAX_RESEND_FACTOR)


def _share(cap: int, urgency: Urgency) -> int:
    return cap if urgency == "miss" else cap - cap // RESERVE_DIVISOR
