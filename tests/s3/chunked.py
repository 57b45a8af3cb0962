"""Builds `aws-chunked` bodies with signed chunks, which botocore cannot. It still makes each signature."""

import hashlib
from typing import NamedTuple

from botocore.awsrequest import AWSRequest

from tests.s3.clients import Auth

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"


class Chunked(NamedTuple):
    headers: dict
    frames: list  # the chunks, the empty one, and the trailers


def signed_chunks(url, chunks, trailers=None):
    headers = {"Content-Encoding": "aws-chunked", "x-amz-decoded-content-length": str(sum(map(len, chunks)))}
    if trailers:
        headers["x-amz-trailer"] = ",".join(trailers)
    request = AWSRequest("PUT", url, headers)
    auth = Auth(f"{SIGNED}-TRAILER" if trailers else SIGNED)
    auth.add_auth(request)
    signatures = [request.headers["Authorization"].rpartition("=")[2]]

    def sign(kind, *contents):
        scope = [request.context["timestamp"], auth.credential_scope(request)]
        hashes = [hashlib.sha256(content).hexdigest() for content in contents]
        text = "\n".join([f"AWS4-HMAC-SHA256-{kind}", *scope, signatures[-1], *hashes])
        signatures.append(auth.signature(text, request))
        return signatures[-1].encode()

    frames = [
        b"%x;chunk-signature=%s\r\n" % (len(chunk), sign("PAYLOAD", b"", chunk)) + (chunk and chunk + b"\r\n")
        for chunk in [*chunks, b""]
    ]
    ending = b""
    if trailers:
        lines = "".join(f"{name}:{value}\n" for name, value in trailers.items()).encode()
        ending = lines.replace(b"\n", b"\r\n") + b"x-amz-trailer-signature:%s\r\n" % sign("TRAILER", lines)
    return Chunked(dict(request.headers.items()), [*frames, ending + b"\r\n"])
