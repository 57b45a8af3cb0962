"""MinIO's audit log, as its webhook and Kafka targets send it."""

import re

from msgspec import Struct, field
from msgspec.structs import replace

from controller.sources.event_json import parse_iso_time
from controller.sources.formats.fields import as_struct, decode_key, parse_count, parse_document, succeeded
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest
from policies.events import Op

_API = re.compile(r'"api"\s*:\s*\{')
_WHOLE_SIZE = re.compile(r"bytes \d+-\d+/(\d{1,19})$", re.ASCII)
_LIFECYCLE_CALLS = ("ILMExpiry", "s3:ExpireObject")
_OPS: dict[str, Op] = {
    "GetObject": "read",
    "PutObject": "write",
    "PutObjectPart": "write",
    "PostPolicyBucket": "write",
    "CopyObject": "write",
    "CompleteMultipartUpload": "write",
    "DeleteObject": "delete",
    "DeleteMultipleObjects": "delete",
    **dict.fromkeys(_LIFECYCLE_CALLS, "delete"),
}


class _Named(Struct, rename="camel"):
    object_name: str
    version_id: str = ""


class _Call(Struct, rename="camel"):
    name: str = ""
    bucket: str = ""
    object: str = ""
    objects: list[_Named] | None = None
    status_code: int = 0
    rx: int | None = None
    tx: int | None = None


class _AuditRecord(Struct, rename="camel"):
    time: str
    api: _Call
    remotehost: str = ""
    user_agent: str = ""
    access_key: str = ""
    request_path: str = ""
    request_host: str = ""
    request_query: dict[str, str] = field(default={})
    request_header: dict[str, str] = field(default={})
    response_header: dict[str, str] = field(default={})
    tags: dict[str, object] | None = None


def recognises(text: str) -> bool:
    return text.startswith("{") and '"version"' in text and _API.search(text) is not None


def parse(text: str) -> list[LogEntry]:
    record = as_struct(parse_document(text), _AuditRecord, "a MinIO audit record")
    call = record.api
    op = _OPS.get(call.name)
    if op is None:
        return [Ignored.OTHER_OPERATION]
    by_lifecycle = call.name in _LIFECYCLE_CALLS  # these have no status
    if not by_lifecycle and not succeeded(call.status_code):
        return [Ignored.FAILED]
    if "X-Minio-Source-Replication-Request" in record.request_header:
        return [Ignored.REPLICATION]
    request = LoggedRequest(
        time=parse_iso_time(record.time),
        op=op,
        key=call.object,
        size=_size(record),
        sent=call.tx if op == "read" else None,
        is_range=call.status_code == 206,
        bucket=call.bucket,
        address=record.remotehost,
        user=record.access_key,
        user_agent=record.user_agent or None,
        by_lifecycle=by_lifecycle,
        is_part=call.name == "PutObjectPart",
    )
    if call.name == "DeleteMultipleObjects":
        return [_delete(request, named.object_name, named.version_id) for named in call.objects or ()]
    if op == "delete":
        version = record.request_query.get("versionId") or (record.tags or {}).get("version-id")
        return [_delete(request, call.object, str(version or ""))]
    if call.name == "CopyObject":
        return [_copy(request, record)]
    return [request if request.key else Ignored.OTHER_OPERATION]


def _size(record: _AuditRecord) -> int | None:
    call = record.api
    if call.name in ("PutObject", "PutObjectPart"):
        # A body that is signed chunk by chunk is longer than the object.
        declared = parse_count("size", record.request_header.get("X-Amz-Decoded-Content-Length", ""))
        if declared is not None:
            return declared
        return call.rx if call.rx is not None and call.rx >= 0 else None
    if call.name != "GetObject":
        return None
    if whole := _WHOLE_SIZE.match(record.response_header.get("Content-Range", "")):
        return int(whole[1])
    if call.status_code == 206:
        return None
    return parse_count("Content-Length", record.response_header.get("Content-Length", ""))


def _delete(request: LoggedRequest, key: str, version: str) -> LogEntry:
    return replace(request, key=key) if version in ("", "null") else Ignored.ONE_VERSION


def _copy(request: LoggedRequest, record: _AuditRecord) -> LogEntry:
    """MinIO logs a copy under the name of its source. Only the request's path names what was written."""
    source = decode_key(record.request_header.get("X-Amz-Copy-Source", "").partition("?")[0]).lstrip("/")
    if not record.request_path:
        names_source = source.partition("/")[2] == request.key
        return Ignored.OTHER_OPERATION if names_source else request
    path = record.request_path.removeprefix("/")
    # With a bucket in the host's name, the path is the key alone.
    if record.request_host.startswith(f"{request.bucket}."):
        return replace(request, key=path)
    bucket, _, key = path.partition("/")
    return replace(request, bucket=bucket, key=key) if key else Ignored.OTHER_OPERATION


FORMAT = LogFormat(recognises, parse)
