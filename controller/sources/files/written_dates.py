"""Dates as databases, dashboards and spreadsheets write them, where they cannot be mistaken."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from controller.sources.event_json import RejectedError, parse_iso_time
from controller.sources.formats.fields import LOG_TIME, MONTHS, parse_log_time

_MAX_CHARS = 64
_LOG_TIME = re.compile(rf"\[?({LOG_TIME})\]?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)")
_MONTH_NAME = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:[a-z]{3,9}, )?"
_CLOCK = r"(?:,?[ T@:]+(?P<hour>\d\d?)(?P<rest>:.*))?"
_DATES = [
    re.compile(pattern + _CLOCK, re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[/.-](?P<month>\d\d?)[/.-](?P<day>\d\d?)",
        rf"{_WEEKDAY}(?P<day>\d\d?)[ /-]{_MONTH_NAME}[ /-](?P<year>\d{{4}})",
        rf"{_WEEKDAY}{_MONTH_NAME} (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_UTC = re.compile(r" ?(UTC|GMT|z|Z)$")
_SPACED_OFFSET = re.compile(r" (?:UTC|GMT)?([-+]\d\d(?::?\d\d)?)(?: [A-Z]{3,5})?$")
_ZONE_NAME = re.compile(r"[ \[]([A-Z][a-z]+(?:/[A-Z][\w+-]*){1,2})\]?$", re.ASCII)
_HALF_DAY = re.compile(r"\s?([AP])M\b", re.IGNORECASE)
_OFFSET = re.compile(r"Z$|[-+]")


def parse_date(text: str) -> float:
    """Unix seconds. A time with neither an offset nor a zone is in UTC."""
    if not text:
        raise RejectedError("malformed", "time: missing")
    if logged := _LOG_TIME.fullmatch(text):
        return parse_log_time(logged[1])
    if _YEAR_LAST.match(text):
        cause = "is ambiguous in a format where either the day or the month may come first"
        raise RejectedError("malformed", f"time: {text[:80]!r} {cause}; use ISO 8601, such as 2024-04-03")
    try:
        return parse_iso_time(text)
    except RejectedError:
        if len(text) <= _MAX_CHARS:
            with suppress(RejectedError, ValueError, OverflowError, OSError, ZoneInfoNotFoundError):
                return _parse_written(text)
        raise


def _parse_written(text: str) -> float:
    zone = _ZONE_NAME.search(text)
    tidied = text[: zone.start()] if zone else text
    tidied = _UTC.sub("Z", _SPACED_OFFSET.sub(r"\1", tidied))
    found = next(filter(None, (pattern.fullmatch(tidied) for pattern in _DATES)), None)
    if found is None:
        raise ValueError(text)
    month = int(found["month"]) if found["month"].isdigit() else MONTHS.index(found["month"].title()) + 1
    clock = _clock(int(found["hour"] or 0), found["rest"] or ":00")
    time = parse_iso_time(f"{found['year']}-{month:02}-{found['day']:0>2}T{clock}")
    if zone is None or _OFFSET.search(clock):
        return time
    return datetime.fromtimestamp(time, UTC).replace(tzinfo=ZoneInfo(zone[1])).timestamp()


def _clock(hour: int, rest: str) -> str:
    """The time of day on a 24-hour clock. `rest` is all that follows the hour."""
    half = _HALF_DAY.search(rest)
    if half is None:
        return f"{hour:02}{rest}"
    if not 1 <= hour <= 12:
        raise ValueError(hour)
    afternoon = 12 if half[1].upper() == "P" else 0
    return f"{hour % 12 + afternoon:02}{_HALF_DAY.sub('', rest)}"
