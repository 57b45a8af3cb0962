"""MinIO's bucket notifications. Amazon's have the same shape, without reads."""

from msgspec import Struct, field

from controller.sources.event_json import parse_iso_time
from controller.sources.formats.fields import as_struct, decode_key, parse_document
from controller.sources.requests import Ignored, LogEntry, LogFormat, LoggedRequest
from policies.events import Op

OPS: dict[str, Op] = {
    "ObjectAccessed:Get": "read",
    "ObjectCreated:Put": "write",
    "ObjectCreated:Post": "write",
    "ObjectCreated:Copy": "write",
    "ObjectCreated:CompleteMultipartUpload": "write",
    "ObjectRemoved:Delete": "delete",
    "ObjectRemoved:DeleteMarkerCreated": "delete",
    "ObjectRemoved:NoOP": "delete",  # the key was not in this bucket, as when its copy has moved away
    "LifecycleExpiration:Delete": "delete",
    "LifecycleExpiration:DeleteMarkerCreated": "delete",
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


class _NotifiedParameters(Struct):
    address: str = field(name="sourceIPAddress", default="")
    region: str = ""


class _NotifiedResponse(Struct):
    length: int | None = field(name="content-length", default=None)


class _User(Struct, rename="camel"):
    principal_id: str = ""


class _NotifiedRecord(Struct, rename="camel"):
    event_name: str
    event_time: str
    s3: _S3
    aws_region: str = ""
    request_parameters: _NotifiedParameters = field(default_factory=_NotifiedParameters)
    response_elements: _NotifiedResponse | None = None
    user_identity: _User = field(default_factory=_User)
    source: _Client | None = None


class _Notification(Struct, rename="pascal"):
    records: list[_NotifiedRecord]


def recognises(text: str) -> bool:
    return ('"Records"' in text and '"s3"' in text) or '"s3:TestEvent"' in text


def parse(text: str) -> list[LogEntry]:
    document = parse_document(text)
    if isinstance(document, dict) and document.get("Event") == "s3:TestEvent":
        return [Ignored.OTHER_OPERATION]
    return [_entry(record) for record in as_struct(document, _Notification, "a bucket notification").records]


def _entry(record: _NotifiedRecord) -> LogEntry:
    name = record.event_name.removeprefix("s3:")
    op = OPS.get(name)
    if op is None:
        return Ignored.OTHER_OPERATION
    stored = record.s3.object
    version = None if stored.version_id in _NO_VERSION else stored.version_id
    if op == "delete" and version and not name.endswith("DeleteMarkerCreated"):
        return Ignored.ONE_VERSION
    client = record.source or _Client()
    is_internal = client.user_agent.startswith("Internal:") or client.host.startswith("Internal:")
    by_lifecycle = name.startswith("Lifecycle") or (
        is_internal and "ILM" in f"{client.user_agent}{client.host}".upper()
    )
    if is_internal and not (by_lifecycle and op == "delete"):
        return Ignored.REPLICATION
    return LoggedRequest(
        time=parse_iso_time(record.event_time),
        op=op,
        key=decode_key(stored.key.replace("+", " ")),
        size=stored.size,
        sent=record.response_elements.length if record.response_elements else None,
        version=version if op == "write" else None,
        bucket=record.s3.bucket.name,
        region=record.aws_region or record.request_parameters.region,
        address=record.request_parameters.address or client.host,
        user=record.user_identity.principal_id,
        user_agent=client.user_agent if record.source else None,
        by_lifecycle=by_lifecycle,
        found_nothing=name == "ObjectRemoved:NoOP",
    )


FORMAT = LogFormat(recognises, parse)
