"""CreateMultipartUpload, UploadPart, ListParts and AbortMultipartUpload."""

import contextlib
from collections.abc import Mapping

from aiohttp import web

from controller.agent.api.s3.call import Call
from controller.agent.api.s3.checksums import (
    ALGORITHM_HEADER,
    COMPOSITE,
    FULL_OBJECT,
    TYPE_HEADER,
    label_of,
    requested_algorithm,
)
from controller.agent.api.s3.dates import iso_date
from controller.agent.api.s3.documents import (
    XmlText,
    checksum_leaves,
    echo,
    etag_leaf,
    leaf,
    node,
    owner,
    root,
    xml_response,
)
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.metadata import headers_to_keep
from controller.agent.api.s3.pages import page_limit
from controller.agent.api.s3.parts import UploadedPart
from controller.agent.api.s3.request import whole_number
from controller.agent.api.s3.uploads import Upload, part_number


async def create_multipart_upload(call: Call) -> web.StreamResponse:
    request = call.request
    name = call.name
    kept = headers_to_keep(request.headers)
    algorithm = requested_algorithm(request.headers)
    checksum_type = _checksum_type(request.headers, algorithm)
    await call.require_bucket()
    upload = await call.uploads.begin(name, kept, algorithm, checksum_type)
    headers = {}
    if algorithm and checksum_type:
        headers = {ALGORITHM_HEADER: label_of(algorithm), TYPE_HEADER: checksum_type}
    named = (echo("Bucket", request.bucket), echo("Key", request.key), leaf("UploadId", upload.id))
    return xml_response(root("InitiateMultipartUploadResult", *named), headers)


async def upload_part(call: Call) -> web.StreamResponse:
    number = part_number(call.request.query.get("partNumber", ""))
    body = call.object_body()
    upload = await find_upload(call)
    if upload.algorithm and body.algorithm not in (None, upload.algorithm):
        raise S3Error(
            "InvalidRequest", f"This upload's parts need the checksum {label_of(upload.algorithm)}."
        )
    algorithm = upload.algorithm or body.algorithm
    async with contextlib.aclosing(body.chunks()) as chunks:
        part = await call.uploads.add_part(upload, number, chunks, body.size, algorithm)
    return web.Response(headers={"ETag": f'"{part.etag}"', **part.checksums})


async def abort_multipart_upload(call: Call) -> web.StreamResponse:
    await call.uploads.abort(await find_upload(call))
    return web.Response(status=204)


async def list_parts(call: Call) -> web.StreamResponse:
    request = call.request
    limit = page_limit(request.query, "max-parts")
    after = whole_number(request.query.get("part-number-marker") or "0", "part-number-marker")
    upload = await find_upload(call)
    later = [number for number in await call.uploads.part_numbers(upload) if number > after]
    numbers = later[:limit]
    parts = await call.uploads.parts(upload, numbers)
    document = root(
        "ListPartsResult",
        echo("Bucket", request.bucket),
        echo("Key", request.key),
        describe_upload(upload),
        leaf("PartNumberMarker", after),
        leaf("NextPartNumberMarker", max(numbers, default=0)),
        leaf("MaxParts", limit),
        leaf("IsTruncated", 0 < limit < len(later)),
        *(_describe_part(part) for part in parts if part is not None),
    )
    return xml_response(document)


async def find_upload(call: Call) -> Upload:
    name = call.name
    await call.require_bucket()
    return call.uploads.find(call.request.query["uploadId"], name)


def describe_upload(upload: Upload) -> XmlText:
    """What both kinds of listing say about one."""
    facts = (
        leaf("UploadId", upload.id),
        owner("Initiator"),
        owner(),
        leaf("StorageClass", "STANDARD"),
        leaf("ChecksumAlgorithm", label_of(upload.algorithm) if upload.algorithm else None),
        leaf("ChecksumType", upload.checksum_type),
    )
    return XmlText("".join(facts))


def _describe_part(part: UploadedPart) -> XmlText:
    return node(
        "Part",
        leaf("PartNumber", part.number),
        leaf("LastModified", iso_date(part.written_at)),
        etag_leaf(part.etag),
        leaf("Size", part.size),
        checksum_leaves(part.checksums),
    )


def _checksum_type(headers: Mapping[str, str], algorithm: str | None) -> str | None:
    allowed: list[str] = []  # the default first
    if algorithm is not None:
        label = label_of(algorithm)
        if label != "CRC64NVME":
            allowed.append(COMPOSITE)
        if label.startswith("CRC"):
            allowed.append(FULL_OBJECT)
    asked = headers.get(TYPE_HEADER, "").upper()
    if not asked:
        return next(iter(allowed), None)
    if asked not in allowed:
        raise S3Error("InvalidRequest", f"This {TYPE_HEADER} does not go with this {ALGORITHM_HEADER}.")
    return asked
