"""Signatures, and what each key may do."""

from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import botocore.auth
import pytest

from controller.config import load_config
from controller.errors import UsageError
from tests.s3.clients import (
    KEY,
    client,
    keys_in,
    read,
    refused,
    send,
    send_signed,
    signed_headers,
    upload_of,
    upload_parts,
)
from tests.s3.sites import READER, TEAM
from tests.servers.process import wait_until

CONFIG = 'origin = "a"\n[prices]\ntransfer = 1\n[sites.a]\nstorage = 1\n'


@pytest.mark.parametrize("method", ["GET", "HEAD", "PUT", "POST", "DELETE", "OPTIONS"])
@pytest.mark.parametrize("path", ["/", "/bucket", "/bucket/k", "/bucket/k?acl", "/metrics"])
def test_nothing_is_served_unsigned(url, method, path):
    assert send(method, url + path).status == 403


def test_wrong_keys(url):
    with refused(403, "InvalidAccessKeyId"):
        client(url, KEY | {"access_key_id": "nobody"}).list_buckets()
    with refused(403, "SignatureDoesNotMatch"):
        client(url, KEY | {"secret_access_key": READER["secret_access_key"]}).list_buckets()
    with refused(400, "InvalidRequest"):
        client(url, signature_version="s3").list_buckets()


def test_a_signed_request_cannot_be_changed(here, url, bucket):
    target = f"{url}/{bucket}/k"
    headers = signed_headers("PUT", target, {"x-amz-meta-m": "1"})
    for method, changed_url, changed in [
        ("DELETE", target, {}),
        ("PUT", f"{target}2", {}),
        ("PUT", f"{target}?x-amz-meta-n=1", {}),
        ("PUT", target, {"x-amz-meta-m": "2"}),
        ("PUT", target, {"Host": "other"}),
    ]:
        assert send(method, changed_url, headers | changed).error == (403, "SignatureDoesNotMatch")
    assert send("PUT", target, headers | {"x-amz-copy-source": "a/b"}).error == (403, "AccessDenied")
    assert keys_in(here, bucket) == []
    assert send("PUT", target, headers).status == 200


@pytest.mark.parametrize(("minutes", "status"), [(-16, 403), (-14, 200), (14, 200), (16, 403)])
def test_a_signature_holds_for_15_minutes(url, monkeypatch, minutes, status):
    then = datetime.now(UTC) + timedelta(minutes=minutes)
    monkeypatch.setattr(botocore.auth, "get_current_datetime", lambda: then)
    assert send_signed("GET", f"{url}/").status == status


@pytest.mark.parametrize("signature_version", ["s3v4", None], ids=["version 4", "boto3's default"])
def test_presigned_urls(urls, bucket, signature_version):
    here, there = (client(url, signature_version=signature_version) for url in urls.values())
    wrong = (403, "SignatureDoesNotMatch")
    target = {"Bucket": bucket, "Key": "a b+é//.."}
    put = here.generate_presigned_url("put_object", target | {"ContentType": "a/b", "Metadata": {"m": "1"}})
    headers = {"Content-Type": "a/b", "x-amz-meta-m": "1"}
    for changed in [{"Content-Type": "c/d"}, {"x-amz-meta-m": "2"}, {"x-amz-copy-source": "a/b"}]:
        assert send("PUT", put, headers | changed, b"x").status == 403
    assert send("PUT", put, headers, b"x").status == 200

    get = there.generate_presigned_url("get_object", target | {"ResponseContentLanguage": "a b"}, 60)
    answer = send("GET", get)
    assert answer.body == b"x"
    assert [answer.headers[name] for name in [*headers, "Content-Language"]] == ["a/b", "1", "a b"]
    assert send("DELETE", get).error == wrong
    assert send("GET", get.replace("Expires=", "Expires=1")).error == wrong
    assert send("GET", f"{get}&response-content-type=text%2Fhtml").error == wrong

    upload = upload_of(upload_parts(here, bucket, "k", []))
    assert (
        send("PUT", here.generate_presigned_url("upload_part", upload | {"PartNumber": 1}), body=b"x").status
        == 200
    )
    assert send("HEAD", there.generate_presigned_url("head_bucket", {"Bucket": bucket})).status == 200
    brief = there.generate_presigned_url("get_object", target, 1)
    wait_until(lambda: send("GET", brief).error == (403, "AccessDenied"), "the URL to expire")


def test_a_presigned_url_lasts_a_week_at_most(here):
    too_long = here.generate_presigned_url("list_buckets", {}, 7 * 86400 + 1)
    assert send("GET", too_long).error == (400, "AuthorizationQueryParametersError")


def test_the_headers_that_a_presigned_url_carries_in_its_query_count(here, url, bucket):
    query = "x-amz-meta-m=1&x-amz-storage-class=STANDARD&x-id=PutObject"
    assert send_signed("PUT", f"{url}/{bucket}/k?{query}").status == 200
    assert here.head_object(Bucket=bucket, Key="k")["Metadata"] == {"m": "1"}
    assert send_signed("PUT", f"{url}/{bucket}/k?x-amz-acl=public-read").error == (501, "NotImplemented")


def test_a_host_can_name_the_bucket(here, url, bucket):
    def at_host(method, path, body=b""):
        host = f"http://{bucket}.s3.test:{urlsplit(url).port}"
        return send(method, url + path, signed_headers(method, host + path), body)

    assert at_host("PUT", "/dir/k", b"x").status == 200
    assert read(here, bucket, "dir/k") == b"x"
    assert b"<Key>dir/k</Key>" in at_host("GET", "/?list-type=2").body


