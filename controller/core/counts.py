"""A partition's counters. They are stored under keys of text, which only this module spells."""

from collections.abc import Mapping
from typing import Literal

from controller.wire import Outcome
from policies.events import Action
from policies.lifecycle import Verdict

Happening = Literal["late", "ahead", "other_size", "forwarded", "ignored", "echo", "resent"]


class Counts:
    def __init__(self, stored: dict[str, int] | None = None) -> None:
        self._stored = {} if stored is None else stored

    def add(self, happening: Happening, count: int = 1) -> None:
        self._raise(happening, count)

    def add_verdict(self, verdict: Verdict) -> None:
        self._raise(f"verdict {verdict}")

    def add_rejection(self, reason: str) -> None:
        self._raise(f"rejected {reason}")

    def add_command(self, action: Action) -> None:
        self._raise(f"command {action}")

    def add_ack(self, site: str, outcome: Outcome) -> None:
        self._raise(f"ack {site} {outcome}")

    def add_all(self, stored: Mapping[str, int]) -> None:
        """Add another partition's."""
        for key, count in stored.items():
            self._raise(key, count)

    def of(self, happening: Happening) -> int:
        return self._stored.get(happening, 0)

    def verdicts(self) -> dict[str, int]:
        return self._under("verdict ")

    def rejections(self) -> dict[str, int]:
        """By reason."""
        return self._under("rejected ")

    def commands(self) -> dict[str, int]:
        """By action."""
        return self._under("command ")

    def acks(self, site: str) -> dict[str, int]:
        """By outcome."""
        return self._under(f"ack {site} ")

    def _raise(self, key: str, count: int = 1) -> None:
        self._stored[key] = self._stored.get(key, 0) + count

    def _under(self, prefix: str) -> dict[str, int]:
        return {key.removeprefix(prefix): n for key, n in self._stored.items() if key.startswith(prefix)}
