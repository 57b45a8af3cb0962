"""Objects that boto3 writes at one site and reads at another."""

import base64
import hashlib
import io
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from botocore.exceptions import ClientError

from tests.s3.clients import TRANSFER, keys_in, read, refused, send, send_signed, signed_headers, upload_parts
from tests.servers.process import wait_until
from tests.system.deployment import content

ODD_KEYS = [
    *("dir/", "a//b", "/lead", "p", "p/q", "..", "../up", "x/./y", " ", "a b+c", "100%", "%2F", "?q=1&r#s"),
    *("<Key>&amp;\"'", "é/日本/😀", "line\nbreak\r", "\x01", "back\\slash", ".dynrep/x"),
    *("k" * 1024, "k/" * 512),
]
HEADERS = {
    "CacheControl": "max-age=60",
    "ContentDisposition": 'attachment; filename="a  b.txt"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "pt-BR",
    "ContentType": "text/plain; charset=utf-8",
    "Metadata": {"author": "Ann <a@b>", "empty": ""},
}


def etag_of(body):
    return f'"{hashlib.md5(body).hexdigest()}"'


def facts(answer):
    return {name: answer.get(name) for name in (*HEADERS, "ETag", "LastModified", "ContentLength")}


@pytest.mark.parametrize("size", [0, 1, 3 * 2**20 + 1])
def test_an_object_and_its_headers_are_the_same_at_both_sites(here, there, bucket, size):
    body = content("object", size)
    assert here.put_object(Bucket=bucket, Key="k", Body=body, **HEADERS)["ETag"] == etag_of(body)
    expected = facts(here.head_object(Bucket=bucket, Key="k"))
    assert expected.items() >= (HEADERS | {"ETag": etag_of(body), "ContentLength": size}).items()
    for site in (here, there):
        answer = site.get_object(Bucket=bucket, Key="k")
        assert (answer["Body"].read(), facts(answer)) == (body, expected)
        assert facts(site.head_object(Bucket=bucket, Key="k")) == expected


def test_an_overwrite_and_a_delete_show_at_once(here, there, bucket):
    here.put_object(Bucket=bucket, Key="k", Body=b"old", Metadata={"old": "1"})
    there.put_object(Bucket=bucket, Key="k", Body=b"new")
    answer = here.get_object(Bucket=bucket, Key="k")
    assert (answer["Body"].read(), answer["Metadata"]) == (b"new", {})
    assert answer["ContentType"] == "binary/octet-stream"
    for _ in range(2):
        assert here.delete_object(Bucket=bucket, Key="k")["ResponseMetadata"]["HTTPStatusCode"] == 204
    with refused(404, "NoSuchKey"):
        read(there, bucket, "k")
    with refused(404):
        there.head_object(Bucket=bucket, Key="k")


def test_any_key_is_its_own_object(here, there, bucket):
    for key in ODD_KEYS:
        here.put_object(Bucket=bucket, Key=key, Body=key.encode())
    assert keys_in(there, bucket) == sorted(ODD_KEYS, key=str.encode)
    assert [read(there, bucket, key).decode() for key in ODD_KEYS] == ODD_KEYS
    for key in ODD_KEYS:
        there.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
        assert read(here, bucket, "copy").decode() == key
        there.delete_object(Bucket=bucket, Key=key)
    assert keys_in(here, bucket) == ["copy"]


def test_boto3_moves_a_large_file_in_parts(here, there, bucket):
    body = content("large", 17 * 2**20)
    here.upload_fileobj(io.BytesIO(body), bucket, "k", Config=TRANSFER)
    there.copy({"Bucket": bucket, "Key": "k"}, bucket, "copy", Config=TRANSFER)
    received = io.BytesIO()
    here.download_fileobj(bucket, "copy", received, Config=TRANSFER)
    assert received.getvalue() == body
    assert there.head_object(Bucket=bucket, Key="k")["ETag"].endswith('-3"')


def test_ranges(here, there, bucket):
    here.put_object(Bucket=bucket, Key="k", Body=b"0123456789")
    for asked, body, shown in [
        ("bytes=2-4", b"234", "bytes 2-4/10"),
        ("bytes=7-", b"789", "bytes 7-9/10"),
        ("bytes=-2", b"89", "bytes 8-9/10"),
        ("bytes=8-99", b"89", "bytes 8-9/10"),
        ("bytes=4-2", b"0123456789", None),
    ]:
        answer = there.get_object(Bucket=bucket, Key="k", Range=asked)
        assert (answer["Body"].read(), answer.get("ContentRange")) == (body, shown)
        assert there.head_object(Bucket=bucket, Key="k", Range=asked)["ContentLength"] == len(body)
    with refused(416, "InvalidRange"):
        read(there, bucket, "k", Range="bytes=10-")


