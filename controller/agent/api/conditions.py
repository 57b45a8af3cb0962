"""Ranges and conditional requests, by RFC 9110."""

import contextlib
import email.utils
import re
from collections.abc import Mapping
from datetime import UTC

from aiohttp import web

from controller.agent.namespace import Condition

_ETAG = re.compile(r'(W/)?("[^"]*")')


def check_conditions(headers: Mapping[str, str], etag: str, written_at: float) -> None:
    """Raises 412 or 304. A condition on the ETag overrules one on the time."""
    if (wanted := headers.get("If-Match")) is not None:
        has_changed = not _lists(wanted, etag, weak_too=False)
    else:
        has_changed = _is_later(written_at, headers.get("If-Unmodified-Since")) is True
    if has_changed:
        raise web.HTTPPreconditionFailed(text="the object has changed", headers={"ETag": etag})
    if (held := headers.get("If-None-Match")) is not None:
        is_held = _lists(held, etag, weak_too=True)
    else:
        is_held = _is_later(written_at, headers.get("If-Modified-Since")) is False
    if is_held:
        raise web.HTTPNotModified(headers={"ETag": etag})


def condition_of_change(headers: Mapping[str, str]) -> Condition | None:
    """Raises 501 for a condition that cannot be checked, since ignoring it could lose a write."""
    held = headers.get("If-None-Match")
    if held is not None and held.strip() != "*":
        raise web.HTTPNotImplemented(text="a change takes only If-None-Match: *")
    etag = headers.get("If-Match")
    if etag is not None and not re.fullmatch(r'\*|"[^"*]+"', etag.strip()):
        raise web.HTTPNotImplemented(text="a change takes only If-Match: *, or one ETag in quotes")
    if held is None and etag is None:
        return None
    return Condition(absent=held is not None, etag=etag and etag.strip().strip('"'))


def _is_later(time: float, date: str | None) -> bool | None:
    """None without a date that can be read."""
    if date is not None:
        with contextlib.suppress(ValueError, OverflowError):
            moment = email.utils.parsedate_to_datetime(date)
            return int(time) > moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _lists(header: str, etag: str, weak_too: bool) -> bool:
    if header.strip() == "*":
        return True
    return any(tag == etag and (weak_too or not weak) for weak, tag in _ETAG.findall(header))


def wanted_range(headers: Mapping[str, str], etag: str, size: int) -> range | None:
    """None for the whole object. Raises 416."""
    if headers.get("If-Range", etag) != etag:
        return None
    span = byte_range(headers.get("Range", ""), size)
    if span is not None and not span:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size}"})
    return span


def byte_range(header: str, size: int) -> range | None:
    """None for anything but one well-formed range, which HTTP lets a server answer in full."""
    match = re.fullmatch(r"bytes=([0-9]{0,30})-([0-9]{0,30})", header.strip(), re.IGNORECASE)
    if match is None or not any(match.groups()):
        return None
    first, last = match.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    if not last:
        return range(int(first), size)
    if int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, size))
