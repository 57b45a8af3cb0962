"""CloudTrail's data events for S3: a file of `Records`, one record, or one inside an EventBridge event."""

import re
from typing import Any

from msgspec import Struct, field

from controller.sources.event_json import RejectedError, parse_iso_time
from controller.sources.formats.fields import as_struct, parse_document
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest
from policies.events import Op

_SIGNS = re.compile(
    r'"eventSource"\s*:\s*"[\w.-]+\.amazonaws\.com"|"digestStartTime"\s*:|^\{\s*"Records"\s*:\s*\[\s*\]'
)
_STORES = ("s3.amazonaws.com", "s3express.amazonaws.com")
# DeleteObjects names no key. Amazon logs a DeleteObject for each of its keys, if the trail selects them.
OPS: dict[str, Op] = {
    "GetObject": "read",
    "PutObject": "write",
    "PostObject": "write",
    "CopyObject": "write",
    "CompleteMultipartUpload": "write",
    "DeleteObject": "delete",
}
_MIB = 1 << 20
_MAX_PART_BYTES = 128 * _MIB  # the usual tools default to between 5 and 64 MiB


class _TrailIdentity(Struct, rename="camel"):
    arn: str = ""
    principal_id: str = ""


class _TrailParameters(Struct, rename="camel"):
    bucket_name: str = ""
    key: str = ""
    version_id: str | None = None
    range: str | None = field(name="Range", default=None)


class _TrailResponse(Struct):
    version_id: str | None = field(name="x-amz-version-id", default=None)


class _Extra(Struct, rename="camel"):
    bytes_transferred_in: int | None = None
    bytes_transferred_out: int | None = None
    object_size: int | None = None  # only in newer records
    http_status_code: int = 200


class _TrailRecord(Struct, rename="camel"):
    event_time: str
    aws_region: str = ""
    address: str = field(name="sourceIPAddress", default="")
    user_agent: str | None = None
    user_identity: _TrailIdentity = field(default_factory=_TrailIdentity)
    error_code: str | None = None
    request_parameters: _TrailParameters | None = None
    response_elements: _TrailResponse | None = None
    additional_event_data: _Extra | None = None


def parse(text: str) -> list[LogEntry]:
    document = parse_document(text)
    if not isinstance(document, dict):
        raise RejectedError("malformed", "not a JSON object")
    if "digestStartTime" in document:  # the files that prove a trail's integrity lie beside it
        return []
    records = document.get("Records", [document.get("detail", document)])
    return [_entry(record) for record in as_struct(records, list[dict[str, Any]], "a CloudTrail log")]


def _entry(fields: dict[str, Any]) -> LogEntry:
    name = fields.get("eventName")
    if not isinstance(name, str):
        raise RejectedError("malformed", "not a CloudTrail record: it has no eventName")
    # Other services' records have other shapes, so they are left before their fields are checked.
    if fields.get("eventSource") not in _STORES or (name not in OPS and name != "UploadPart"):
        return Ignored.OTHER_OPERATION
    record = as_struct(fields, _TrailRecord, "a CloudTrail record")
    parameters = record.request_parameters or _TrailParameters()
    extra = record.additional_event_data or _Extra()
    if record.error_code or extra.http_status_code >= 300:
        return Ignored.FAILED
    op = OPS.get(name, "write")
    if op == "delete" and parameters.version_id not in (None, "null"):
        return Ignored.ONE_VERSION
    user_agent = (record.user_agent or "").strip("[]")
    if user_agent.endswith(".amazonaws.com") or user_agent in ("", "AWS Internal"):
        user_agent = ""  # a service acted for a client, whose program is not named
    request = LoggedRequest(
        time=parse_iso_time(record.event_time),
        op=op,
        key=parameters.key,
        size=extra.object_size,
        bucket=parameters.bucket_name,
        region=record.aws_region,
        address=record.address,
        user=record.user_identity.arn or record.user_identity.principal_id,
        user_agent=user_agent or None,
        is_part=name == "UploadPart",
    )
    if op == "read":
        request.sent = extra.bytes_transferred_out
        request.is_range = _is_range(parameters, extra)
    elif (name in ("PutObject", "PostObject") and request.size is None) or request.is_part:
        request.size = extra.bytes_transferred_in
    if op == "write" and record.response_elements:
        request.version = record.response_elements.version_id
    return request


def _is_range(parameters: _TrailParameters, extra: _Extra) -> bool:
    """Most records do not say. The SDKs download in parts of whole mebibytes, and few objects end on one."""
    if parameters.range is not None or extra.http_status_code == 206:
        return True
    sent = extra.bytes_transferred_out or 0
    return 0 < sent <= _MAX_PART_BYTES and sent % _MIB == 0


FORMAT = LogFormat(_SIGNS.search, parse)