def test_a_range_of_another_version_gives_the_whole_object(here, url, bucket):
    etag = here.put_object(Bucket=bucket, Key="k", Body=b"0123")["ETag"]
    for held, body in [(etag, b"1"), ('"other"', b"0123")]:
        assert send_signed("GET", f"{url}/{bucket}/k", {"Range": "bytes=1-1", "If-Range": held}).body == body


def test_conditional_reads(here, there, bucket):
    etag = here.put_object(Bucket=bucket, Key="k", Body=b"x")["ETag"]
    written = here.head_object(Bucket=bucket, Key="k")["LastModified"]
    before = written - timedelta(seconds=1)
    for holds in [
        {"IfMatch": etag},
        {"IfMatch": etag.strip('"')},
        {"IfMatch": f'"other", {etag}', "IfUnmodifiedSince": before},
        {"IfNoneMatch": '"other"', "IfModifiedSince": written},
        {"IfModifiedSince": before},
        {"IfUnmodifiedSince": written},
    ]:
        assert read(there, bucket, "k", **holds) == b"x"
    for fails in [{"IfMatch": '"other"'}, {"IfMatch": f"W/{etag}"}, {"IfUnmodifiedSince": before}]:
        with refused(412, "PreconditionFailed"):
            read(there, bucket, "k", **fails)
    for held in [{"IfNoneMatch": etag}, {"IfNoneMatch": "*"}, {"IfModifiedSince": written}]:
        for call in (there.get_object, there.head_object):
            with refused(304):
                call(Bucket=bucket, Key="k", **held)


def test_conditional_writes_and_deletes(here, there, bucket):
    target = {"Bucket": bucket, "Key": "k"}
    with refused(404, "NoSuchKey"):
        here.put_object(**target, Body=b"0", IfMatch="*")
    first = here.put_object(**target, Body=b"1", IfNoneMatch="*")["ETag"]
    for fails in [{"IfNoneMatch": "*"}, {"IfNoneMatch": first}, {"IfMatch": '"other"'}]:
        with refused(412, "PreconditionFailed"):
            there.put_object(**target, Body=b"lost", **fails)
    assert read(here, bucket, "k") == b"1"
    there.put_object(**target, Body=b"2", IfMatch=first)
    third = here.put_object(**target, Body=b"3", IfNoneMatch=first)["ETag"]
    with refused(412, "PreconditionFailed"):
        there.delete_object(**target, IfMatch=first)
    assert read(there, bucket, "k") == b"3"
    there.delete_object(**target, IfMatch=third)
    there.delete_object(**target, IfMatch=third)
    assert keys_in(here, bucket) == []


def test_one_of_racing_creations_wins(here, there, bucket):
    def create(number):
        try:
            (here, there)[number % 2].put_object(Bucket=bucket, Key="k", Body=b"%d" % number, IfNoneMatch="*")
        except ClientError as error:
            return error.response["Error"]["Code"]
        return "won"

    with ThreadPoolExecutor(8) as pool:
        outcomes = list(pool.map(create, range(8)))
    assert sorted(outcomes) == ["PreconditionFailed"] * 7 + ["won"]
    assert read(here, bucket, "k") == read(there, bucket, "k") == b"%d" % outcomes.index("won")


def test_a_read_can_override_headers_but_not_add_any(here, bucket):
    here.put_object(Bucket=bucket, Key="k", Body=b"x", **HEADERS)
    answer = here.get_object(
        Bucket=bucket,
        Key="k",
        ResponseContentType="a/b",
        ResponseCacheControl="no-cache",
        ResponseExpires=datetime(2030, 1, 1, tzinfo=UTC),
    )
    assert (answer["ContentType"], answer["CacheControl"]) == ("a/b", "no-cache")
    assert (answer["ExpiresString"], answer["ContentLanguage"]) == ("Tue, 01 Jan 2030 00:00:00 GMT", "pt-BR")
    with refused(400, "InvalidArgument"):
        read(here, bucket, "k", ResponseContentDisposition="a\r\nSet-Cookie: b")


