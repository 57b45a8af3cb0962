"""The time that an agent puts on its events.

Writes and deletes are ordered by their times, so all sites must use one clock: the controller's. Each
greeting tells it. While the machine's own clock agrees, the agent uses that. Once it does not, the agent
counts on from the latest greeting by a steady clock, which no one can set.
"""

from dataclasses import dataclass

from controller.agent.ports import TimeSource

TOLERANCE_SECONDS = 1.0
MAX_ROUND_TRIP_SECONDS = 4.0  # a slower greeting says too little about the time


@dataclass(frozen=True)
class _Sample:
    offset: float  # the controller's time, less the steady clock's
    error_seconds: float


class SiteClock:
    def __init__(self, wall: TimeSource, steady: TimeSource) -> None:
        self.wall = wall
        self.tick = steady
        self._sample: _Sample | None = None

    def hear(self, controller_time: float, sent_tick: float) -> None:
        """The controller read its clock after a status that left at `sent_tick`, and before now."""
        round_trip = self.tick() - sent_tick
        if 0 <= round_trip <= MAX_ROUND_TRIP_SECONDS:
            self._sample = _Sample(controller_time - (sent_tick + round_trip / 2), round_trip / 2)

    @property
    def skew_seconds(self) -> float | None:
        """How far the machine's clock is ahead of the controller's, if that is known."""
        if self._sample is None:
            return None
        return self.wall() - (self.tick() + self._sample.offset)

    @property
    def correction_seconds(self) -> float:
        """What to add to a time of this machine, such as a file's."""
        skew = self.skew_seconds
        if self._sample is None or skew is None:
            return 0.0
        return -skew if abs(skew) > TOLERANCE_SECONDS + self._sample.error_seconds else 0.0

    def now(self) -> float:
        return self.wall() + self.correction_seconds
