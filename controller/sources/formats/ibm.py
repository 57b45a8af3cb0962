"""The IBM object store traces: milliseconds, operation, id, size and an optional byte range."""

import re

from controller.sources.event_json import RejectedError
from controller.sources.formats.fields import parse_count
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest
from policies.events import Op

_LINE = re.compile(
    r"(?P<milliseconds>\d{1,15})\s+REST\.(?P<operation>[A-Z_.]+)\s+(?P<key>\S+)"
    r"(?:\s+(?P<size>\d{1,19})(?:\s+(?P<first>\d{1,19})\s+(?P<last>\d{1,19}))?)?",
    re.ASCII,
)
# A COPY names only its source, and its bytes never leave the store.
_OPS: dict[str, Op] = {"GET.OBJECT": "read", "PUT.OBJECT": "write", "DELETE.OBJECT": "delete"}


def parse(line: str) -> list[LogEntry]:
    found = _LINE.fullmatch(line)
    if found is None:
        raise RejectedError("malformed", "not an IBM trace line (milliseconds, operation, id, size)")
    op = _OPS.get(found["operation"])
    if op is None:
        return [Ignored.OTHER_OPERATION]
    size = parse_count("size", found["size"] or "")
    if size is None and op != "delete":
        raise RejectedError("malformed", "the line ends before its size")
    request = LoggedRequest(int(found["milliseconds"]) / 1000, op, found["key"], size)
    if found["last"] and int(found["first"]) <= int(found["last"]):
        request.sent = int(found["last"]) - int(found["first"]) + 1
    return [request]


FORMAT = LogFormat(_LINE.fullmatch, parse)