def test_metadata_that_is_not_ascii_comes_back_as_an_encoded_word(there, url, bucket):
    headers = signed_headers("PUT", f"{url}/{bucket}/k", {"x-amz-meta-name": "Zoë"})
    assert send("PUT", f"{url}/{bucket}/k", {k: v.encode() for k, v in headers.items()}, b"x").status == 200
    word = f"=?UTF-8?B?{base64.b64encode('Zoë'.encode()).decode()}?="
    assert there.head_object(Bucket=bucket, Key="k")["Metadata"] == {"name": word}


def test_copies(here, there, bucket):
    etag = here.put_object(Bucket=bucket, Key="k", Body=b"bytes", **HEADERS)["ETag"]
    source = {"Bucket": bucket, "CopySource": f"{bucket}/k"}
    assert there.copy_object(**source, Key="same", Metadata={"no": "1"})["CopyObjectResult"]["ETag"] == etag
    assert facts(here.head_object(Bucket=bucket, Key="same")).items() >= HEADERS.items()

    with refused(400, "InvalidRequest"):
        there.copy_object(**source, Key="k")
    for site in (here, there):
        site.copy_object(**source, Key="k", MetadataDirective="REPLACE", Metadata={"new": "1"})
    answer = here.get_object(Bucket=bucket, Key="k")
    assert (answer["Body"].read(), answer["Metadata"], answer.get("CacheControl")) == (
        b"bytes",
        {"new": "1"},
        None,
    )

    for fails in [{"CopySourceIfMatch": '"other"'}, {"CopySourceIfNoneMatch": etag}]:
        with refused(412, "PreconditionFailed"):
            there.copy_object(**source, Key="never", **fails)
    with refused(412, "PreconditionFailed"):
        there.copy_object(**source, Key="same", IfNoneMatch="*")
    with refused(404, "NoSuchKey"):
        there.copy_object(Bucket=bucket, Key="never", CopySource=f"{bucket}/missing")
    with refused(404, "NoSuchBucket"):
        there.copy_object(Bucket=bucket, Key="never", CopySource="missing/k")
    assert keys_in(here, bucket) == ["k", "same"]


def test_delete_objects_reports_each_key(here, there, bucket):
    for key in ["a", "<b>&\r\n", " c ", "c", "versioned", "changed"]:
        here.put_object(Bucket=bucket, Key=key, Body=b"x")
    doomed = [
        {"Key": "a", "VersionId": "null"},
        {"Key": "<b>&\r\n", "ETag": etag_of(b"x")},
        {"Key": " c "},
        {"Key": "missing"},
        {"Key": "versioned", "VersionId": "1"},
        {"Key": "changed", "ETag": '"other"'},
    ]
    answer = there.delete_objects(Bucket=bucket, Delete={"Objects": doomed}, BypassGovernanceRetention=True)
    assert [entry["Key"] for entry in answer["Deleted"]] == ["a", "<b>&\r\n", " c ", "missing"]
    errors = {entry["Key"]: entry["Code"] for entry in answer["Errors"]}
    assert errors == {"versioned": "InvalidArgument", "changed": "PreconditionFailed"}
    assert keys_in(here, bucket) == ["c", "changed", "versioned"]

    with refused(400, "MalformedXML"):
        there.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "c"}] * 1001})
    assert "Deleted" not in there.delete_objects(
        Bucket=bucket, Delete={"Objects": [{"Key": "c"}], "Quiet": True}
    )
    assert keys_in(here, bucket) == ["changed", "versioned"]


def test_an_object_stays_the_same_while_its_copies_come_and_go(live, here, there, bucket):
    def holders():
        return {site for site, name in live.desired() if name == f"{bucket}/k"}

    def is_gone_from_here():
        return holders() == {"b"} and not (live.folder / "a" / bucket / "k").exists()

    here.complete_multipart_upload(**upload_parts(here, bucket, "k", [b"bytes"], **HEADERS))
    expected = facts(here.head_object(Bucket=bucket, Key="k"))
    for _ in range(2):
        wait_until(is_gone_from_here, "the copy at the first site to expire")
        for site in (here, there):
            assert keys_in(site, bucket) == ["k"]
            answer = site.get_object(Bucket=bucket, Key="k")
            assert (answer["Body"].read(), facts(answer)) == (b"bytes", expected)
