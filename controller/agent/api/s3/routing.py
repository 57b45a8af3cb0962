"""Finds the call that a request means, and refuses what dynrep would not honour.

Amazon tells calls apart by the query. `PUT /bucket/key?acl` must never be taken for a PutObject, nor
`DELETE /bucket?policy` for a DeleteBucket. So each route lists all of its parameters, and a request with any
other gets `NotImplemented`, also one for a feature that Amazon adds later.
"""

from collections.abc import Awaitable, Callable
from typing import Literal, NamedTuple

from aiohttp import web

from controller.agent.api.s3 import buckets, completion, copying, listing, multipart, reading, writing
from controller.agent.api.s3.call import Call, check_version_id
from controller.agent.api.s3.errors import S3Error, not_implemented
from controller.agent.api.s3.metadata import CONTENT_HEADERS
from controller.agent.api.s3.request import S3Request

Subject = Literal["service", "bucket", "object", "copy"]


class Route(NamedTuple):
    name: str  # Amazon's
    handle: Callable[[Call], Awaitable[web.StreamResponse]]
    marker: str | None = None  # the parameter that picks this route
    parameters: tuple[str, ...] = ()
    conditional: bool = False  # whether it is a change that honours If-Match

    @property
    def is_of_an_upload(self) -> bool:
        return self.marker == "uploadId" or self.name == "CreateMultipartUpload"


_READ = ("versionId", "partNumber", *(f"response-{name}" for name in CONTENT_HEADERS))
_LIST = ("prefix", "delimiter", "encoding-type")
_LIST_V2 = (*_LIST, "max-keys", "continuation-token", "start-after", "fetch-owner")
_LIST_VERSIONS = (*_LIST, "max-keys", "key-marker", "version-id-marker")
_LIST_UPLOADS = (*_LIST, "max-uploads", "key-marker", "upload-id-marker")
_LIST_BUCKETS = ("prefix", "max-buckets", "continuation-token", "bucket-region")

# The first route whose marker is in the query applies.
ROUTES: dict[tuple[str, Subject], list[Route]] = {
    ("GET", "service"): [Route("ListBuckets", buckets.list_buckets, None, _LIST_BUCKETS)],
    ("GET", "bucket"): [
        Route("GetBucketLocation", buckets.get_bucket_location, "location"),
        Route("ListObjectsV2", listing.list_objects_v2, "list-type", _LIST_V2),
        Route("ListObjectVersions", listing.list_object_versions, "versions", _LIST_VERSIONS),
        Route("ListMultipartUploads", listing.list_multipart_uploads, "uploads", _LIST_UPLOADS),
        Route("ListObjects", listing.list_objects, None, (*_LIST, "max-keys", "marker")),
    ],
    ("HEAD", "bucket"): [Route("HeadBucket", buckets.head_bucket)],
    ("PUT", "bucket"): [Route("CreateBucket", buckets.create_bucket)],
    ("POST", "bucket"): [Route("DeleteObjects", writing.delete_objects, "delete")],
    ("DELETE", "bucket"): [Route("DeleteBucket", buckets.delete_bucket)],
    ("GET", "object"): [
        Route("ListParts", multipart.list_parts, "uploadId", ("max-parts", "part-number-marker")),
        Route("GetObjectAttributes", reading.get_object_attributes, "attributes", ("versionId",)),
        Route("GetObjectTagging", reading.get_object_tagging, "tagging", ("versionId",)),
        Route("GetObject", reading.get_object, None, _READ),
    ],
    ("HEAD", "object"): [Route("HeadObject", reading.head_object, None, _READ)],
    ("PUT", "object"): [
        Route("UploadPart", multipart.upload_part, "uploadId", ("partNumber",)),
        Route("PutObject", writing.put_object, conditional=True),
    ],
    ("PUT", "copy"): [
        Route("UploadPartCopy", copying.upload_part_copy, "uploadId", ("partNumber",)),
        Route("CopyObject", copying.copy_object, conditional=True),
    ],
    ("POST", "object"): [
        Route("CreateMultipartUpload", multipart.create_multipart_upload, "uploads"),
        Route("CompleteMultipartUpload", completion.complete_multipart_upload, "uploadId", conditional=True),
    ],
    ("DELETE", "object"): [
        Route("AbortMultipartUpload", multipart.abort_multipart_upload, "uploadId"),
        Route("DeleteObject", writing.delete_object, None, ("versionId",), conditional=True),
    ],
}

_UNSUPPORTED_HEADERS = (
    "x-amz-copy-source-server-side-encryption",
    "x-amz-expected-bucket-owner",
    "x-amz-grant-",
    "x-amz-if-match-",
    "x-amz-mfa",
    "x-amz-object-lock-",
    "x-amz-rename-source",
    "x-amz-server-side-encryption",
    "x-amz-source-expected-bucket-owner",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
)
# These headers may only ask for what is so anyway.
_HARMLESS_VALUES = {
    "x-amz-acl": ("", "private", "bucket-owner-full-control"),
    "x-amz-bucket-object-lock-enabled": ("false",),
    "x-amz-object-ownership": ("bucketownerenforced",),
    "x-amz-storage-class": ("", "standard"),
    "x-amz-tagging": ("",),
}


def find_route(request: S3Request) -> Route:
    """For a signed request. It moves the `x-amz-*` parameters of a presigned URL to the headers."""
    for name in [name for name in request.query if name.lower().startswith("x-amz-")]:
        request.headers.setdefault(name.lower(), request.query.pop(name))
    request.query.pop("x-id", None)  # the call's name, which some clients add

    routes = ROUTES.get((request.method, _subject(request)), [])
    route = next((route for route in routes if route.marker is None or route.marker in request.query), None)
    for name in request.query:
        if route is None or (name != route.marker and name not in route.parameters):
            raise not_implemented(f"{request.method} with ?{name}")
    if route is None:
        raise S3Error("MethodNotAllowed", f"{request.method} is not allowed here.")
    _refuse_unsupported_headers(request, route)
    check_version_id(request.query.get("versionId"))
    return route


def is_change(request: S3Request) -> bool:
    return request.method not in ("GET", "HEAD")


def _subject(request: S3Request) -> Subject:
    if not request.bucket:
        return "service"
    if not request.key:
        return "bucket"
    return "copy" if request.method == "PUT" and copying.SOURCE_HEADER in request.headers else "object"


def _refuse_unsupported_headers(request: S3Request, route: Route) -> None:
    for name, value in request.headers.items():
        if name.startswith(_UNSUPPORTED_HEADERS):
            raise not_implemented(f"the header {name}")
        if name in _HARMLESS_VALUES and value.lower() not in _HARMLESS_VALUES[name]:
            raise not_implemented(f"{name}: {value}")
    if is_change(request):
        # Ignoring one of these would store or delete something other than what the client meant.
        refused = ["content-range", "if-modified-since", "if-unmodified-since"]
        if not route.conditional:
            refused += ["if-match", "if-none-match"]
        for name in refused:
            if name in request.headers:
                raise not_implemented(f"the header {name} in {route.name}")
