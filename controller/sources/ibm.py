"""The IBM object store traces: milliseconds, operation, id, size and an optional byte range."""

import re

from controller.sources.event_json import RejectedError
from controller.sources.requests import Request
from policies.events import Op

IBM_LINE = re.compile(r"(\d{1,15})\s+REST\.([A-Z_.]+)\s+(\S+)(?:\s+(\d{1,19})(?:\s+\d+\s+\d+)?)?", re.ASCII)
# A COPY names only its source, and its bytes never leave the store.
_OPS: dict[str, Op] = {"GET.OBJECT": "read", "PUT.OBJECT": "write", "DELETE.OBJECT": "delete"}


def parse_ibm(line: str) -> Request | None:
    found = IBM_LINE.fullmatch(line)
    if found is None:
        raise RejectedError("malformed", "not an IBM trace line (milliseconds, operation, id, size)")
    milliseconds, operation, key, size = found.groups()
    if operation not in _OPS:
        return None
    return Request(int(milliseconds) / 1000, _OPS[operation], key, int(size) if size else None)
