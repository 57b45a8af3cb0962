"""Every way to send a body, and that a bad one stores nothing."""

import base64
import hashlib
import socket
import zlib
from urllib.parse import urlsplit

import pytest

from tests.s3.chunked import signed_chunks
from tests.s3.clients import client, keys_in, read, refused, send, signed_headers, upload_parts
from tests.s3.memory import Served
from tests.security.certificates import Authority
from tests.servers.process import HOST, wait_until
from tests.system.deployment import content

ALGORITHMS = ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256", "SHA512", "XXHASH64", "XXHASH3", "XXHASH128"]
CHUNKS = [content("first", 70_000), content("second", 70_000), b"end"]
BODY = b"".join(CHUNKS)
TRAILER = {"x-amz-checksum-crc32": base64.b64encode(zlib.crc32(BODY).to_bytes(4)).decode()}


def head_of(target, headers):
    lines = [
        f"PUT {urlsplit(target).path} HTTP/1.1",
        *(f"{name}: {value}" for name, value in headers.items()),
    ]
    return "\r\n".join([*lines, "", ""]).encode()


def connect(url):
    return socket.create_connection((HOST, urlsplit(url).port), timeout=60)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_checksums_are_checked_and_travel(here, there, bucket, algorithm):
    field = f"Checksum{algorithm}"
    value = here.put_object(Bucket=bucket, Key="k", Body=BODY, ChecksumAlgorithm=algorithm)[field]
    with refused(400, "BadDigest"):
        here.put_object(Bucket=bucket, Key="k", Body=b"other", **{field: value})
    answer = there.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (answer[field], answer["Body"].read()) == (value, BODY)
    assert field not in there.head_object(Bucket=bucket, Key="k")
    assert field not in there.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED", Range="bytes=0-1")
    assert (
        there.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")["CopyObjectResult"][field]
        == value
    )


def test_content_md5_and_the_signed_hash(here, url, bucket):
    md5 = base64.b64encode(hashlib.md5(b"right").digest()).decode()
    here.put_object(Bucket=bucket, Key="k", Body=b"right", ContentMD5=md5)
    with refused(400, "BadDigest"):
        here.put_object(Bucket=bucket, Key="k", Body=b"wrong", ContentMD5=md5)
    with refused(400, "InvalidDigest"):
        here.put_object(Bucket=bucket, Key="k", Body=b"wrong", ContentMD5="YWJj")
    target = f"{url}/{bucket}/k"
    headers = signed_headers("PUT", target, payload=hashlib.sha256(b"right").hexdigest())
    assert send("PUT", target, headers, b"wrong").error == (400, "XAmzContentSHA256Mismatch")
    headers = signed_headers("POST", f"{url}/{bucket}?delete", payload=hashlib.sha256(b"").hexdigest())
    doomed = b"<Delete><Object><Key>k</Key></Object></Delete>"
    assert send("POST", f"{url}/{bucket}?delete", headers, doomed).error == (400, "XAmzContentSHA256Mismatch")
    assert read(here, bucket, "k") == b"right"


@pytest.mark.parametrize("trailers", [None, TRAILER])
def test_signed_chunks(there, url, bucket, trailers):
    target = f"{url}/{bucket}/k"
    headers, frames = signed_chunks(target, CHUNKS, trailers)
    first, second, *rest = frames
    for code, wrong in [
        ("SignatureDoesNotMatch", [second, first, *rest]),
        ("SignatureDoesNotMatch", [first, *rest]),
        ("SignatureDoesNotMatch", [first[:-3] + b"!\r\n", second, *rest]),
        ("IncompleteBody", frames[:3]),
    ]:
        assert send("PUT", target, headers, b"".join(wrong)).error[1] == code
    assert keys_in(there, bucket) == []
    assert send("PUT", target, headers, b"".join(frames)).status == 200
    answer = there.get_object(Bucket=bucket, Key="k")
    assert (answer["Body"].read(), answer.get("ContentEncoding")) == (BODY, None)


def test_a_wrong_or_missing_trailer(here, url, bucket):
    target = f"{url}/{bucket}/k"
    headers, frames = signed_chunks(target, CHUNKS[:1], TRAILER)
    assert send("PUT", target, headers, b"".join(frames)).error == (400, "BadDigest")
    assert send("PUT", target, headers, b"".join(frames[:-1])).error == (400, "MalformedTrailerError")
    assert keys_in(here, bucket) == []


def test_over_tls_boto3_sends_unsigned_chunks_with_a_trailer(tmp_path):
    authority = Authority(tmp_path)
    with Served(tmp_path, "https", agent=authority.issue(HOST), bucket="bucket") as served:
        s3 = client(served.url, verify=str(authority.ca_file))
        payloads = set()
        s3.meta.events.register(
            "before-send.s3.PutObject",
            lambda request, **_: payloads.add(request.headers["X-Amz-Content-SHA256"]),
        )
        for body in (b"", BODY * 10):
            s3.put_object(Bucket="bucket", Key="k", Body=body, ContentEncoding="gzip")
            answer = s3.get_object(Bucket="bucket", Key="k")
            assert (answer["Body"].read(), answer["ContentEncoding"]) == (body, "gzip")
            assert "ChecksumCRC32" in answer
        assert payloads == {b"STREAMING-UNSIGNED-PAYLOAD-TRAILER"}
        s3.complete_multipart_upload(**upload_parts(s3, "bucket", "k", [BODY], ChecksumAlgorithm="CRC64NVME"))
        assert read(s3, "bucket", "k") == BODY


@pytest.mark.parametrize(
    ("path", "headers", "expected"),
    [
        ("{bucket}/k", {}, b"100 Continue"),
        ("missing/k", {}, b"404"),
        ("{bucket}/" + "k" * 1025, {}, b"400"),
        ("{bucket}/k", {"Content-Length": str(5 * 2**30 + 1)}, b"400"),
        ("{bucket}/k", {"x-amz-meta-m": "x" * 2048}, b"400"),
    ],
    ids=["fine", "no bucket", "long key", "large body", "large metadata"],
)
def test_a_body_is_asked_for_only_if_it_is_wanted(url, bucket, path, headers, expected):
    target = f"{url}/{path.format(bucket=bucket)}"
    headers = signed_headers("PUT", target, {"Content-Length": "1", "Expect": "100-continue"} | headers)
    with connect(url) as connection:
        connection.sendall(head_of(target, headers))
        assert connection.recv(4096).startswith(b"HTTP/1.1 " + expected)


def test_a_body_that_breaks_off_stores_nothing(served):
    target = f"{served.url}/bucket/k"
    with connect(served.url) as connection:
        connection.sendall(head_of(target, signed_headers("PUT", target, {"Content-Length": "10"})) + b"half")
    wait_until(
        lambda: served.metric("requests_total", call="PutObject", result="client_error"), "the refusal"
    )
    assert served.namespace.contents == {}


def test_a_body_needs_a_length_or_http_chunks(here, url, bucket):
    target = f"{url}/{bucket}/k"
    with connect(url) as connection:
        connection.sendall(head_of(target, signed_headers("PUT", target)))
        assert connection.recv(4096).startswith(b"HTTP/1.1 411")
    assert send("PUT", target, signed_headers("PUT", target), iter(CHUNKS)).status == 200
    assert read(here, bucket, "k") == BODY
