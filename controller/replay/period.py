"""The span of time that `--since` and `--until` select."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Self

from controller.errors import UsageError
from controller.sources.event_json import RejectedError
from controller.sources.files.values import parse_time
from policies.events import Event


@dataclass(frozen=True)
class Period:
    """A span of Unix time that includes both its ends."""

    since: float = -inf
    until: float = inf

    @classmethod
    def parse(cls, since: str | None, until: str | None) -> Self:
        period = cls(_time("--since", since, -inf), _time("--until", until, inf))
        if period.since > period.until:
            raise UsageError("--since is later than --until")
        return period

    def holds(self, event: Event) -> bool:
        return self.since <= event.time <= self.until

    def select(self, events: Iterable[Event]) -> list[Event]:
        return list(events if self == Period() else filter(self.holds, events))


def _time(flag: str, text: str | None, default: float) -> float:
    try:
        return default if text is None else parse_time(text)
    except RejectedError as error:
        raise UsageError(f"{flag}: {str(error).removeprefix('time: ')}") from None
