"""Uploads in parts."""

import base64
import hashlib
import zlib

import pytest

from tests.s3.clients import PART_BYTES, keys_in, read, refused, upload_of, upload_parts
from tests.system.deployment import content

PARTS = [content("first", PART_BYTES), b"last"]
WHOLE = b"".join(PARTS)


def in_base64(digest):
    return base64.b64encode(digest).decode()


def test_parts_become_one_object_with_amazons_etag(here, there, bucket):
    completion = upload_parts(here, bucket, "k<&>", PARTS, ContentType="a/b", Metadata={"m": "1"})
    assert keys_in(there, bucket) == []
    digests = b"".join(hashlib.md5(part).digest() for part in PARTS)
    etag = f'"{hashlib.md5(digests).hexdigest()}-2"'
    for _ in range(2):  # a client that missed the answer asks again
        done = here.complete_multipart_upload(**completion)
        assert (done["Key"], done["ETag"]) == ("k<&>", etag)
    answer = there.get_object(Bucket=bucket, Key="k<&>")
    assert (answer["ETag"], answer["ContentType"], answer["Metadata"]) == (etag, "a/b", {"m": "1"})
    assert answer["Body"].read() == WHOLE
    assert "Uploads" not in here.list_multipart_uploads(Bucket=bucket)

    for number, part in enumerate(PARTS, 1):
        answer = there.get_object(Bucket=bucket, Key="k<&>", PartNumber=number)
        assert (answer["Body"].read(), answer["PartsCount"]) == (part, 2)
    with refused(400, "InvalidPart"):
        read(there, bucket, "k<&>", PartNumber=3)
    completion["MultipartUpload"]["Parts"].pop()
    with refused(404, "NoSuchUpload"):
        here.complete_multipart_upload(**completion)


def test_a_refused_completion_can_be_put_right(here, bucket):
    here.put_object(Bucket=bucket, Key="k", Body=b"old")
    completion = upload_parts(here, bucket, "k", [b"small", b"last"])
    upload = upload_of(completion)
    first, last = completion["MultipartUpload"]["Parts"]
    for code, parts in [
        ("EntityTooSmall", [first, last]),
        ("InvalidPartOrder", [last, first]),
        ("InvalidPartOrder", [last, last]),
        ("InvalidPart", [last | {"PartNumber": 3}]),
        ("InvalidPart", [last | {"ETag": first["ETag"]}]),
        ("InvalidPart", [last | {"ChecksumCRC32": "AAAAAA=="}]),
        ("MalformedXML", []),
    ]:
        with refused(400, code):
            here.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    only_last = upload | {"MultipartUpload": {"Parts": [last]}}
    with refused(412, "PreconditionFailed"):
        here.complete_multipart_upload(**only_last, IfNoneMatch="*")
    with refused(400, "InvalidRequest"):
        here.complete_multipart_upload(**only_last, MpuObjectSize=5)
    with refused(404, "NoSuchUpload"):
        here.complete_multipart_upload(**only_last | {"Key": "other"})
    assert read(here, bucket, "k") == b"old"

    again = {"PartNumber": 1, "ETag": here.upload_part(**upload, PartNumber=1, Body=PARTS[0])["ETag"]}
    here.complete_multipart_upload(**upload, MultipartUpload={"Parts": [again, last]})
    assert read(here, bucket, "k") == WHOLE


