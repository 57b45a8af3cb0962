"""What `/healthz` and `/readyz` say."""

import time


class Health:
    """Whether a controller is alive, and whether it is ready. Each answer is None, or what is wrong.

    Waiting for a broker counts as progress, since a restart would not help. It only makes us not ready.
    The event loop writes here, and the metrics server's threads read.
    """

    def __init__(self, stall_seconds: float, needs: list[str]) -> None:
        self._stall_seconds = stall_seconds
        self._beat_at = time.monotonic()
        self.has = dict.fromkeys(needs, False)
        # A sentence for each problem, under a key of its finder's choice. Any of them fails `/readyz`.
        self.problems: dict[str, str] = {}

    def beat(self) -> None:
        """Note that the control loop has made progress."""
        self._beat_at = time.monotonic()

    def liveness(self) -> str | None:
        silence = time.monotonic() - self._beat_at
        if silence > self._stall_seconds:
            return f"the control loop has made no progress for {silence:.0f} s"
        return None

    def readiness(self) -> str | None:
        # Copies, because the event loop may add a key meanwhile.
        causes = list(self.problems.copy().values())
        missing = [need for need, met in self.has.copy().items() if not met]
        if missing:
            causes.append(f"waiting for: {', '.join(missing)}")
        return "\n".join(causes) if causes else self.liveness()
