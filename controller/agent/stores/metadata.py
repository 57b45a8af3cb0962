"""Puts an object's headers on its copy in a bucket, and reads them back.

Headers are named as at Amazon, in lower case. Attributes are obstore's form of them: five content headers,
and metadata under its bare name. A header that cannot be an attribute as it is, such as `expires`, a value
that is not ASCII or a name that Azure refuses, travels with the others of its kind in one piece of metadata.
"""

import base64
import json
import re
from collections.abc import Mapping

import msgspec

# An ETag cannot tell our upload from someone else's of the same bytes. This metadata can.
STAMP = "dynrepstamp"
PACKED = "dynrepheaders1"  # a JSON object in Base64; the digit is the format
USER_PREFIX = "x-amz-meta-"
CHECKSUMS = [f"x-amz-checksum-{kind}" for kind in ("crc32", "crc32c", "crc64nvme", "sha1", "sha256", "type")]

_CONTENT = {
    name.lower(): name
    for name in (
        "Cache-Control",
        "Content-Disposition",
        "Content-Encoding",
        "Content-Language",
        "Content-Type",
    )
}
_NOT_USERS = (STAMP, PACKED, "Storage-Class")
_MAX_METADATA_BYTES = {"s3": 2048, "gs": 8192, "az": 8192}
_PLAIN_VALUE = re.compile(r"[!-~]+( [!-~]+)*")
_PLAIN_NAME = re.compile(r"[a-z0-9_][a-z0-9_.-]*")
_AZURE_NAME = re.compile(r"[a-z_][a-z0-9_]*")


def attributes_for(headers: Mapping[str, str], stamp: str | None, scheme: str) -> dict[str, str]:
    """Metadata for which the bucket has no room is left out, the largest first. The records keep it all."""
    content = {}
    for name, value in headers.items():
        fits = _PLAIN_VALUE.fullmatch(value) or (scheme == "s3" and value.isprintable() and value.strip())
        if name in _CONTENT and fits:
            content[_CONTENT[name]] = value
    others = [(name, value) for name, value in headers.items() if _CONTENT.get(name) not in content]
    others.sort(key=lambda header: len("".join(header).encode(errors="replace")))
    while True:
        metadata = _metadata(dict(others), stamp, scheme)
        # Amazon does not count the prefix of each name, but MinIO does.
        size = sum(len(USER_PREFIX + name + value) for name, value in metadata.items())
        if size <= _MAX_METADATA_BYTES[scheme]:
            return content | metadata
        others.pop()


def _metadata(headers: Mapping[str, str], stamp: str | None, scheme: str) -> dict[str, str]:
    metadata = {STAMP: stamp} if stamp else {}
    packed = {}
    plain_name = _AZURE_NAME if scheme == "az" else _PLAIN_NAME
    for name, value in headers.items():
        bare = name.removeprefix(USER_PREFIX)
        # obstore would take metadata named like a content header for that header.
        reserved = bare in (STAMP, PACKED, "storage-class") or bare.replace("_", "-") in _CONTENT
        if bare != name and not reserved and plain_name.fullmatch(bare) and _PLAIN_VALUE.fullmatch(value):
            metadata[bare] = value
        else:
            packed[name] = value
    if packed:
        metadata[PACKED] = base64.b64encode(json.dumps(packed, separators=(",", ":")).encode()).decode()
    return metadata


def attributes_in(answer: Mapping[str, str], metadata_prefix: str) -> dict[str, str]:
    """What obstore would make of an answer's headers."""
    attributes = {_CONTENT[name]: value for name, value in answer.items() if name in _CONTENT}
    for name, value in answer.items():
        if name.startswith(metadata_prefix):
            attributes[name.removeprefix(metadata_prefix)] = value
    return attributes


def headers_of(attributes: Mapping[str, str]) -> dict[str, str]:
    headers = {}
    for name, value in attributes.items():
        if name in _CONTENT.values():
            headers[name.lower()] = value
        elif name not in _NOT_USERS:
            headers[USER_PREFIX + name.lower()] = value
    return headers | _unpacked(attributes.get(PACKED))


def _unpacked(packed: str | None) -> dict[str, str]:
    """Anyone who writes to the bucket can set this metadata, so it yields only an object's own headers."""
    if packed is None:
        return {}
    try:
        headers = msgspec.convert(json.loads(base64.b64decode(packed)), dict[str, str])
    except (ValueError, RecursionError):
        return {}
    return {
        name: value
        for name, value in headers.items()
        if (name in _CONTENT or name == "expires" or name.startswith(USER_PREFIX))
        and not re.search(r"[\r\n\0]", name + value)
    }
