"""A signed request on its way through the API, with what its key may reach.

A handler gets an object's name only from `Call.name_of`, and a listing's prefix only from
`Call.listed_prefix`. Both refuse what lies outside the key's prefix, so no handler can forget to.
"""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from aiohttp import web

from controller.agent.api.s3.body import Body
from controller.agent.api.s3.checksums import PREFIX
from controller.agent.api.s3.documents import MAX_DOCUMENT_BYTES, parse_document
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.request import S3Request
from controller.agent.api.s3.signature import Signed
from controller.agent.api.s3.uploads import Uploads
from controller.agent.namespace import Namespace
from controller.config.s3 import S3Section

MAX_KEY_BYTES = 1024
MAX_PUT_BYTES = 5 * 2**30  # also of a part, and of a copy


@dataclass(slots=True)
class Call:
    http: web.BaseRequest
    request: S3Request
    signed: Signed
    request_id: str
    settings: S3Section
    namespace: Namespace
    uploads: Uploads
    answer_headers: dict[str, str]  # that every answer has
    late_error: S3Error | None = None  # one that came after the status had been sent

    @property
    def name(self) -> str:
        """Of the object in the URL."""
        return self.name_of(self.request.bucket, self.request.key)

    def name_of(self, bucket: str, key: str) -> str:
        if len(key.encode()) > MAX_KEY_BYTES:
            raise S3Error("KeyTooLongError", f"A key may have at most {MAX_KEY_BYTES} bytes.")
        return self._allowed(self.bucket_prefix(bucket) + key)

    def listed_prefix(self) -> str:
        """The start of the names that a listing asks for."""
        return self._allowed(self.bucket_prefix(self.request.bucket) + self.request.query.get("prefix", ""))

    def _allowed(self, name: str) -> str:
        if not name.startswith(self.signed.key.prefix):
            raise S3Error("AccessDenied", f"This access key is limited to {self.signed.key.prefix!r}.")
        return name

    def bucket_prefix(self, bucket: str) -> str:
        """What the names of the bucket's objects start with."""
        if self.settings.bucket is None:
            return f"{bucket}/"
        if bucket != self.settings.bucket:
            raise no_such_bucket()
        return ""

    def sees_bucket(self, bucket: str) -> bool:
        """Whether the key reaches any name in it."""
        start = self.bucket_prefix(bucket)
        limit = self.signed.key.prefix
        return start.startswith(limit) or limit.startswith(start)

    async def require_bucket(self, bucket: str | None = None) -> None:
        """By default the one in the URL."""
        bucket = bucket or self.request.bucket
        if not self.sees_bucket(bucket):
            raise S3Error("AccessDenied", "This access key does not reach that bucket.")
        if self.settings.bucket is None and await self.namespace.bucket_created_at(bucket) is None:
            raise no_such_bucket()

    def object_body(self) -> Body:
        """The bytes of an object or of a part."""
        headers = self.request.headers
        if "content-length" not in headers and "transfer-encoding" not in headers:
            raise S3Error("MissingContentLength", "The request needs a Content-Length.")
        too_large = S3Error("EntityTooLarge", "One request may carry at most 5 GiB. Upload in parts.")
        return Body(self.http, headers, self.signed, MAX_PUT_BYTES, too_large)

    async def document(self, tag: str, *, checksum_is_the_objects: bool = False) -> Element | None:
        """The XML in the body, or None if the body is empty."""
        headers = self.request.headers
        if checksum_is_the_objects:
            headers = {name: value for name, value in headers.items() if not name.startswith(PREFIX)}
        too_large = S3Error("MaxMessageLengthExceeded", f"XML may have at most {MAX_DOCUMENT_BYTES} bytes.")
        content = bytearray()
        async for chunk in Body(self.http, headers, self.signed, MAX_DOCUMENT_BYTES, too_large).chunks():
            content += chunk
        return parse_document(bytes(content), tag) if content else None


def no_such_bucket() -> S3Error:
    return S3Error("NoSuchBucket", "The specified bucket does not exist.")


def check_version_id(version_id: str | None) -> None:
    """In a bucket without versioning, each object has the one version `null`."""
    if version_id not in (None, "null"):
        raise S3Error("InvalidArgument", "Buckets are not versioned, so the only version id is null.")
