"""Commands that are sent and not yet acknowledged, and what is known of each site."""

from collections.abc import Iterable, Iterator
from math import inf

from controller.config.model import RunSection
from controller.wire import Ack, Command, Status

MAX_RESEND_FACTOR = 4


class PendingCommand:
    __slots__ = ("command", "partition", "resend_at", "resends")

    def __init__(self, command: Command, partition: int, resend_at: float) -> None:
        self.command, self.partition, self.resend_at, self.resends = command, partition, resend_at, 0


class Site:
    """Holds at most one command for each object."""

    def __init__(self, run: RunSection) -> None:
        self._run = run
        self.flights: dict[str, PendingCommand] = {}
        self.online = True  # until the broker says otherwise
        self._started = ""
        self._bytes = 0
        self._full = False  # a transfer did not fit, and smaller ones must not overtake it for ever
        self._resend_at = inf  # no flight is due before this

    @property
    def room(self) -> int:
        """How many waiting objects are worth another look."""
        return self._run.max_site_commands - len(self.flights) if self.online and not self._full else 0

    def admits(self, transfer_bytes: int) -> bool:
        if not self.online or len(self.flights) >= self._run.max_site_commands:
            return False
        if transfer_bytes and self._bytes and self._bytes + transfer_bytes > self._run.max_site_bytes:
            self._full = True
        return not (transfer_bytes and self._full)

    def add_pending(self, command: Command, partition: int, sent_at: float) -> None:
        flight = self.flights[command.object] = PendingCommand(
            command, partition, sent_at + self._run.resend_seconds
        )
        self._resend_at = min(self._resend_at, flight.resend_at)
        if command.command == "transfer":
            self._bytes += command.size

    def awaits(self, ack: Ack) -> bool:
        """An ack counts only for the site's latest command, and only once."""
        flight = self.flights.get(ack.object)
        return flight is not None and (flight.command.seq, flight.command.version) == (ack.seq, ack.version)

    def pop_pending(self, name: str) -> PendingCommand:
        flight = self.flights.pop(name)
        if flight.command.command == "transfer":
            self._bytes -= flight.command.size
            self._full = False
        return flight

    def hear(self, status: Status) -> None:
        self.online = status.online
        if status.online and status.started != self._started:
            self._started = status.started
            self.resend_soon(self.flights.values())

    def resend_soon(self, flights: Iterable[PendingCommand]) -> None:
        for flight in flights:
            flight.resend_at = self._resend_at = -inf
            flight.resends = 0

    def overdue(self, wall: float) -> Iterator[PendingCommand]:
        """The caller sends each again and calls `resent`, or leaves it for later."""
        if self._resend_at <= wall:
            yield from [flight for flight in self.flights.values() if flight.resend_at <= wall]
            self._resend_at = min((flight.resend_at for flight in self.flights.values()), default=inf)

    def resent(self, flight: PendingCommand, wall: float) -> None:
        flight.resends += 1
        flight.resend_at = wall + self._run.resend_seconds * min(flight.resends + 1, MAX_RESEND_FACTOR)
