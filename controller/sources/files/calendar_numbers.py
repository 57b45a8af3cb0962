"""Recognises a time column that holds dates written as numbers, such as Hive's 20250301.

One such number is also a time in Unix seconds, and a trace may count seconds from its own start. So no single
row decides. A table's times are dates only if all of its first batch of them are.
"""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from msgspec.structs import replace

from controller.errors import UsageError
from controller.sources.files.tally import Tally
from policies.events import Event

_YEARS = range(1990, 2100)
_SPREADSHEET_DAYS = (40_000, 55_000)  # 2009 to 2050, as a spreadsheet counts days


def with_dates(batches: Iterable[list[Event]], label: str, tally: Tally) -> Iterator[list[Event]]:
    holds_dates = None
    for events in batches:
        if holds_dates is None and events:
            holds_dates = all(_as_date(event.time) is not None for event in events)
            if holds_dates:
                tally.assume(
                    "Read times such as 20250301 as dates in UTC. If they are seconds, use ISO 8601."
                )
            elif all(_may_be_short_date(event.time) for event in events):
                tally.assume("Read times such as 250301 as seconds. If they are dates, use ISO 8601.")
            elif _may_be_spreadsheet_days(events):
                tally.assume(
                    "Read times such as 45717.5 as seconds. If they are a spreadsheet's days, use ISO 8601."
                )
        yield [_dated(event, label) for event in events] if holds_dates else events


def _dated(event: Event, label: str) -> Event:
    time = _as_date(event.time)
    if time is None:
        problem = f"time: {event.time!r} is no date, but the first times are dates such as 20250301"
        raise UsageError(f"{label}: {problem}; use ISO 8601, such as 2025-03-01")
    return replace(event, time=time)


def _as_date(number: float) -> float | None:
    """Unix seconds, from YYYYMM, YYYYMMDD or YYYYMMDDHH."""
    digits = f"{number:.0f}"
    if number % 1 or len(digits) not in (6, 8, 10) or int(digits[:4]) not in _YEARS:
        return None
    try:
        day = datetime(int(digits[:4]), int(digits[4:6]), int(digits[6:8] or 1), tzinfo=UTC)
        return day.replace(hour=int(digits[8:] or 0)).timestamp()
    except ValueError:
        return None


def _may_be_short_date(number: float) -> bool:
    """Whether it may be YYMMDD, from 2010 to 2039."""
    return 100_000 <= number < 400_000 and _as_date(20_000_000 + number) is not None


def _may_be_spreadsheet_days(events: list[Event]) -> bool:
    first, last = _SPREADSHEET_DAYS
    return all(first <= event.time <= last for event in events)
