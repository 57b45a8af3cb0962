"""Amazon S3 server access logs. Quotes inside a field are not escaped, so the line is matched by shape."""

import re
from datetime import datetime
from functools import lru_cache

from controller.sources.event_json import RejectedError
from controller.sources.requests import Request, decode_key
from policies.events import Op

S3_LINE = re.compile(
    r"\S++ ++(?P<bucket>\S++) ++\[(?P<time>\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4})\] ++"
    r"(?P<address>\S++) ++(?P<user>\S++) ++\S++ ++(?P<operation>\S++) ++(?P<key>\S++) ++"
    r'(?:-|"(?P<uri>.*?)") ++(?P<status>\d{3}|-) ++(?P<error>[-.\w]++) ++(?:\d++|-) ++'
    r"(?P<size>\d{1,19}|-) ++(?:\d++|-) ++(?:\d++|-) ++(?P<rest>.*)",
    re.ASCII,
)
_USER_AGENT = re.compile(r'(?:-|".*?") ++(?:-|"++(?P<agent>[^"]*+))')
_REGION = re.compile(
    r"(?:^|[ .])s3[.-](?:dualstack\.|website[.-])?([a-z]{2}(?:-[a-z]{1,12}){1,2}-\d)\.amazon"
)
_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_OPS: dict[str, Op] = {
    "REST.GET.OBJECT": "read",
    "WEBSITE.GET.OBJECT": "read",
    "REST.PUT.OBJECT": "write",
    "REST.POST.OBJECT": "write",
    "REST.COPY.OBJECT": "write",
    "REST.POST.UPLOAD": "write",  # completes a multipart upload
    "REST.DELETE.OBJECT": "delete",
    "BATCH.DELETE.OBJECT": "delete",
}


def parse_s3(line: str) -> Request | None:
    found = S3_LINE.match(line)
    if found is None:
        raise RejectedError("malformed", "not an S3 server access log line")
    op, rest = _OPS.get(found["operation"]), found["rest"]
    if op is None or not found["status"].startswith("2") or found["error"] != "-" or found["key"] == "-":
        return None
    if (client := _USER_AGENT.match(rest)) is None:
        raise RejectedError("malformed", "the line ends before its user agent")
    user_agent = client["agent"] or "-"
    # The version, host id, signature, cipher, authentication and host follow the user agent.
    tail = rest[client.end() :].rpartition('"')[2]
    version = next((field for field in tail.split(maxsplit=1)[:1] if field not in ("-", "null")), None)
    if op == "delete" and version:
        return None  # removes one version, which may be an old one
    region = _REGION.search(tail)
    return Request(
        time=_parse_time(found["time"]),
        op=op,
        key=_key(found["key"], found["uri"] or ""),
        size=None if found["size"] == "-" else int(found["size"]),
        version=version if op == "write" else None,
        bucket=found["bucket"],
        region=region[1] if region else "",
        address=found["address"],
        user=found["user"],
        user_agent=None if user_agent == "-" and found["operation"].startswith("BATCH") else user_agent,
    )


def _key(logged: str, request: str) -> str:
    """The key as the client sent it, decoded once.

    Amazon encodes the key field a second time for most operations. The request line shows where it did.
    """
    key = decode_key(logged)
    if "%" in key:
        path = request.partition(" ")[2].partition(" ")[0].partition("?")[0]
        if path.endswith(f"/{key}") and not path.endswith(f"/{logged}"):
            return decode_key(key)
    return key


@lru_cache(maxsize=4096)
def _parse_time(text: str) -> float:
    """Not `strptime`, whose month names follow the locale."""
    try:
        month = _MONTH_NAMES.index(text[3:6].title()) + 1
        return datetime.fromisoformat(
            f"{text[7:11]}-{month:02}-{text[:2]}T{text[12:20]}{text[21:]}"
        ).timestamp()
    except (ValueError, OverflowError):
        raise RejectedError("malformed", f"time: {text!r} is no date") from None
