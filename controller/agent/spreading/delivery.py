"""How far one write has got. It is kept in memory only, since sending a write again is safe."""

import asyncio
from typing import NamedTuple

from controller.agent.spreading.ports import Kept, StampedWrite

FIRST_REST_SECONDS = 1.0
MAX_REST_SECONDS = 3600.0


class _Failure(NamedTuple):
    cause: str
    at: float  # by the event loop's clock
    rest_seconds: float


class Delivery:
    def __init__(self, write: StampedWrite) -> None:
        self.write = write
        self.answers: dict[str, Kept] = {}  # by site
        self.unready: list[str] = []  # why the sites that were last asked would not take it
        self.was_logged = False
        self._failures: dict[str, _Failure] = {}  # the latest, by site

    def was(self, outcome: str) -> bool:
        """Whether any site has given this answer."""
        return any(answer.outcome == outcome for answer in self.answers.values())

    def holders(self) -> list[str]:
        return [site for site, answer in self.answers.items() if answer.outcome == "held"]

    def note_failure(self, site: str, cause: str) -> None:
        """Each try costs the whole object's transfer, so a site that keeps failing rests ever longer."""
        earlier = self._failures.get(site)
        seconds = min(2 * earlier.rest_seconds, MAX_REST_SECONDS) if earlier else FIRST_REST_SECONDS
        self._failures[site] = _Failure(cause, asyncio.get_running_loop().time(), seconds)

    def is_resting(self, site: str) -> bool:
        failure = self._failures.get(site)
        return failure is not None and asyncio.get_running_loop().time() < failure.at + failure.rest_seconds

    def refusals(self) -> list[str]:
        return [f"{site}: {failure.cause}" for site, failure in self._failures.items()] + self.unready
