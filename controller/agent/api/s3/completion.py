"""CompleteMultipartUpload.

The listed parts are read in order, checked against their MD5s, and written to the namespace as one object.
They are deleted only once that write is acknowledged, so after any failure the client can try again.
"""

import contextlib
import itertools
from collections.abc import AsyncGenerator, Mapping
from typing import NamedTuple
from urllib.parse import quote
from xml.etree.ElementTree import Element

from aiohttp import web

from controller.agent.api.s3.call import Call
from controller.agent.api.s3.checksums import (
    COMPOSITE,
    PREFIX,
    TYPE_HEADER,
    Checksums,
    check_claims,
    claimed_checksums,
    composite,
    new_md5,
    type_of,
)
from controller.agent.api.s3.documents import (
    XmlText,
    checksum_leaves,
    echo,
    etag_leaf,
    field,
    leaf,
    malformed_xml,
    root,
)
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.parts import UploadedPart
from controller.agent.api.s3.preconditions import bare_etag, write_condition
from controller.agent.api.s3.request import whole_number
from controller.agent.api.s3.slow_answers import answer_when_done
from controller.agent.api.s3.uploads import Receipt, Upload, part_number
from controller.agent.namespace import Details

MIN_PART_BYTES = 5 * 2**20
MAX_OBJECT_BYTES = 5 * 2**40


class _Listed(NamedTuple):
    """A part as the client lists it."""

    number: int
    etag: str
    checksums: dict[str, str]


async def complete_multipart_upload(call: Call) -> web.StreamResponse:
    name = call.name
    await call.require_bucket()
    listed = _listed_parts(await call.document("CompleteMultipartUpload", checksum_is_the_objects=True))
    return await answer_when_done(call, _complete(call, name, listed))


async def _complete(call: Call, name: str, listed: list[_Listed]) -> XmlText:
    upload_id = call.request.query["uploadId"]
    try:
        upload = call.uploads.find(upload_id, name)
        async with call.uploads.holding(upload):
            receipt = await _store(call, upload, listed)
            await call.uploads.end(upload, receipt)
    except S3Error as error:
        earlier = call.uploads.receipt(upload_id)
        if error.code != "NoSuchUpload" or earlier is None:
            raise
        if earlier.name != name or earlier.parts != _fingerprint(listed):
            raise
        receipt = earlier
    host = call.request.headers.get("host", call.http.host)
    return root(
        "CompleteMultipartUploadResult",
        echo("Location", f"{call.http.scheme}://{host}{quote(call.request.raw_path, safe='/%')}"),
        echo("Bucket", call.request.bucket),
        echo("Key", call.request.key),
        etag_leaf(receipt.etag),
        checksum_leaves(receipt.checksums),
        leaf("ChecksumType", type_of(receipt.checksums)),
    )


async def _store(call: Call, upload: Upload, listed: list[_Listed]) -> Receipt:
    headers = call.request.headers
    parts = _match(listed, await call.uploads.parts(upload, [part.number for part in listed]))
    _check_sizes(parts, headers)
    checksum = _ObjectChecksum(upload, parts, headers)
    md5 = new_md5()
    md5.update(b"".join(bytes.fromhex(part.etag) for part in parts))
    etag = f"{md5.digest().hex()}-{len(parts)}"
    sizes = [part.size for part in parts]

    def details() -> Details:
        return Details(etag=etag, headers=upload.headers, checksums=checksum.values, part_sizes=sizes)

    condition = await write_condition(headers, call.namespace, upload.name)
    async with contextlib.aclosing(call.uploads.read(upload, parts)) as chunks:
        await call.namespace.put(upload.name, checksum.checking(chunks), details, condition)
    return Receipt(upload.name, _fingerprint(listed), etag, checksum.values)


class _ObjectChecksum:
    """A composite checksum is known from the parts. One of the full object is known after its last byte."""

    def __init__(self, upload: Upload, parts: list[UploadedPart], headers: Mapping[str, str]) -> None:
        self._claimed = claimed_checksums(headers)
        self.values: dict[str, str] = {}
        if upload.checksum_type and headers.get(TYPE_HEADER, "").upper() not in ("", upload.checksum_type):
            raise S3Error("BadDigest", f"The upload was begun with the checksum type {upload.checksum_type}.")
        if upload.algorithm and upload.checksum_type == COMPOSITE:
            self.values = composite(upload.algorithm, [part.checksums[upload.algorithm] for part in parts])
            count = f"-{len(parts)}"  # which a client may leave out
            claimed = {name: value.removesuffix(count) + count for name, value in self._claimed.items()}
            check_claims(claimed, self.values)
            self._running = None
        else:
            self._running = Checksums([upload.algorithm] if upload.algorithm else self._claimed)

    async def checking(self, chunks: AsyncGenerator[bytes, None]) -> AsyncGenerator[bytes, None]:
        async for chunk in chunks:
            if self._running is not None:
                self._running.update(chunk)
            yield chunk
        if self._running is not None:
            self.values = self._running.values()
            check_claims(self._claimed, self.values)


def _listed_parts(document: Element | None) -> list[_Listed]:
    listed = [] if document is None else [_listed_part(element) for element in document.findall("Part")]
    if not listed:
        raise malformed_xml("it must list at least one Part")
    if any(first.number >= second.number for first, second in itertools.pairwise(listed)):
        raise S3Error("InvalidPartOrder", "The parts must be listed in the ascending order of their numbers.")
    return listed


def _listed_part(element: Element) -> _Listed:
    number = field(element, "PartNumber")
    etag = field(element, "ETag")
    if number is None or etag is None:
        raise malformed_xml("each Part needs a PartNumber and an ETag")
    checksums = {
        PREFIX + child.tag.removeprefix("Checksum").lower(): child.text.strip()
        for child in element
        if child.tag.startswith("Checksum") and child.text
    }
    return _Listed(part_number(number.strip()), bare_etag(etag), checksums)


def _fingerprint(listed: list[_Listed]) -> bytes:
    md5 = new_md5()
    md5.update(repr([(part.number, part.etag) for part in listed]).encode())
    return md5.digest()


def _match(listed: list[_Listed], stored: list[UploadedPart | None]) -> list[UploadedPart]:
    parts = []
    for wanted, part in zip(listed, stored, strict=True):
        if part is None or part.etag != wanted.etag or not wanted.checksums.items() <= part.checksums.items():
            cause = "was not uploaded, or has another ETag or checksum"
            raise S3Error("InvalidPart", f"Part {wanted.number} {cause}.")
        parts.append(part)
    return parts


def _check_sizes(parts: list[UploadedPart], headers: Mapping[str, str]) -> None:
    for part in parts[:-1]:
        if part.size < MIN_PART_BYTES:
            raise S3Error(
                "EntityTooSmall", f"Part {part.number} is not the last, so it needs at least 5 MiB."
            )
    size = sum(part.size for part in parts)
    if size > MAX_OBJECT_BYTES:
        raise S3Error("EntityTooLarge", "An object may have at most 5 TiB.")
    header = "x-amz-mp-object-size"
    if header in headers and whole_number(headers[header], header) != size:
        raise S3Error("InvalidRequest", f"The parts have {size} bytes, which is not what {header} says.")
