"""Listings of objects and of buckets."""

from xml.etree import ElementTree

import pytest

from tests.s3.clients import client, keys_in, read, refused, send_signed
from tests.s3.memory import Served

KEYS = ["a", "a b/1", "a+b/1", "a/", "a/1", "a/2/x", "a/2/y", "a/3", "a0", "z<&>", "é", "\uffee", "😀"]
CALLS = {"list_objects": "Contents", "list_objects_v2": "Contents", "list_object_versions": "Versions"}


@pytest.fixture(scope="module")
def filled(here):
    for bucket in ("listed", "listed-too", "listed0"):  # the neighbours' names must not show
        here.create_bucket(Bucket=bucket)
        for key in KEYS if bucket == "listed" else ["a"]:
            here.put_object(Bucket=bucket, Key=key, Body=key.encode())
    return "listed"


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("page_size", [1, 3, 1000])
@pytest.mark.parametrize(
    ("prefix", "delimiter", "keys", "prefixes"),
    [
        ("", "", KEYS, []),
        ("", "/", ["a", "a0", "z<&>", "é", "\uffee", "😀"], ["a b/", "a+b/", "a/"]),
        ("a/", "/", ["a/", "a/1", "a/3"], ["a/2/"]),
        ("a", "b/", ["a", "a/", "a/1", "a/2/x", "a/2/y", "a/3", "a0"], ["a b/", "a+b/"]),
        ("a+", "", ["a+b/1"], []),
        ("none", "/", [], []),
    ],
)
def test_pages_give_each_name_once(there, filled, call, page_size, prefix, delimiter, keys, prefixes):
    paginator = there.get_paginator(call)
    options = {"Prefix": prefix, "Delimiter": delimiter, "PaginationConfig": {"PageSize": page_size}}
    pages = list(paginator.paginate(Bucket=filled, **options))
    assert [entry["Key"] for page in pages for entry in page.get(CALLS[call], [])] == keys
    assert [entry["Prefix"] for page in pages for entry in page.get("CommonPrefixes", [])] == prefixes
    assert len(pages) == max(1, -(-len(keys + prefixes) // page_size))


def test_an_entry_agrees_with_a_head(here, there, filled):
    head = here.head_object(Bucket=filled, Key="a0")
    expected = {"Key": "a0", "Size": 2, "ETag": head["ETag"], "LastModified": head["LastModified"]}
    for call, field in CALLS.items():
        (entry,) = getattr(there, call)(Bucket=filled, Prefix="a0")[field]
        assert entry.items() >= expected.items()
    assert (entry["VersionId"], entry["IsLatest"]) == ("null", True)
    assert read(there, filled, "a0", VersionId="null") == b"a0"
    with refused(400, "InvalidArgument"):
        read(there, filled, "a0", VersionId="1")


def test_markers_and_limits(there, filled):
    assert keys_in(there, filled, StartAfter="z") == KEYS[-4:]
    assert keys_in(there, filled, StartAfter="a", Prefix="é") == ["é"]
    assert keys_in(there, filled, StartAfter="b", Prefix="a") == []
    empty = there.list_objects_v2(Bucket=filled, MaxKeys=0)
    assert (empty["KeyCount"], empty["IsTruncated"]) == (0, False)
    assert there.list_objects(Bucket=filled, MaxKeys=5000)["MaxKeys"] == 1000
    for wrong in [{"MaxKeys": -1}, {"ContinuationToken": "é!"}, {"EncodingType": "other"}]:
        with refused(400, "InvalidArgument"):
            there.list_objects_v2(Bucket=filled, **wrong)


def test_keys_are_text_with_and_without_url_encoding(url, filled):
    def texts(query, tag):
        document = ElementTree.fromstring(send_signed("GET", f"{url}/{filled}?{query}").body)
        return [element.text for element in document.iterfind(f".//{{*}}{tag}")]

    assert texts("list-type=2", "Key") == KEYS
    assert texts("encoding-type=url&delimiter=%2F", "Prefix") == [None, "a%20b/", "a%2Bb/", "a/"]
    assert texts("encoding-type=url&prefix=a%2B%25%01", "Prefix") == ["a%2B%25%01"]
    assert texts("prefix=%3C%2FPrefix%3E%01", "Prefix") == ["</Prefix>\ufffd"]


def test_a_buckets_life(here, there):
    for _ in range(2):
        here.create_bucket(Bucket="life.cycle", CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    assert [bucket["Name"] for bucket in there.list_buckets(Prefix="life")["Buckets"]] == ["life.cycle"]
    assert there.head_bucket(Bucket="life.cycle")["BucketRegion"] == "us-east-1"
    assert there.get_bucket_location(Bucket="life.cycle")["LocationConstraint"] is None
    there.put_object(Bucket="life.cycle", Key="k", Body=b"")
    with refused(409, "BucketNotEmpty"):
        here.delete_bucket(Bucket="life.cycle")
    here.delete_object(Bucket="life.cycle", Key="k")
    there.delete_bucket(Bucket="life.cycle")
    for call in (here.delete_bucket, here.list_objects, here.list_multipart_uploads):
        with refused(404, "NoSuchBucket"):
            call(Bucket="life.cycle")
    for call in (here.put_object, here.get_object, here.delete_object, here.create_multipart_upload):
        with refused(404, "NoSuchBucket"):
            call(Bucket="life.cycle", Key="k")


def test_buckets_come_in_pages(there, filled):
    pages = there.get_paginator("list_buckets").paginate(Prefix=filled, PaginationConfig={"PageSize": 2})
    names = [[bucket["Name"] for bucket in page["Buckets"]] for page in pages]
    assert names == [["listed", "listed-too"], ["listed0"]]


@pytest.mark.parametrize(
    "name", ["ab", "a" * 64, "Capital", "a_b", "-ab", "a..b", "a.-b", "10.0.0.1", ".dynrep"]
)
def test_bad_names_of_buckets(url, name):
    assert send_signed("PUT", f"{url}/{name}").error == (400, "InvalidBucketName")


def test_with_one_bucket_its_keys_are_the_names(tmp_path):
    with Served(tmp_path, bucket="media", region="eu-west-1") as served:
        s3 = client(served.url)
        s3.create_bucket(Bucket="media")
        s3.put_object(Bucket="media", Key="dir/k", Body=b"x")
        assert served.namespace.contents == {"dir/k": b"x"}
        assert keys_in(s3, "media") == ["dir/k"]
        assert [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]] == ["media"]
        assert s3.get_bucket_location(Bucket="media")["LocationConstraint"] == "eu-west-1"
        with refused(404, "NoSuchBucket"):
            read(s3, "dir", "k")
        with refused(403, "AccessDenied"):
            s3.create_bucket(Bucket="other")
        with refused(403, "AccessDenied"):
            s3.delete_bucket(Bucket="media")
