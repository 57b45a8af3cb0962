"""The headers that are kept with an object: its content headers and the user's metadata."""

import base64
import re
from collections.abc import Mapping

from controller.agent.api.s3.errors import S3Error

USER_PREFIX = "x-amz-meta-"
MAX_USER_BYTES = 2048
MAX_KEPT_BYTES = 8192
DEFAULT_CONTENT_TYPE = "binary/octet-stream"
CONTENT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_TOKEN = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")


def headers_to_keep(headers: Mapping[str, str]) -> dict[str, str]:
    user = {name: _text(name, value) for name, value in headers.items() if name.startswith(USER_PREFIX)}
    content = {name: _text(name, headers.get(name, "")) for name in CONTENT_HEADERS}
    content["content-encoding"] = _without_aws_chunked(content["content-encoding"])
    kept = {name: value for name, value in content.items() if value} | user
    if _size_bytes(user) - len(USER_PREFIX) * len(user) > MAX_USER_BYTES:
        raise S3Error("MetadataTooLarge", f"User metadata may have at most {MAX_USER_BYTES} bytes.")
    if _size_bytes(kept) > MAX_KEPT_BYTES:
        message = f"An object's headers may have at most {MAX_KEPT_BYTES} bytes."
        raise S3Error("RequestHeaderSectionTooLarge", message)
    return kept


def headers_to_show(kept: Mapping[str, str]) -> dict[str, str]:
    """An imported object may bring anything, so a header that HTTP cannot carry is encoded or left out."""
    shown = {"content-type": DEFAULT_CONTENT_TYPE}
    for name, value in kept.items():
        if name in CONTENT_HEADERS:
            shown[name] = _CONTROL.sub(" ", value)
        elif name.startswith(USER_PREFIX) and _TOKEN.fullmatch(name):
            shown[name] = value if value.isascii() and not _CONTROL.search(value) else _encoded_word(value)
    return shown


def overridden_headers(query: Mapping[str, str]) -> dict[str, str]:
    """What the `response-*` parameters of a read ask for."""
    asked = (name for name in CONTENT_HEADERS if f"response-{name}" in query)
    return {name: _text(name, query[f"response-{name}"]) for name in asked}


def _text(name: str, value: str) -> str:
    if not _TOKEN.fullmatch(name) or _CONTROL.search(value):
        raise S3Error("InvalidArgument", f"The header {name} has a character that headers cannot hold.")
    try:
        value.encode()
    except UnicodeError:  # the bytes were not UTF-8, so they are in HTTP's old character set
        return value.encode(errors="surrogateescape").decode("latin-1")
    return value


def _without_aws_chunked(encodings: str) -> str:
    """That one is about the request, and not about the object."""
    others = [encoding for encoding in encodings.split(",") if encoding.strip().lower() != "aws-chunked"]
    return ",".join(others).strip()


def _size_bytes(headers: Mapping[str, str]) -> int:
    return sum(len(name) + len(value.encode()) for name, value in headers.items())


def _encoded_word(value: str) -> str:
    """By RFC 2047, as Amazon does."""
    return f"=?UTF-8?B?{base64.b64encode(value.encode()).decode()}?="
