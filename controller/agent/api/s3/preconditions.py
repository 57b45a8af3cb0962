"""Conditional requests. Unlike HTTP, Amazon also takes an ETag without its quotes."""

from collections.abc import Mapping

from controller.agent.api.s3.dates import parse_http_date
from controller.agent.api.s3.errors import precondition_failed
from controller.agent.namespace import Condition, Namespace, NoSuchObjectError, ObjectVersion


def check_unchanged(headers: Mapping[str, str], version: ObjectVersion, prefix: str = "") -> None:
    """Raises 412 for `If-Match`, or in its absence for `If-Unmodified-Since`."""
    if (wanted := headers.get(f"{prefix}if-match")) is not None:
        if not _lists(wanted, version.etag, weak_too=False):
            raise precondition_failed()
    elif _written_since(headers.get(f"{prefix}if-unmodified-since"), version):
        raise precondition_failed()


def is_held_already(headers: Mapping[str, str], version: ObjectVersion, prefix: str = "") -> bool:
    """By `If-None-Match`, or in its absence by `If-Modified-Since`."""
    if (held := headers.get(f"{prefix}if-none-match")) is not None:
        return _lists(held, version.etag, weak_too=True)
    return _written_since(headers.get(f"{prefix}if-modified-since"), version) is False


def range_applies(headers: Mapping[str, str], version: ObjectVersion) -> bool:
    """By `If-Range`. A date never does, since two versions may share a second."""
    return "if-range" not in headers or bare_etag(headers["if-range"]) == version.etag


async def write_condition(headers: Mapping[str, str], namespace: Namespace, name: str) -> Condition | None:
    """What must still be so at the moment of a write."""
    wanted = headers.get("if-match")
    unwanted = headers.get("if-none-match")
    if wanted is None and unwanted is None:
        return None
    if wanted is None and unwanted == "*":
        return Condition(absent=True)
    if unwanted is None and wanted is not None and "," not in wanted:
        return Condition(etag=bare_etag(wanted))

    # Any other form is judged here, and the write then requires the very version that was judged.
    try:
        version = await namespace.describe(name)
    except NoSuchObjectError:
        if wanted is not None:
            raise
        return Condition(absent=True)
    check_unchanged(headers, version)
    if unwanted is not None and _lists(unwanted, version.etag, weak_too=True):
        raise precondition_failed()
    return Condition(etag=version.etag)


def bare_etag(etag: str) -> str:
    return etag.strip().strip('"')


def _lists(header: str, etag: str, weak_too: bool) -> bool:
    tags = [tag.strip() for tag in header.split(",")]
    if weak_too:
        tags = [tag.removeprefix("W/") for tag in tags]
    return "*" in tags or etag in map(bare_etag, tags)


def _written_since(date: str | None, version: ObjectVersion) -> bool | None:
    """None without a date."""
    seconds = None if date is None else parse_http_date(date)
    return None if seconds is None else int(version.written_at) > seconds
