"""CloudFront's standard logs, as tab-separated lines or as JSON. Only GETs count."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from controller.sources.event_json import MAX_SIZE_BYTES, RejectedError, parse_iso_time
from controller.sources.formats.fields import as_struct, key_of_target, parse_count, parse_document, succeeded
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest, ParseRecord

# The order of a line that has no header above it, as on a topic. Older logs end sooner.
_STANDARD_FIELDS = """
    date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer)
    cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol
    cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type
    cs-protocol-version fle-status fle-encrypted-fields c-port time-to-first-byte x-edge-detailed-result-type
    sc-content-type sc-content-len sc-range-start sc-range-end
""".split()  # noqa: SIM905
_NEEDED_FIELDS = ("sc-bytes", "cs-method", "cs-uri-stem", "sc-status")
_SIGNS = re.compile(r'#Fields:.* sc-bytes|\d{4}-\d\d-\d\d\t[\d:]{8}\t[A-Z]{3}[-\w]*\t\d+\t|\{.*"cs-uri-stem"')
_HITS = ("Hit", "RefreshHit", "OriginShieldHit")


def parser_below(line: str) -> ParseRecord | None:
    if not line.startswith("#Fields:"):
        return None
    return partial(parse, names=line.removeprefix("#Fields:").split())


def parse(line: str, names: Sequence[str] = _STANDARD_FIELDS) -> list[LogEntry]:
    if line.startswith("#"):
        return []
    if line.startswith("{"):
        document = as_struct(parse_document(line), dict[str, Any], "a CloudFront record")
        fields = {name: str(value) for name, value in document.items() if value is not None}
    else:
        fields = dict(zip(names, line.split("\t"), strict=False))
    if missing := [name for name in _NEEDED_FIELDS if name not in fields]:
        raise RejectedError("malformed", f"not a CloudFront log line: it has no {', '.join(missing)}")
    return [_entry(fields)]


def _entry(fields: Mapping[str, str]) -> LogEntry:
    if not succeeded(fields["sc-status"]):
        return Ignored.FAILED
    if fields["cs-method"] != "GET":
        return Ignored.OTHER_OPERATION
    with_headers = parse_count("sc-bytes", fields["sc-bytes"]) or 0
    length = parse_count("sc-content-len", fields.get("sc-content-len", ""))
    results = {fields.get("x-edge-result-type"), fields.get("x-edge-response-result-type")}
    # The log escapes the path, which the client had escaped already.
    target = fields["cs-uri-stem"].replace("%25", "%")
    return LoggedRequest(
        time=_time(fields),
        op="read",
        key=key_of_target(target),
        size=None,
        sent=with_headers if length is None else min(length, with_headers),
        least_size=max(length or 0, _range_end(fields)),
        is_range=fields["sc-status"] == "206",
        address=fields.get("c-ip", ""),
        client_region=fields.get("x-edge-location", "")[:3].strip("-"),
        user_agent=fields.get("cs(User-Agent)", ""),
        from_cache=not results.isdisjoint(_HITS),
    )


def _time(fields: Mapping[str, str]) -> float:
    """Newer logs have only the fields that their owner chose."""
    if "date" in fields and "time" in fields:
        return parse_iso_time(f"{fields['date']}T{fields['time']}")
    for name, per_second in (("timestamp(ms)", 1000), ("timestamp", 1)):
        if (ticks := parse_count(name, fields.get(name, "").partition(".")[0])) is not None:
            return ticks / per_second
    raise RejectedError("malformed", "not a CloudFront log line: it has no date and time, or timestamp")


def _range_end(fields: Mapping[str, str]) -> int:
    """The bytes up to the end of the range. 0 if there is none, or if it is open, and so negative or huge."""
    text = fields.get("sc-range-end", "")
    last_byte = None if text.startswith("-") else parse_count("sc-range-end", text)
    return 0 if last_byte is None or last_byte >= MAX_SIZE_BYTES else last_byte + 1


FORMAT = LogFormat(_SIGNS.match, parse, parser_below)
