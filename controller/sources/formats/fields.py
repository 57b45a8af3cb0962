"""Reads the kinds of field that several log formats share."""

from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar
from urllib.parse import unquote

from msgspec import ValidationError, convert

from controller.sources.event_json import RejectedError

T = TypeVar("T")

LOG_TIME = r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4}"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@lru_cache(maxsize=4096)
def parse_log_time(text: str) -> float:
    """A time such as `04/Mar/2024:13:00:00 +0100`. Not by `strptime`, whose months follow the locale."""
    try:
        month = _MONTHS.index(text[3:6].title()) + 1
        iso = f"{text[7:11]}-{month:02}-{text[:2]}T{text[12:20]}{text[21:]}"
        return datetime.fromisoformat(iso).timestamp()
    except (ValueError, OverflowError):
        raise RejectedError("malformed", f"time: {text!r} is no date") from None


def decode_key(encoded: str) -> str:
    try:
        return unquote(encoded, errors="strict")
    except UnicodeError:
        raise RejectedError("bad_name", f"key: {encoded[:80]!r} does not decode to UTF-8") from None


def parse_count(field: str, text: str) -> int | None:
    """A whole number, or None for an empty field or a dash."""
    if text in ("", "-"):
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 20):
        raise RejectedError("bad_number", f"{field}: {text[:80]!r} is not a whole number")
    return int(text)


def as_struct(document: Any, kind: type[T], what: str) -> T:
    """Parsed JSON as a struct. `what` names the format in the error."""
    try:
        return convert(document, kind, strict=False)
    except ValidationError as error:
        raise RejectedError("malformed", f"not {what}: {error}") from None