@pytest.mark.parametrize(
    ("algorithm", "kind", "expected"),
    [
        ("CRC32", "FULL_OBJECT", in_base64(zlib.crc32(WHOLE).to_bytes(4))),
        (
            "SHA256",
            "COMPOSITE",
            in_base64(hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in PARTS)).digest())
            + "-2",
        ),
    ],
)
def test_checksums_of_an_upload(here, there, bucket, algorithm, kind, expected):
    completion = upload_parts(here, bucket, "k", PARTS, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    field = f"Checksum{algorithm}"
    with refused(400, "BadDigest"):
        here.complete_multipart_upload(**completion, **{field: "AAAAAA=="})
    assert keys_in(here, bucket) == []
    assert here.complete_multipart_upload(**completion, **{field: expected})[field] == expected
    head = there.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head[field], head["ChecksumType"]) == (expected, kind)
    attributes = there.get_object_attributes(
        Bucket=bucket, Key="k", ObjectAttributes=["Checksum", "ObjectParts"]
    )
    assert (attributes["Checksum"][field], attributes["ObjectParts"]["TotalPartsCount"]) == (expected, 2)


def test_parts_are_copied_from_another_site(here, there, bucket):
    there.put_object(Bucket=bucket, Key="source", Body=WHOLE)
    upload = upload_of(upload_parts(here, bucket, "k", []))
    source = upload | {"CopySource": f"{bucket}/source"}
    whole = here.upload_part_copy(**source, PartNumber=2)["CopyPartResult"]
    some = here.upload_part_copy(**source, PartNumber=10_000, CopySourceRange="bytes=1-3")["CopyPartResult"]
    with refused(416, "InvalidRange"):
        here.upload_part_copy(**source, PartNumber=3, CopySourceRange=f"bytes=0-{len(WHOLE)}")
    for wrong in ["0-2", "bytes=0-", "bytes=2-1", "bytes=0-2,3-5"]:
        with refused(400, "InvalidArgument"):
            here.upload_part_copy(**source, PartNumber=3, CopySourceRange=wrong)
    with refused(400, "InvalidArgument"):
        here.upload_part_copy(**source, PartNumber=10_001)
    parts = [{"PartNumber": 2, "ETag": whole["ETag"]}, {"PartNumber": 10_000, "ETag": some["ETag"]}]
    here.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    assert read(there, bucket, "k") == WHOLE + WHOLE[1:4]


def test_uploads_and_parts_come_in_pages(here, bucket):
    keys = ["a", "a", "dir/1", "dir/2", "z"]
    uploads = [upload_of(upload_parts(here, bucket, key, [])) for key in keys]

    def listed(call, field, **options):
        pages = here.get_paginator(call).paginate(**options, PaginationConfig={"PageSize": 1})
        return [entry for page in pages for entry in page.get(field, [])]

    found = listed("list_multipart_uploads", "Uploads", Bucket=bucket)
    assert [entry["UploadId"] for entry in found] == [upload["UploadId"] for upload in uploads]
    top = {"Bucket": bucket, "Delimiter": "/"}
    assert [entry["Key"] for entry in listed("list_multipart_uploads", "Uploads", **top)] == ["a", "a", "z"]
    assert listed("list_multipart_uploads", "CommonPrefixes", **top) == [{"Prefix": "dir/"}]

    for number in (7, 2, 10):
        here.upload_part(**uploads[0], PartNumber=number, Body=b"x" * number)
    parts = listed("list_parts", "Parts", **uploads[0])
    assert [(part["PartNumber"], part["Size"]) for part in parts] == [(2, 2), (7, 7), (10, 10)]


def test_an_upload_ends_with_an_abort_or_with_its_bucket(here, bucket):
    aborted = upload_parts(here, bucket, "k", [b"x"])
    orphaned = upload_parts(here, bucket, "k", [b"x"])
    here.abort_multipart_upload(**upload_of(aborted))
    here.delete_bucket(Bucket=bucket)
    here.create_bucket(Bucket=bucket)
    for completion in (aborted, orphaned, aborted | {"UploadId": "../incoming"}):
        upload = upload_of(completion)
        with refused(404, "NoSuchUpload"):
            here.complete_multipart_upload(**completion)
        with refused(404, "NoSuchUpload"):
            here.upload_part(**upload, PartNumber=1, Body=b"x")
        with refused(404, "NoSuchUpload"):
            here.abort_multipart_upload(**upload)
