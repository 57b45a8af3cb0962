"""Ranges and conditional reads, by RFC 9110."""

import re
from collections.abc import Mapping

from aiohttp import web

from controller.agent.protocol import Sighting

_ETAG = re.compile(r'(W/)?("[^"]*")')


def check_conditions(headers: Mapping[str, str], seen: Sighting) -> None:
    """Raises 412 or 304. No time of change is shown, so the conditions on one are ignored."""
    if (wanted := headers.get("If-Match")) is not None and not _lists(wanted, seen.etag, weak_too=False):
        raise web.HTTPPreconditionFailed(text="the object has changed", headers={"ETag": seen.etag})
    if (held := headers.get("If-None-Match")) is not None and _lists(held, seen.etag, weak_too=True):
        raise web.HTTPNotModified(headers={"ETag": seen.etag})


def _lists(header: str, etag: str, weak_too: bool) -> bool:
    if header.strip() == "*":
        return True
    return any(tag == etag and (weak_too or not weak) for weak, tag in _ETAG.findall(header))


def wanted_range(headers: Mapping[str, str], seen: Sighting) -> range | None:
    """None for the whole object. Raises 416."""
    if headers.get("If-Range", seen.etag) != seen.etag:
        return None
    span = byte_range(headers.get("Range", ""), seen.size)
    if span is not None and not span:
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{seen.size}"})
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
