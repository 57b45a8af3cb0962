"""ListObjects V1 and V2, ListObjectVersions and ListMultipartUploads."""

import base64

from aiohttp import web

from controller.agent.api.s3.call import Call, check_version_id
from controller.agent.api.s3.checksums import label_of, type_of
from controller.agent.api.s3.dates import iso_date
from controller.agent.api.s3.documents import XmlText, echo, etag_leaf, leaf, node, owner, root, xml_response
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.multipart import describe_upload
from controller.agent.api.s3.pages import Listing
from controller.agent.api.s3.uploads import Upload
from controller.agent.namespace import ObjectVersion, Page

_OWNER = owner()
_STORAGE_CLASS = leaf("StorageClass", "STANDARD")
_ONLY_VERSION = XmlText(leaf("VersionId", "null") + leaf("IsLatest", True))


async def list_objects(call: Call) -> web.StreamResponse:
    listing = Listing(call, "max-keys")
    marker = call.request.query.get("marker", "")
    page = await _page(call, listing, marker)
    # Without a delimiter the last key is the next marker, and Amazon does not repeat it.
    next_marker = (
        [listing.key_leaf("NextMarker", _last(page))] if page.truncated and listing.delimiter else []
    )
    document = root(
        "ListBucketResult",
        _head(call, listing, page),
        listing.lightly_encoded_prefix_leaf(),
        listing.echo("Marker", marker),
        *next_marker,
        *(_entry("Contents", listing, version, _OWNER) for version in page.objects),
        listing.common_prefixes(page.prefixes),
    )
    return xml_response(document)


async def list_objects_v2(call: Call) -> web.StreamResponse:
    query = call.request.query
    if query["list-type"] != "2":
        raise S3Error("InvalidArgument", "list-type must be 2.")
    listing = Listing(call, "max-keys")
    token = query.get("continuation-token")
    page = await _page(call, listing, read_token(token) if token else query.get("start-after", ""))
    owned = [_OWNER] if query.get("fetch-owner", "").lower() == "true" else []
    document = root(
        "ListBucketResult",
        _head(call, listing, page),
        listing.prefix_leaf(),
        listing.echo("StartAfter", query.get("start-after")),
        leaf("KeyCount", len(page.objects) + len(page.prefixes)),
        echo("ContinuationToken", token),
        leaf("NextContinuationToken", write_token(listing.key_of(_last(page))) if page.truncated else None),
        *(_entry("Contents", listing, version, *owned) for version in page.objects),
        listing.common_prefixes(page.prefixes),
    )
    return xml_response(document)


async def list_object_versions(call: Call) -> web.StreamResponse:
    query = call.request.query
    listing = Listing(call, "max-keys")
    check_version_id(query.get("version-id-marker") or None)
    marker = query.get("key-marker", "")
    page = await _page(call, listing, marker)
    next_markers = []
    if page.truncated:
        next_markers = [listing.key_leaf("NextKeyMarker", _last(page)), leaf("NextVersionIdMarker", "null")]
    document = root(
        "ListVersionsResult",
        _head(call, listing, page),
        listing.prefix_leaf(),
        listing.echo("KeyMarker", marker),
        leaf("VersionIdMarker", query.get("version-id-marker", "")),
        *next_markers,
        *(_entry("Version", listing, version, _ONLY_VERSION, _OWNER) for version in page.objects),
        listing.common_prefixes(page.prefixes),
    )
    return xml_response(document)


async def list_multipart_uploads(call: Call) -> web.StreamResponse:
    """Those that were begun at this site."""
    query = call.request.query
    listing = Listing(call, "max-uploads")
    await call.require_bucket()
    key_marker = query.get("key-marker", "")
    id_marker = query.get("upload-id-marker", "")
    later = _uploads_after(call, listing, listing.name_of(key_marker), id_marker)
    shown = later[: listing.limit]
    next_markers = []
    if shown:
        last = shown[-1]
        next_markers = [
            listing.key_leaf("NextKeyMarker", last if isinstance(last, str) else last.name),
            leaf("NextUploadIdMarker", "" if isinstance(last, str) else last.id),
        ]
    document = root(
        "ListMultipartUploadsResult",
        echo("Bucket", call.request.bucket),
        listing.prefix_leaf(),
        listing.shared_leaves(),
        listing.echo("KeyMarker", key_marker),
        echo("UploadIdMarker", id_marker),
        *next_markers,
        leaf("MaxUploads", listing.limit),
        leaf("IsTruncated", 0 < len(shown) < len(later)),
        *(_upload_entry(listing, upload) for upload in shown if isinstance(upload, Upload)),
        listing.common_prefixes([prefix for prefix in shown if isinstance(prefix, str)]),
    )
    return xml_response(document)


def write_token(key: str) -> str:
    return base64.urlsafe_b64encode(key.encode()).decode()


def read_token(token: str) -> str:
    try:
        return base64.b64decode(token, altchars=b"-_", validate=True).decode()
    except ValueError:
        raise S3Error("InvalidArgument", "The continuation token is not one that a listing gave.") from None


async def _page(call: Call, listing: Listing, after_key: str) -> Page:
    await call.require_bucket()
    if listing.limit == 0:
        return Page([], [], truncated=False)
    return await call.namespace.page(
        listing.prefix, listing.delimiter, listing.name_of(after_key), listing.limit
    )


def _last(page: Page) -> str:
    return max([version.name for version in page.objects[-1:]] + page.prefixes[-1:])


def _head(call: Call, listing: Listing, page: Page) -> XmlText:
    facts = (
        echo("Name", call.request.bucket),
        leaf("MaxKeys", listing.limit),
        listing.shared_leaves(),
        leaf("IsTruncated", page.truncated),
    )
    return XmlText("".join(facts))


def _entry(tag: str, listing: Listing, version: ObjectVersion, *more: XmlText) -> XmlText:
    checksums = version.details.checksums
    return node(
        tag,
        listing.key_leaf("Key", version.name),
        leaf("LastModified", iso_date(version.written_at)),
        etag_leaf(version.etag),
        *[leaf("ChecksumAlgorithm", label_of(algorithm)) for algorithm in checksums],
        leaf("ChecksumType", type_of(checksums)),
        leaf("Size", version.size),
        _STORAGE_CLASS,
        *more,
    )


def _uploads_after(call: Call, listing: Listing, after_name: str, after_id: str) -> list[Upload | str]:
    """Uploads and common prefixes, in one order."""
    found: list[Upload | str] = []
    for upload in call.uploads.under(listing.prefix):
        cut = upload.name.find(listing.delimiter, len(listing.prefix)) if listing.delimiter else -1
        if cut >= 0:
            common = upload.name[: cut + len(listing.delimiter)]
            if common > after_name and found[-1:] != [common]:
                found.append(common)
        elif upload.name > after_name or (upload.name == after_name and "" < after_id < upload.id):
            found.append(upload)
    return found


def _upload_entry(listing: Listing, upload: Upload) -> XmlText:
    initiated = leaf("Initiated", iso_date(upload.began_at))
    return node("Upload", listing.key_leaf("Key", upload.name), describe_upload(upload), initiated)
