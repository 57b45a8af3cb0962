"""What `/healthz` and `/readyz` say."""

import time


class Health:
    """Waiting for a broker is progress, since a restart would not help. It only makes us not ready."""

    def __init__(self, stall_seconds: float, needs: list[str]) -> None:
        self._stall_seconds = stall_seconds
        self._beat_at = time.monotonic()
        self.has = dict.fromkeys(needs, False)

    def beat(self) -> None:
        self._beat_at = time.monotonic()

    def liveness(self) -> str | None:
        silence = time.monotonic() - self._beat_at
        return (
            f"the control loop has made no progress for {silence:.0f} s"
            if silence > self._stall_seconds
            else None
        )

    def readiness(self) -> str | None:
        missing = [need for need, met in self.has.items() if not met]
        return f"waiting for: {', '.join(missing)}" if missing else self.liveness()
