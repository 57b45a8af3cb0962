"""URLs that are presigned with Signature Version 2, which boto3 still makes unless it is told otherwise.

Amazon leaves most of the query out of this signature. Here all of it counts, so nothing can be added to a
URL. The price is that one with other parameters, such as a listing's prefix, is refused.
"""

import base64
import hmac
import re
from collections.abc import Mapping

from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.request import S3Request
from controller.agent.api.s3.signature import (
    UNSIGNED_PAYLOAD,
    Signed,
    find_key,
    same_signature,
    wrong_signature,
)
from controller.config.s3 import AccessKey

# botocore repeats these in the query, but it is the headers that are signed.
_REPEATED = ("content-md5", "content-type")


def is_old_url(request: S3Request) -> bool:
    return "AWSAccessKeyId" in request.query and "authorization" not in request.headers


def authenticate_old_url(request: S3Request, keys: Mapping[str, AccessKey], now: float) -> Signed:
    """It takes its own parameters out of the request's query."""
    key = find_key(keys, request.query.pop("AWSAccessKeyId"))
    shown = request.query.pop("Signature", "")
    expires_at = request.query.pop("Expires", "")
    for name in _REPEATED:
        request.query.pop(name, None)
    if not re.fullmatch(r"[0-9]{1,12}", expires_at):
        raise S3Error("AccessDenied", "Expires must be a time in Unix seconds.")
    if now >= int(expires_at):
        raise S3Error("AccessDenied", "Request has expired")

    content_headers = [request.headers.get(name, "") for name in _REPEATED]
    lines = [request.method, *content_headers, expires_at, *_amazon_headers(request), _resource(request)]
    if any("\n" in line for line in lines):  # it could pass for two lines
        raise wrong_signature()
    text = "\n".join(lines).encode(errors="surrogateescape")
    digest = hmac.digest(key.secret.encode(errors="surrogateescape"), text, "sha1")
    if not same_signature(base64.b64encode(digest).decode(), shown):
        raise wrong_signature()
    return Signed(key, UNSIGNED_PAYLOAD, None)


def _amazon_headers(request: S3Request) -> list[str]:
    """Each may be in the query too. If the two differ, both are signed."""
    pairs = [*request.headers.items(), *request.query.items()]
    found = {(name.lower(), value) for name, value in pairs if name.lower().startswith("x-amz-")}
    if any(":" in name for name, _ in found):
        raise wrong_signature()
    return [f"{name}:{value}" for name, value in sorted(found)]


def _resource(request: S3Request) -> str:
    path = f"/{request.bucket}{request.raw_path}" if request.bucket_in_host else request.raw_path
    if request.bucket and not request.key:
        path = path.removesuffix("/") + "/"
    parameters = [
        f"{name}={value}" if value else name
        for name, value in sorted(request.query.items())
        if not name.lower().startswith("x-amz-")
    ]
    return f"{path}?{'&'.join(parameters)}" if parameters else path
