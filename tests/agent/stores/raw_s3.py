"""Plain signed S3 requests, to see a bucket without obstore's handling of keys."""

import contextlib
import hashlib
import hmac
import http.client
import time
from urllib.parse import quote
from xml.etree import ElementTree

from tests.servers.process import HOST


def request(s3, method, path, query="", body=b"", headers=None):
    """`query` is in canonical form. Returns the response and its body."""
    path, moment = quote(f"/{path}"), time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    digest = hashlib.sha256(body).hexdigest()
    signed = {"host": f"{HOST}:{s3.port}", "x-amz-content-sha256": digest, "x-amz-date": moment}
    lines = [method, path, query, *(f"{k}:{v}" for k, v in signed.items()), "", ";".join(signed), digest]
    scope = f"{moment[:8]}/{s3.region}/s3/aws4_request"
    text = f"AWS4-HMAC-SHA256\n{moment}\n{scope}\n" + hashlib.sha256("\n".join(lines).encode()).hexdigest()
    key = f"AWS4{s3.secret_key}".encode()
    for part in [*scope.split("/"), text]:
        key = hmac.digest(key, part.encode(), "sha256")
    proof = f"Credential={s3.access_key}/{scope}, SignedHeaders={';'.join(signed)}, Signature={key.hex()}"
    signed["Authorization"] = f"AWS4-HMAC-SHA256 {proof}"
    with contextlib.closing(http.client.HTTPConnection(HOST, s3.port, timeout=60)) as connection:
        connection.request(method, f"{path}?{query}".rstrip("?"), body, signed | (headers or {}))
        response = connection.getresponse()
        return response, response.read()


def keys(s3, bucket, query="list-type=2"):
    response, body = request(s3, "GET", bucket, query)
    assert response.status == 200, body
    return sorted(key.text for key in ElementTree.fromstring(body).findall(".//{*}Key"))


def open_uploads(s3, bucket):
    return keys(s3, bucket, "uploads=")
