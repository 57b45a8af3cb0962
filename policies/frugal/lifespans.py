"""How long a partition's versions live, which limits the time in which a copy or a move can pay off."""

from msgspec import Struct


class Lifespans(Struct):
    """Weighs versions by their size. Stored: a new field needs a default."""

    started_at: float | None = None
    born_bytes: float = 0.0
    ended_bytes: float = 0.0
    ended_byte_seconds: float = 0.0

    def age_seconds(self, now: float) -> float:
        """For how long the partition has been watched."""
        if self.started_at is None:
            self.started_at = now
        return now - self.started_at if now > self.started_at else 0.0

    def count_birth(self, size_bytes: int) -> None:
        self.born_bytes += size_bytes

    def count_end(self, size_bytes: int, lived_seconds: float) -> None:
        self.ended_bytes += size_bytes
        self.ended_byte_seconds += size_bytes * lived_seconds

    def expected_seconds(self, horizon_seconds: float, lived_seconds: float) -> float:
        """How much of the coming `horizon_seconds` a version that has lived so long is likely to see."""
        if not self.ended_bytes:
            return horizon_seconds
        ended_share = min(1.0, self.ended_bytes / max(self.born_bytes, self.ended_bytes))
        typical = (
            ended_share * self.ended_byte_seconds / self.ended_bytes + (1 - ended_share) * horizon_seconds
        )
        return min(horizon_seconds, max(typical, lived_seconds))
