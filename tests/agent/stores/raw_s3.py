"""Plain signed S3 requests, to see and change a bucket without dynrep's or obstore's handling of keys."""

import base64
import contextlib
import hashlib
import hmac
import http.client
import time
from urllib.parse import quote
from xml.etree import ElementTree

from tests.servers.process import HOST


def request(s3, method, path, query="", body=b"", headers=None):
    """`query` is in canonical form, and a header's value may be bytes. Returns the response and its body."""
    path = quote(f"/{path}")
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    digest = hashlib.sha256(body).hexdigest()
    sent = {"host": f"{HOST}:{s3.port}", "x-amz-content-sha256": digest, "x-amz-date": moment}
    sent |= {name.lower(): value for name, value in (headers or {}).items()}
    signed = sorted(name for name in sent if name == "host" or name.startswith("x-amz-"))
    values = [sent[name].decode() if isinstance(sent[name], bytes) else sent[name] for name in signed]
    lines = [f"{name}:{value}" for name, value in zip(signed, values, strict=True)]
    canonical = "\n".join([method, path, query, *lines, "", ";".join(signed), digest])
    scope = f"{moment[:8]}/{s3.region}/s3/aws4_request"
    text = f"AWS4-HMAC-SHA256\n{moment}\n{scope}\n{hashlib.sha256(canonical.encode()).hexdigest()}"
    key = f"AWS4{s3.secret_key}".encode()
    for part in [*scope.split("/"), text]:
        key = hmac.digest(key, part.encode(), "sha256")
    proof = f"Credential={s3.access_key}/{scope}, SignedHeaders={';'.join(signed)}, Signature={key.hex()}"
    sent["Authorization"] = f"AWS4-HMAC-SHA256 {proof}"
    with contextlib.closing(http.client.HTTPConnection(HOST, s3.port, timeout=60)) as connection:
        connection.request(method, f"{path}?{query}".rstrip("?"), body, sent)
        response = connection.getresponse()
        return response, response.read()


def configure(s3, bucket, query, body):
    """Puts one of a bucket's settings, such as `versioning=`."""
    checksum = base64.b64encode(hashlib.md5(body).digest()).decode()
    response, answer = request(s3, "PUT", bucket, query, body, {"Content-MD5": checksum})
    assert response.status == 200, answer


def keys(s3, bucket, query="list-type=2"):
    response, body = request(s3, "GET", bucket, query)
    assert response.status == 200, body
    return sorted(key.text for key in ElementTree.fromstring(body).findall(".//{*}Key"))


def open_uploads(s3, bucket):
    return keys(s3, bucket, "uploads=")
