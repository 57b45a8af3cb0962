"""Azure Blob Storage's logs: Azure Monitor's resource logs in JSON, and the classic lines of `$logs`.

A container is what the other formats call a bucket.
"""

import html
import re
from typing import Any
from urllib.parse import parse_qs

from msgspec import Struct, field

from controller.sources.event_json import RejectedError, parse_iso_time
from controller.sources.formats.fields import as_struct, decode_key, parse_count, parse_document, succeeded
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest
from policies.events import Op

_CLASSIC_START = re.compile(r"[12]\.0;\d{4}-\d\d-\d\dT[\d:.]+Z;")
# A quoted field holds no quote of its own, but may hold the semicolon of an HTML entity.
_CLASSIC_FIELD = re.compile(r'(?:"++([^"]*+)"*+|([^;]*+));')
_CATEGORY = re.compile(r'"category"\s*:\s*"Storage(Read|Write|Delete)"')
_RANGE_START = re.compile(r"bytes=(\d{1,19})-", re.ASCII)
_LIFECYCLE_AGENT = re.compile("ObjectLifeCycleScanner|OLCMScanner")
OPS: dict[str, Op] = {
    "GetBlob": "read",
    "ReadFile": "read",  # this and the other names of files are Data Lake Storage's
    "PutBlob": "write",
    "PutBlockList": "write",
    "PutBlobFromURL": "write",
    "CopyBlob": "write",
    "CopyBlobFromURL": "write",
    "FlushFile": "write",
    "DeleteBlob": "delete",
    "DeleteFile": "delete",
}
_PARTS = ("PutBlock", "AppendFile")


class _Properties(Struct, rename="camel"):
    object_key: str = ""
    service_type: str = "blob"
    user_agent_header: str = ""
    request_body_size: int | None = None
    response_body_size: int | None = None
    download_range: str = ""


class _Requester(Struct, rename="camel"):
    object_id: str = ""


class _AzureIdentity(Struct):
    requester: _Requester = field(default_factory=_Requester)


class _AzureRecord(Struct, rename="camel"):
    time: str
    operation_name: str
    status_code: int | str = ""  # "Unknown" if the request was interrupted
    caller_ip_address: str = ""
    location: str = ""
    uri: str = ""
    identity: _AzureIdentity = field(default_factory=_AzureIdentity)
    properties: _Properties = field(default_factory=_Properties)


def recognises(text: str) -> bool:
    if text.startswith("{"):
        return '"operationName"' in text and _CATEGORY.search(text) is not None
    return _CLASSIC_START.match(text) is not None


def parse(text: str) -> list[LogEntry]:
    if not text.startswith("{"):
        return [_entry(_classic_record(text))]
    document = as_struct(parse_document(text), dict[str, Any], "an Azure log record")
    records = document.get("records", [document])  # Event Hubs sends a list
    return [_entry(record) for record in as_struct(records, list[_AzureRecord], "an Azure log record")]


def _classic_record(line: str) -> _AzureRecord:
    """The positions are those of "Storage Analytics log format". Version 2.0 adds fields at the end."""
    cells = [html.unescape(quoted) or bare for quoted, bare in _CLASSIC_FIELD.findall(f"{line};")]
    if len(cells) < 30 or not _CLASSIC_START.match(line):
        raise RejectedError("malformed", "not a line of an Azure Storage Analytics log")
    return _AzureRecord(
        time=cells[1],
        operation_name=cells[2],
        status_code=cells[4],
        uri=cells[11],
        caller_ip_address=cells[15],
        identity=_AzureIdentity(_Requester(cells[30] if len(cells) > 30 else "")),
        properties=_Properties(
            service_type=cells[10],
            object_key=cells[12],
            request_body_size=parse_count("request-packet-size", cells[18]),
            response_body_size=parse_count("response-packet-size", cells[20]),
            user_agent_header=cells[27],
        ),
    )


def _entry(record: _AzureRecord) -> LogEntry:
    properties = record.properties
    is_part = record.operation_name in _PARTS
    op = "write" if is_part else OPS.get(record.operation_name)
    if op is None or properties.service_type != "blob":
        return Ignored.OTHER_OPERATION
    if not succeeded(record.status_code):
        return Ignored.FAILED
    query = parse_qs(record.uri.partition("?")[2].lower())
    if op == "delete" and query.keys() & {"versionid", "snapshot"}:
        return Ignored.ONE_VERSION
    container, key = _container_and_key(record)
    request = LoggedRequest(
        time=parse_iso_time(record.time),
        op=op,
        key=key,
        size=None,
        bucket=container,
        region=record.location.replace(" ", "").lower(),  # both "West Europe" and "westeurope" occur
        address=record.caller_ip_address,
        user=record.identity.requester.object_id,
        user_agent=properties.user_agent_header or None,
        by_lifecycle=_LIFECYCLE_AGENT.search(properties.user_agent_header) is not None,
        is_part=is_part,
    )
    if op == "read":
        request.sent = properties.response_body_size or 0
        request.is_range = str(record.status_code) == "206"
        if start := _RANGE_START.match(properties.download_range):
            request.least_size = int(start[1]) + request.sent
    elif is_part or record.operation_name == "PutBlob":
        request.size = properties.request_body_size or 0
    return request


def _container_and_key(record: _AzureRecord) -> tuple[str, str]:
    """From the object key, which is /account/container/name, or else from the URL."""
    object_key = record.properties.object_key
    if object_key.startswith("/") and object_key.count("/") >= 3:
        _, _, container, key = object_key.split("/", 3)
        url_path = record.uri.partition("?")[0]
        is_escaped = "%" in key and url_path.endswith(f"/{key}")
        return container, decode_key(key) if is_escaped else key
    url_parts = record.uri.partition("?")[0].split("/", 4)
    if len(url_parts) < 5:
        raise RejectedError("malformed", "neither objectKey nor uri names a blob")
    return url_parts[3], decode_key(url_parts[4])


FORMAT = LogFormat(recognises, parse)
