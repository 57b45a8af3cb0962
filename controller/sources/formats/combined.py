"""The access logs of nginx and Apache, in the combined or the common format.

Only GETs count. On a web server a PUT or a DELETE may well be a call to an application.
"""

import re

from controller.sources.event_json import RejectedError, parse_iso_time
from controller.sources.formats.fields import LOG_TIME, key_of_target, parse_count, parse_log_time, succeeded
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest

_QUOTED = r'(?:[^"\\]|\\.)*+'
_SYSLOG_START = r"(?:\w{3} [ \d]\d [\d:]{8}|\d{4}-\S++) \S++ [\w.-]++(?:\[\d++\])?: "
_ISO_TIME = r"\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[-+][\d:]++)"
_LINE = re.compile(
    rf"(?:{_SYSLOG_START})?"
    r"(?:[\w.:-]++ (?=(?!- )\S++(?:(?<=,) \S++)*+ \S++ \S++ \[))?"  # a virtual host, with or without its port
    rf"(?P<address>[^\s,]++)(?:, \S++)*+ \S++ [^\[]++\[(?P<time>{LOG_TIME}|{_ISO_TIME})\] "
    r'"(?P<request>.*?)" (?P<status>\d{3}) (?P<sent>\d{1,19}|-)(?!\S)'
    rf'(?: "{_QUOTED}" "(?P<agent>{_QUOTED})")?',
    re.ASCII,
)
_PROTOCOL = re.compile(r" HTTP/[\d.]+$")
_ESCAPE = re.compile(r'\\(?:x([0-9a-fA-F]{2})|(["\\]))')


def parse(line: str) -> list[LogEntry]:
    found = _LINE.match(line)
    if found is None:
        raise RejectedError("malformed", "not a line of a combined or common access log")
    if not succeeded(found["status"]):
        return [Ignored.FAILED]
    method, _, target = _PROTOCOL.sub("", found["request"]).partition(" ")
    if method != "GET" or found["status"] == "204":
        return [Ignored.OTHER_OPERATION]
    time = found["time"]
    request = LoggedRequest(
        time=parse_iso_time(time) if time[:4].isdigit() else parse_log_time(time),
        op="read",
        key=key_of_target(_ESCAPE.sub(_as_url_escape, target)),
        size=None,
        sent=parse_count("bytes", found["sent"]) or 0,
        is_range=found["status"] == "206",
        address=found["address"],
        user_agent=found["agent"] or "",
    )
    return [request]


def _as_url_escape(escape: re.Match[str]) -> str:
    """The servers write a quote, a backslash or a byte that is not ASCII with a backslash."""
    return f"%{escape[1]}" if escape[1] else escape[2]


FORMAT = LogFormat(_LINE.match, parse)
