"""Amazon S3 server access logs. Quotes inside a field are not escaped, so the line is matched by shape."""

import re

from controller.sources.event_json import RejectedError
from controller.sources.formats.fields import LOG_TIME, decode_key, parse_log_time
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest
from policies.events import Op

_LINE = re.compile(
    rf"\S++ ++(?P<bucket>\S++) ++\[(?P<time>{LOG_TIME})\] ++"
    r"(?P<address>\S++) ++(?P<user>\S++) ++\S++ ++(?P<operation>\S++) ++(?P<key>\S++) ++"
    r'(?:-|"(?P<uri>.*?)") ++(?P<status>\d{3}|-) ++(?P<error>[-.\w]++) ++(?P<sent>\d{1,19}|-) ++'
    r"(?P<size>\d{1,19}|-) ++(?:\d++|-) ++(?:\d++|-) ++(?P<rest>.*)",
    re.ASCII,
)
_USER_AGENT = re.compile(r'(?:-|".*?") ++(?:-|"++(?P<agent>[^"]*+))')
_REGION = re.compile(
    r"(?:^|[ .])s3[.-](?:dualstack\.|website[.-])?([a-z]{2}(?:-[a-z]{1,12}){1,2}-\d)\.amazon"
)
_ENCODED_TWICE = re.compile("%25[0-9A-F]{2}")
LIFECYCLE_OPERATIONS = ("S3.EXPIRE.OBJECT", "S3.CREATE.DELETEMARKER")
OPS: dict[str, Op] = {
    "REST.GET.OBJECT": "read",
    "WEBSITE.GET.OBJECT": "read",
    "REST.PUT.OBJECT": "write",
    "REST.POST.OBJECT": "write",
    "REST.COPY.OBJECT": "write",
    "REST.POST.UPLOAD": "write",  # completes a multipart upload
    "REST.DELETE.OBJECT": "delete",
    "BATCH.DELETE.OBJECT": "delete",
    "S3.EXPIRE.OBJECT": "delete",
    "S3.CREATE.DELETEMARKER": "delete",
}


def parse(line: str) -> list[LogEntry]:
    found = _LINE.match(line)
    if found is None:
        raise RejectedError("malformed", "not an S3 server access log line")
    operation = found["operation"]
    op = OPS.get(operation)
    if op is None or found["key"] == "-":
        return [Ignored.OTHER_OPERATION]
    by_lifecycle = operation in LIFECYCLE_OPERATIONS  # these have no status
    if found["error"] != "-" or not (by_lifecycle or found["status"].startswith("2")):
        return [Ignored.FAILED]
    client = _USER_AGENT.match(found["rest"])
    if client is None:
        raise RejectedError("malformed", "the line ends before its user agent")
    # The version, host id, signature, cipher, authentication and host follow the user agent.
    tail = found["rest"][client.end() :].rpartition('"')[2]
    version = next((field for field in tail.split(maxsplit=1)[:1] if field not in ("-", "null")), None)
    if op == "delete" and version and operation != "S3.CREATE.DELETEMARKER":
        return [Ignored.ONE_VERSION]
    user_agent = client["agent"] or "-"
    request = LoggedRequest(
        time=parse_log_time(found["time"]),
        op=op,
        key=key_of(operation, found["key"], found["uri"] or ""),
        size=None if found["size"] == "-" else int(found["size"]),
        is_range=found["status"] == "206",
        version=version if op == "write" else None,
        bucket=found["bucket"],
        region=region_of(tail),
        address=found["address"],
        user=found["user"],
        user_agent=None if user_agent == "-" and operation.startswith("BATCH") else user_agent,
        by_lifecycle=by_lifecycle,
    )
    if op == "read":
        request.sent = 0 if found["sent"] == "-" else int(found["sent"])
    return [request]


def region_of(host: str) -> str:
    """The region in a text that holds one of S3's regional host names."""
    found = _REGION.search(host)
    return found[1] if found else ""


def key_of(operation: str, logged: str, request_line: str) -> str:
    """The key as the client meant it.

    Amazon encodes the key field a second time for most operations, and the request line shows where it did.
    A batch delete has no request line, and its key is encoded as in a form, with a plus for a space.
    A lifecycle rule's key is decoded twice if it looks encoded twice.
    """
    if operation in LIFECYCLE_OPERATIONS and _ENCODED_TWICE.search(logged):
        return decode_key(decode_key(logged))
    if not operation.startswith(("REST.", "WEBSITE.")):
        return decode_key(logged.replace("+", " "))
    key = decode_key(logged)
    if "%" in key:
        path = request_line.partition(" ")[2].partition(" ")[0].partition("?")[0]
        if path.endswith(f"/{key}") and not path.endswith(f"/{logged}"):
            return decode_key(key)
    return key


FORMAT = LogFormat(_LINE.match, parse)
