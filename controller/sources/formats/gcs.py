"""Google Cloud Storage's usage logs: CSV, with one request of the XML or the JSON API to a row."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from urllib.parse import parse_qs

from controller.sources.event_json import RejectedError
from controller.sources.formats.fields import decode_key, parse_count, split_quoted, succeeded
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest, ParseRecord
from policies.events import Op

# The order of a row that has no header above it, as on a topic.
_STANDARD_FIELDS = """
    time_micros c_ip c_ip_type c_ip_region cs_method cs_uri sc_status cs_bytes sc_bytes time_taken_micros
    cs_host cs_referer cs_user_agent s_request_id cs_operation cs_bucket cs_object
""".split()  # noqa: SIM905
_NEEDED_FIELDS = ("time_micros", "cs_method", "cs_uri", "sc_status", "cs_bytes", "sc_bytes", "cs_object")
_HEADER = re.compile(r'(?=.*\btime_micros\b)(?=.*\bcs_object\b)[\w",;\t]+$')
_STORAGE_HEADER = re.compile(r'"?bucket"?,"?storage_byte_hours')
_ROW = re.compile(r'"\d{16}","[^"]*","\d?","[^"]*","[A-Z]+",')
OPS: dict[str, Op] = {
    "GET_Object": "read",
    "PUT_Object": "write",
    "POST_Object": "write",
    "DELETE_Object": "delete",
    "storage.objects.get": "read",
    "storage.objects.insert": "write",
    "storage.objects.compose": "write",
    "storage.objects.delete": "delete",
}
_METHODS: dict[str, Op] = {"GET": "read", "PUT": "write", "POST": "write", "DELETE": "delete"}
_JSON_API = re.compile(r"/(?:(download|upload|resumable/upload)/)?storage/v1\w*/b/")
_SUBRESOURCES = {"acl", "tagging", "retention", "uploads"}


def recognises(line: str) -> bool:
    return any(pattern.match(line) for pattern in (_HEADER, _STORAGE_HEADER, _ROW))


def parser_below(line: str) -> ParseRecord | None:
    if _STORAGE_HEADER.match(line):  # the daily storage logs lie beside the usage logs, and hold no request
        return lambda row: [] if row.count(",") < 2 else parse(row)
    if not _HEADER.match(line):
        return None
    delimiter = max(",;\t", key=line.count)  # a spreadsheet may have saved it
    return partial(parse, names=split_quoted(line, delimiter), delimiter=delimiter)


def parse(line: str, names: Sequence[str] = _STANDARD_FIELDS, delimiter: str = ",") -> list[LogEntry]:
    if _HEADER.match(line) or _STORAGE_HEADER.match(line):
        return []
    fields = dict(zip(names, split_quoted(line, delimiter), strict=False))
    if missing := [name for name in _NEEDED_FIELDS if name not in fields]:
        raise RejectedError("malformed", f"not a Cloud Storage usage log row: it has no {', '.join(missing)}")
    return [_entry(fields)]


def _entry(fields: Mapping[str, str]) -> LogEntry:
    path, _, query_text = fields["cs_uri"].partition("?")
    query = parse_qs(query_text, keep_blank_values=True)
    op = _op(fields, path, query)
    if op is None:
        return Ignored.OTHER_OPERATION
    if not succeeded(fields["sc_status"]):
        return Ignored.FAILED
    by_lifecycle = fields.get("cs_user_agent") == "GCS Lifecycle Management"
    if by_lifecycle and op != "delete":  # a change of storage class
        return Ignored.OTHER_OPERATION
    if op == "delete" and "generation" in query:
        return Ignored.ONE_VERSION
    microseconds = parse_count("time_micros", fields["time_micros"])
    if microseconds is None:
        raise RejectedError("malformed", "time_micros: missing")
    request = LoggedRequest(
        time=microseconds / 1e6,
        op=op,
        key=_key(fields["cs_object"], path, query),
        size=None,
        bucket=fields.get("cs_bucket", ""),
        address=fields.get("c_ip", ""),
        user_agent=fields.get("cs_user_agent", "").removesuffix("gzip(gfe)").rstrip(",") or None,
        by_lifecycle=by_lifecycle,
        is_part=op == "write" and "partNumber" in query,
    )
    if not request.key:
        return Ignored.OTHER_OPERATION
    if op == "read":
        request.sent = parse_count("sc_bytes", fields["sc_bytes"])
        request.is_range = fields["sc_status"] == "206"
    elif op == "write":
        received = parse_count("cs_bytes", fields["cs_bytes"]) or 0
        is_plain_put = fields["cs_method"] == "PUT" and not query.keys() & {"upload_id", "compose"}
        is_whole_body = is_plain_put and received > 0  # a copy is a PUT with no body
        if request.is_part or is_whole_body or query.get("uploadType") == ["media"]:
            request.size = received
        elif "upload_id" in query or query.get("uploadType") == ["multipart"]:
            request.least_size = received  # the last chunk, or the bytes with a little metadata
    return request


def _op(fields: Mapping[str, str], path: str, query: Mapping[str, list[str]]) -> Op | None:
    """None for a request that moves no object. An operation's name alone does not always tell."""
    method = fields["cs_method"]
    op = OPS.get(fields.get("cs_operation", ""))
    if op is None or op != _METHODS.get(method) or not _SUBRESOURCES.isdisjoint(query):
        return None
    if op == "read" and _JSON_API.match(path) and query.get("alt") != ["media"]:
        return "read" if path.startswith("/download/") else None  # the others ask for metadata
    if op != "write" and ("uploadId" in query or "upload_id" in query):
        return None  # lists or cancels an upload
    return None if method == "POST" and _starts_upload(fields, query) else op


def _starts_upload(fields: Mapping[str, str], query: Mapping[str, list[str]]) -> bool:
    """Whether a POST only opens a resumable upload, in the JSON API or in the XML API."""
    if "upload_id" in query:
        return False
    if query.get("uploadType") == ["resumable"]:
        return True
    return fields["sc_status"] == "201" and fields["cs_bytes"] in ("", "0")


def _key(logged: str, path: str, query: Mapping[str, list[str]]) -> str:
    """The JSON API's rows may hold the name as it was escaped in the path, or only in the query."""
    if not logged:
        return query.get("name", [""])[0]
    return decode_key(logged) if _JSON_API.match(path) and path.endswith(f"/o/{logged}") else logged


FORMAT = LogFormat(recognises, parse, parser_below)
