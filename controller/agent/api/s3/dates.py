"""Times as HTTP and Amazon's XML write them. Both show whole seconds, so a listing agrees with a HEAD."""

import functools
import time
from datetime import UTC
from email.utils import formatdate, parsedate_to_datetime


def http_date(seconds: float) -> str:
    return _http_date(int(seconds))


@functools.lru_cache(maxsize=1024)
def _http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def iso_date(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(int(seconds)))


def parse_http_date(text: str) -> float | None:
    """None for anything but a date, which HTTP says to ignore."""
    try:
        date = parsedate_to_datetime(text)
        return date.replace(tzinfo=date.tzinfo or UTC).astimezone(UTC).timestamp()
    except (ValueError, OverflowError):
        return None
