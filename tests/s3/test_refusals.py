"""What dynrep does not do is refused, and changes nothing."""

import pytest

from tests.s3.clients import keys_in, read, refused, send_signed

SUBRESOURCES = [
    *("acl", "policy", "versioning", "lifecycle", "cors", "encryption", "object-lock", "retention"),
    *("legal-hold", "website", "replication", "notification", "restore", "renameObject", "invented-later"),
]


@pytest.fixture(scope="module")
def kept(here):
    """A bucket with the object `k`, which no test may change."""
    here.create_bucket(Bucket="refusals")
    here.put_object(Bucket="refusals", Key="k", Body=b"kept")
    yield "refusals"
    assert (keys_in(here, "refusals"), read(here, "refusals", "k")) == (["k"], b"kept")


@pytest.mark.parametrize("method", ["GET", "PUT", "POST", "DELETE"])
def test_other_subresources(url, kept, method):
    for subresource in SUBRESOURCES + ([] if method == "GET" else ["tagging"]):
        for path in (kept, f"{kept}/k"):
            assert send_signed(method, f"{url}/{path}?{subresource}").error == (501, "NotImplemented")


@pytest.mark.parametrize(
    "option",
    [
        {"ACL": "public-read"},
        {"GrantRead": "id=someone"},
        {"Tagging": "a=b"},
        {"ServerSideEncryption": "AES256"},
        {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32},
        {"ObjectLockLegalHoldStatus": "ON"},
        {"StorageClass": "GLACIER"},
        {"WebsiteRedirectLocation": "/other"},
        {"ExpectedBucketOwner": "123"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_options_of_a_write(here, kept, option):
    with refused(501, "NotImplemented"):
        here.put_object(Bucket=kept, Key="k", Body=b"lost", **option)
    with refused(501, "NotImplemented"):
        here.create_multipart_upload(Bucket=kept, Key="k", **option)
    with refused(501, "NotImplemented"):
        here.copy_object(Bucket=kept, Key="copy", CopySource=f"{kept}/k", **option)


def test_changes_that_would_do_more_than_was_asked(here, url, kept):
    target = {"Bucket": kept, "Key": "k"}
    for change in [
        lambda: here.put_object(**target, Body=b"appended", WriteOffsetBytes=4),
        lambda: here.delete_object(**target, IfMatchSize=1),
        lambda: here.delete_objects(Bucket=kept, Delete={"Objects": [{"Key": "k", "Size": 1}]}),
        lambda: here.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True),
        lambda: here.create_bucket(
            Bucket="tags", CreateBucketConfiguration={"Tags": [{"Key": "a", "Value": "b"}]}
        ),
    ]:
        with refused(501, "NotImplemented"):
            change()
    for method, path, headers in [
        ("PUT", "k", {"Content-Range": "bytes 0-0/4"}),
        ("PUT", "k?partNumber=1", {}),
        ("PUT", "k", {"x-amz-checksum-unknown": "AA=="}),
        ("DELETE", "k", {"If-Unmodified-Since": "Sat, 01 Jan 2000 00:00:00 GMT"}),
        ("DELETE", "k", {"If-None-Match": "*"}),
    ]:
        assert send_signed(method, f"{url}/{kept}/{path}", headers).error == (501, "NotImplemented")
    with refused(400, "InvalidArgument"):
        here.delete_object(**target, VersionId="older")


def test_options_that_ask_for_what_is_so_anyway(here, bucket):
    here.put_object(Bucket=bucket, Key="k", ACL="private", StorageClass="STANDARD")
    assert here.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []


@pytest.mark.parametrize(
    ("code", "document"),
    [
        ("MalformedXML", b""),
        ("MalformedXML", b"<Delete><Object><Key>k</Key></Object>"),
        ("MalformedXML", b"<Other><Object><Key>k</Key></Object></Other>"),
        ("MalformedXML", b"<Delete><Object><Key>k<b/>2</Key></Object></Delete>"),
        ("MalformedXML", b"<Delete><Object><Key>k</Key></Object><Object/></Delete>"),
        ("MalformedXML", b'<!DOCTYPE d [<!ENTITY e "k">]><Delete><Object><Key>&e;</Key></Object></Delete>'),
        ("MalformedXML", b"<Delete>" + b"<a>" * 100_000),
        ("MalformedXML", b"<Delete><Object><Key>k</Key></Object>" + b"<a/>" * 100_000 + b"</Delete>"),
        ("MaxMessageLengthExceeded", b"<Delete><Object><Key>k</Key></Object></Delete>" + b" " * 4 * 2**20),
    ],
    ids=["empty", "cut", "root", "markup", "no key", "entity", "deep", "wide", "long"],
)
def test_bad_xml(url, kept, code, document):
    assert send_signed("POST", f"{url}/{kept}?delete", body=document).error == (400, code)


@pytest.mark.parametrize("path", ["/refusals/%ff", "/refusals?prefix=%ff", "//k"])
def test_bad_uris(url, path):
    assert send_signed("GET", url + path).error == (400, "InvalidURI")
