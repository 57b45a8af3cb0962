"""boto3, and requests that it would never send, signed by botocore all the same."""

import contextlib
import functools
import hashlib
import http.client
import re
from typing import NamedTuple
from urllib.parse import urlsplit

import boto3
import botocore.session
import pytest
from boto3.s3.transfer import TransferConfig
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

KEY = {"access_key_id": "test-key", "secret_access_key": "test/secret+é"}
REGION = "us-east-1"
PART_BYTES = 5 * 2**20
TRANSFER = TransferConfig(preferred_transfer_client="classic")


@functools.cache
def _session():
    """One that reads none of the user's files and profiles."""
    no_file = (None, None, "/dev/null", None)
    unset = {"profile": (None, None, None, None), "config_file": no_file, "credentials_file": no_file}
    return boto3.Session(botocore_session=botocore.session.Session(unset))


def client(url, key=KEY, verify=None, **options):
    options = {"signature_version": "s3v4", "retries": {"total_max_attempts": 1}, "proxies": {}} | options
    return _session().client(
        "s3",
        endpoint_url=url,
        region_name=REGION,
        aws_access_key_id=key["access_key_id"],
        aws_secret_access_key=key["secret_access_key"],
        verify=verify,
        config=Config(defaults_mode="legacy", **options),
    )


@contextlib.contextmanager
def refused(status, code=None):
    with pytest.raises(ClientError) as caught:
        yield
    response = caught.value.response
    found = (response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"])
    assert found == (status, code or str(status)), response["Error"]


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def keys_in(s3, bucket, **options):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, **options)
    return [entry["Key"] for page in pages for entry in page.get("Contents", [])]


def upload_parts(s3, bucket, key, contents, **options):
    """Begins an upload and sends its parts. Returns the arguments that complete it."""
    upload = {"Bucket": bucket, "Key": key}
    upload["UploadId"] = s3.create_multipart_upload(**upload, **options)["UploadId"]
    algorithm = {name: value for name, value in options.items() if name == "ChecksumAlgorithm"}
    parts = []
    for number, content in enumerate(contents, 1):
        answer = s3.upload_part(**upload, PartNumber=number, Body=content, **algorithm)
        checksums = {name: value for name, value in answer.items() if name.startswith("Checksum")}
        parts.append({"PartNumber": number, "ETag": answer["ETag"], **checksums})
    return upload | {"MultipartUpload": {"Parts": parts}}


def upload_of(completion):
    return {name: completion[name] for name in ("Bucket", "Key", "UploadId")}


class Auth(S3SigV4Auth):
    """Signs for the given `x-amz-content-sha256`."""

    def __init__(self, payload, key=KEY):
        super().__init__(Credentials(key["access_key_id"], key["secret_access_key"]), "s3", REGION)
        self._payload = payload

    def payload(self, _request):
        return self._payload


def signed_headers(method, url, headers=None, payload="UNSIGNED-PAYLOAD", key=KEY):
    request = AWSRequest(method, url, {"Host": urlsplit(url).netloc} | (headers or {}))
    Auth(payload, key).add_auth(request)
    return dict(request.headers.items())


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def error(self):
        code = re.search(rb"<Error><Code>(\w+)</Code>", self.body)
        return self.status, code and code[1].decode()


def send(method, url, headers=None, body=None):
    """The path goes exactly as it is given."""
    host = urlsplit(url).netloc
    with contextlib.closing(http.client.HTTPConnection(host, timeout=60)) as connection:
        connection.request(method, url.partition(host)[2], body, headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


def send_signed(method, url, headers=None, body=b""):
    return send(method, url, signed_headers(method, url, headers, hashlib.sha256(body).hexdigest()), body)
