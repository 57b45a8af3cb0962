"""Times and sizes as people and spreadsheets write them."""

import re
from typing import Any

from controller.sources.event_json import MAX_SECONDS, RejectedError
from controller.sources.files.written_dates import parse_date

# 1979 to 2286. A date typed as 202403041200 or 20240304120000 lies outside in every unit, and is refused.
_FINE_TIMES_SECONDS = (3e8, 1e10)

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.ASCII | re.I)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '\u2019\xa0\u202f])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_BLANKS = frozenset({"", "-", "NULL", "null", "\\N", "None"})


def parse_number(key: str, text: str, decimal_mark: str) -> float | None:
    """A number that may have its thousands grouped, or None if `text` is no number.

    `decimal_mark` is the one that the file's delimiter suggests, if any. Raises `RejectedError` where the
    number could be read in two ways.
    """
    if len(text) > 64 or ":" in text:
        return None
    if text.isdigit() and text.isascii():
        return float(text)
    if grouped := _GROUPED.fullmatch(text):
        whole, mark, fraction = grouped.groups()
        could_be_decimal = not fraction and mark in ".," and whole.count(mark) == 1
        if not could_be_decimal or (mark, decimal_mark) == (",", "."):
            return float(f"{whole.replace(mark, '')}.{fraction or 0}")
        # Bytes are whole, so where the comma is the decimal mark, 1.000 and 1,000 may each be either.
        if (key != "time" and decimal_mark == ",") or (mark == "," and not decimal_mark):
            readings = f"{whole.replace(mark, '')} or {float(whole.replace(',', '.')):g}"
            raise RejectedError("bad_number", f"{key}: {text!r} could be {readings}; leave out the {mark!r}")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def ticks_per_second(time: float) -> int | None:
    """Whether a Unix time is in seconds, milliseconds, microseconds or nanoseconds. None if in none."""
    if 0 <= time < MAX_SECONDS:
        return 1
    first, last = _FINE_TIMES_SECONDS
    return next((ticks for ticks in (10**3, 10**6, 10**9) if first * ticks <= time < last * ticks), None)


def parse_time(value: Any, decimal_mark: str = ".") -> float:
    """Unix seconds, from a Unix time in any usual unit, or from a date that cannot be mistaken."""
    if isinstance(value, str):
        text = value.strip()
        value = parse_number("time", text, decimal_mark)
        if value is None:
            return parse_date(text)
    elif type(value) not in (int, float):
        raise RejectedError("malformed", "time: missing, or neither a number nor text")
    ticks = ticks_per_second(value)
    if ticks is None:
        units = "Unix seconds nor milliseconds, microseconds or nanoseconds"
        raise RejectedError("bad_number", f"time: {value!r:.40} is neither {units}; use ISO 8601")
    return float(value) / ticks


def parse_size(key: str, value: Any, decimal_mark: str) -> float | None:
    """A number of bytes, or None for an empty cell."""
    if isinstance(value, str):
        text = value.strip()
        size = parse_number(key, text, decimal_mark)
        if size is None and not is_blank(text):
            raise RejectedError("bad_number", f"{key}: {text[:80]!r} is not a number of bytes")
        return size
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    raise RejectedError("malformed", f"{key}: neither a number nor text")


def is_blank(text: str) -> bool:
    """Whether a cell holds nothing, as a log or a database writes that."""
    return text in _BLANKS