def test_a_read_only_key_changes_nothing(here, url, bucket):
    here.put_object(Bucket=bucket, Key="k", Body=b"x")
    completion = upload_parts(here, bucket, "k", [b"y"])
    reader = client(url, READER)
    target = {"Bucket": bucket, "Key": "k"}
    for change in [
        lambda: reader.put_object(**target),
        lambda: reader.delete_object(**target),
        lambda: reader.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]}),
        lambda: reader.copy_object(Bucket=bucket, Key="copy", CopySource=target),
        lambda: reader.create_multipart_upload(**target),
        lambda: reader.upload_part(**upload_of(completion), PartNumber=1),
        lambda: reader.complete_multipart_upload(**completion),
        lambda: reader.abort_multipart_upload(**upload_of(completion)),
        lambda: reader.create_bucket(Bucket="new"),
        lambda: reader.delete_bucket(Bucket=bucket),
    ]:
        with refused(403, "AccessDenied"):
            change()
    assert (keys_in(reader, bucket), read(reader, bucket, "k")) == (["k"], b"x")


def test_a_key_stays_within_its_prefix(here, url, bucket):
    here.create_bucket(Bucket="shared")
    here.put_object(Bucket="shared", Key="teams", Body=b"private")
    foreign = upload_parts(here, "shared", "teams", [b"y"])
    team = client(url, TEAM)
    team.create_bucket(Bucket="shared")  # as rclone does before it uploads
    team.put_object(Bucket="shared", Key="team/../teams", Body=b"own")
    own = upload_of(upload_parts(team, "shared", "team/k", []))
    outside = {"Bucket": "shared", "Key": "teams"}
    for reach in [
        lambda: team.get_object(**outside),
        lambda: team.get_object(Bucket="missing", Key="team/k"),
        lambda: team.get_object_tagging(**outside),
        lambda: team.put_object(**outside),
        lambda: team.delete_object(**outside),
        lambda: team.copy_object(Bucket="shared", Key="team/k", CopySource=outside),
        lambda: team.upload_part_copy(**own, PartNumber=1, CopySource=outside),
        lambda: team.list_parts(**upload_of(foreign)),
        lambda: team.complete_multipart_upload(**foreign),
        lambda: team.list_objects(Bucket="shared"),
        lambda: team.list_objects_v2(Bucket="shared", Prefix="team"),
        lambda: team.list_object_versions(Bucket="shared"),
        lambda: team.list_multipart_uploads(Bucket="shared"),
        lambda: team.get_bucket_location(Bucket=bucket),
        lambda: team.create_bucket(Bucket="new"),
        lambda: team.delete_bucket(Bucket="shared"),
    ]:
        with refused(403, "AccessDenied"):
            reach()
    with refused(404, "NoSuchUpload"):
        team.list_parts(**upload_of(foreign) | {"Key": "team/k"})
    assert [bucket["Name"] for bucket in team.list_buckets()["Buckets"]] == ["shared"]
    assert keys_in(team, "shared", Prefix="team/") == ["team/../teams"]
    answer = team.delete_objects(
        Bucket="shared", Delete={"Objects": [{"Key": "teams"}, {"Key": "team/../teams"}]}
    )
    assert [(error["Key"], error["Code"]) for error in answer["Errors"]] == [("teams", "AccessDenied")]
    assert (keys_in(here, "shared"), read(here, "shared", "teams")) == (["teams"], b"private")


def test_keys_come_from_the_environment_and_from_files(tmp_path):
    (tmp_path / "secret").write_text("from-a-file\n")
    path = tmp_path / "dynrep.toml"
    path.write_text(f'{CONFIG}[s3.keys.web-app]\naccess_key_id = "web"\nsecret_access_key_file = "secret"\n')
    assert list(load_config(path, {}).s3.access_keys()) == ["web"]
    environment = {"DYNREP_S3__ACCESS_KEY_ID": "main", "DYNREP_S3__SECRET_ACCESS_KEY": "[secret"}
    keys = load_config(path, environment | {"DYNREP_S3__KEYS__WEB_APP__READ_ONLY": "true"}).s3.access_keys()
    found = [(key.id, key.secret, key.read_only) for key in keys.values()]
    assert found == [("main", "[secret", False), ("web", "from-a-file", True)]
    assert "from-a-file" not in repr(keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "s3.access_key_id: needed .* DYNREP_S3__ACCESS_KEY_ID"),
        ('[s3]\naccess_key_id = "k"\nsecret_access_key = ""', "set DYNREP_S3__SECRET_ACCESS_KEY"),
        (
            '[s3]\nread_only = true\nkeys.b = {access_key_id = "k", secret_access_key = "s"}',
            "s3.access_key_id",
        ),
        (
            '[s3]\naccess_key_id = "k"\nsecret_access_key = "s"\n'
            'keys.b = {access_key_id = "k", secret_access_key = "t"}',
            "s3.keys.b.access_key_id: another key has the same id",
        ),
        ('s3_url = "http://host/path"', "sites.a.s3_url: must have no path"),
    ],
)
def test_mistakes_in_the_config(tmp_path, text, message):
    path = tmp_path / "dynrep.toml"
    path.write_text(CONFIG + text)
    with pytest.raises(UsageError, match=message):
        load_config(path, {}).s3.access_keys()
