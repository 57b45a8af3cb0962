"""MinIO's bucket notifications. Amazon's have the same shape, without reads."""

from msgspec import Struct, ValidationError, convert, field

from controller.sources.event_json import RejectedError, parse_iso_time, parse_json
from controller.sources.requests import Request, decode_key
from policies.events import Op

_OPS: dict[str, Op] = {
    "ObjectAccessed:Get": "read",
    "ObjectCreated:Put": "write",
    "ObjectCreated:Post": "write",
    "ObjectCreated:Copy": "write",
    "ObjectCreated:CompleteMultipartUpload": "write",
    "ObjectRemoved:Delete": "delete",
    "ObjectRemoved:DeleteMarkerCreated": "delete",
}
_NO_VERSION = (None, "", "null", "1")  # MinIO wrote "1" before it had versions


class _Object(Struct, rename="camel"):
    key: str = ""
    size: int = 0  # left out for an empty object
    version_id: str | None = None


class _Bucket(Struct):
    name: str = ""


class _S3(Struct):
    bucket: _Bucket = field(default_factory=_Bucket)
    object: _Object = field(default_factory=_Object)


class _Client(Struct, rename="camel"):
    host: str = ""
    user_agent: str = ""


class _Parameters(Struct):
    address: str = field(name="sourceIPAddress", default="")
    region: str = ""


class _User(Struct, rename="camel"):
    principal_id: str = ""


class _Record(Struct, rename="camel"):
    event_name: str
    event_time: str
    s3: _S3
    aws_region: str = ""
    request_parameters: _Parameters = field(default_factory=_Parameters)
    user_identity: _User = field(default_factory=_User)
    source: _Client | None = None


class _Notification(Struct, rename="pascal"):
    records: list[_Record]


def parse_minio(text: str) -> Request | None:
    try:
        records = convert(parse_json(text), _Notification, strict=False).records
    except ValidationError as error:
        raise RejectedError("malformed", f"not a bucket notification: {error}") from None
    requests = [request for record in records if (request := _request(record))]
    if len(requests) > 1:
        raise RejectedError("malformed", f"Records: holds {len(requests)} requests; send one per message")
    return requests[0] if requests else None


def _request(record: _Record) -> Request | None:
    name, stored, client = record.event_name.removeprefix("s3:"), record.s3.object, record.source
    version = None if stored.version_id in _NO_VERSION else stored.version_id
    # Removing one version, which may be an old one, does not delete the object.
    if name not in _OPS or (name == "ObjectRemoved:Delete" and version):
        return None
    if client is not None and "Internal:" in (client.user_agent[:9], client.host[:9]):
        return None  # replication and lifecycle rules act on one site's copy
    return Request(
        time=parse_iso_time(record.event_time),
        op=_OPS[name],
        key=decode_key(stored.key.replace("+", " ")),
        size=stored.size,
        version=version if _OPS[name] == "write" else None,
        bucket=record.s3.bucket.name,
        region=record.aws_region or record.request_parameters.region,
        address=record.request_parameters.address or (client.host if client else ""),
        user=record.user_identity.principal_id,
        user_agent=None if client is None and _OPS[name] == "delete" else client.user_agent if client else "",
    )
