"""Times and sizes as people and spreadsheets write them."""

import re
from typing import Any

from controller.sources.event_json import MAX_SECONDS, RejectedError, parse_iso_time

# 1979 to 2286. A date typed as 202403041200 or 20240304120000 lies outside, and is refused.
MILLISECONDS = (3e11, 1e13)

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.ASCII | re.I)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '\u2019\xa0\u202f])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_YEAR_LAST = re.compile(r"(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)")
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)(?:[ T]+(\d\d?)(:.*))?")
_UTC = re.compile(r" ?(UTC|GMT|z)$")


def parse_number(key: str, text: str, decimal_mark: str) -> float | None:
    """None if `text` is no number. `decimal_mark` is what the file's delimiter suggests, if anything."""
    if len(text) > 64 or ":" in text:
        return None
    if text.isdigit() and text.isascii():
        return float(text)
    if grouped := _GROUPED.fullmatch(text):
        whole, mark, fraction = grouped.groups()
        if fraction or mark not in ".," or whole.count(mark) > 1 or (mark, decimal_mark) == (",", "."):
            return float(f"{whole.replace(mark, '')}.{fraction or 0}")
        if (key != "time" and decimal_mark == ",") or (mark == "," and not decimal_mark):
            readings = f"{whole.replace(mark, '')} or {float(whole.replace(',', '.')):g}"
            raise RejectedError("bad_number", f"{key}: {text!r} could be {readings}; leave out the {mark!r}")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def parse_time(value: Any, decimal_mark: str = ".") -> float:
    """Unix seconds, from seconds, milliseconds or a date that starts with its year."""
    if isinstance(value, str):
        text = value.strip()
        value = parse_number("time", text, decimal_mark)
        if value is None:
            return _parse_date(text)
    elif type(value) not in (int, float):
        raise RejectedError("malformed", "time: missing, or neither a number nor text")
    if MILLISECONDS[0] <= value < MILLISECONDS[1]:
        return float(value / 1000)
    if not 0 <= value < MAX_SECONDS:
        raise RejectedError("bad_number", f"time: {value!r:.40} is neither Unix seconds nor milliseconds")
    return float(value)


def parse_size(value: Any, decimal_mark: str, key: str = "size") -> float | None:
    if isinstance(value, str):
        text = value.strip()
        size = parse_number(key, text, decimal_mark)
        if size is None and text:
            raise RejectedError("bad_number", f"{key}: {text[:80]!r} is not a number of bytes")
        return size
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    raise RejectedError("malformed", f"{key}: neither a number nor text")


def _parse_date(text: str) -> float:
    if not text:
        raise RejectedError("malformed", "time: missing")
    if _YEAR_LAST.match(text):
        cause = "is ambiguous in a format where either the day or the month may come first"
        raise RejectedError("malformed", f"time: {text[:80]!r} {cause}; use ISO 8601, such as 2024-04-03")
    try:
        return parse_iso_time(text)
    except RejectedError as error:
        # As databases and spreadsheets write it: 2024/4/3 9:05:00 UTC.
        if len(text) > 64 or (found := _YEAR_FIRST.fullmatch(_UTC.sub("Z", text))) is None:
            raise
        year, month, day, hour, rest = found.groups()
        try:
            return parse_iso_time(f"{year}-{month:0>2}-{day:0>2}T{hour or 0:0>2}{rest or ':00'}")
        except RejectedError:
            raise error from None
