"""Reads the kinds of field that several log formats share."""

import csv
import re
from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar
from urllib.parse import unquote

from msgspec import ValidationError, convert
from pydantic_core import from_json

from controller.sources.event_json import RejectedError

T = TypeVar("T")

LOG_TIME = r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4}"
_SCHEME_AND_HOST = re.compile(r"^https?://[^/]*")
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@lru_cache(maxsize=4096)
def parse_log_time(text: str) -> float:
    """A time such as `04/Mar/2024:13:00:00 +0100`. Not by `strptime`, whose months follow the locale."""
    try:
        month = MONTHS.index(text[3:6].title()) + 1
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
    digits = text.removesuffix(".0")  # as pandas writes a column that has gaps
    if not (digits.isascii() and digits.isdigit() and len(digits) < 20):
        raise RejectedError("bad_number", f"{field}: {text[:80]!r} is not a whole number")
    return int(digits)


def as_struct(document: Any, kind: type[T], what: str) -> T:
    """Parsed JSON as a struct. `what` names the format in the error."""
    try:
        return convert(document, kind, strict=False)
    except ValidationError as error:
        raise RejectedError("malformed", f"not {what}: {error}") from None


def parse_document(text: str) -> Any:
    """A record that is JSON. A whole file of CloudTrail's is one, so its length is not limited."""
    try:
        return from_json(text.encode(errors="surrogatepass"))
    except ValueError as error:
        raise RejectedError("malformed", f"not JSON: {error}") from None


def split_quoted(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter), [])
    except csv.Error as error:
        raise RejectedError("malformed", f"bad quoting ({error})") from None


def succeeded(status: int | str) -> bool:
    """Whether an HTTP status is 2xx."""
    return str(status).startswith("2")


def key_of_target(target: str) -> str:
    """The object that a web server sends for a request's target: its path, without the leading slash."""
    path = _SCHEME_AND_HOST.sub("", target).partition("?")[0]
    try:
        decoded = unquote(path, errors="strict")
    except UnicodeError:
        decoded = path  # anybody can send such a path, so it must not stop a replay
    key = (path if "\0" in decoded else decoded).removeprefix("/")
    return f"{key}index.html" if key == "" or key.endswith("/") else key
