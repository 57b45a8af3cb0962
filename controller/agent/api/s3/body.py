"""Reads a request's body, and checks it against everything that the client said about it.

The checks end only with the last byte. So `Body.chunks` raises at its end if one fails, and whoever stores
the chunks must then keep nothing. A client that sent `Expect: 100-continue` is asked for its body only when
the first chunk is wanted, so a request that is refused costs it no upload.
"""

import asyncio
import base64
import hashlib
import re
from collections.abc import AsyncGenerator

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from controller.agent.api.s3.checksums import (
    PREFIX,
    Checksums,
    check_claims,
    claimed_checksums,
    known_algorithm,
    new_md5,
)
from controller.agent.api.s3.chunks import ChunkDecoder
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.request import whole_number
from controller.agent.api.s3.signature import UNSIGNED_PAYLOAD, Signed

SILENCE_SECONDS = 60.0
_UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
_SIGNED_CHUNKS = ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER")


class Body:
    def __init__(
        self,
        http: web.BaseRequest,
        headers: dict[str, str],
        signed: Signed,
        max_bytes: int,
        too_large: S3Error,
    ) -> None:
        """Raises at once for whatever the headers show to be wrong."""
        self._http = http
        self._payload = signed.payload
        self._decoder = _decoder(signed)
        self._max_bytes = max_bytes
        self._too_large = too_large
        self._content_md5 = _content_md5(headers)
        self._claimed = claimed_checksums(headers)
        self._trailer = _announced_trailer(headers)
        if self._trailer and (self._claimed or self._decoder is None):
            raise S3Error("InvalidRequest", "x-amz-trailer needs an aws-chunked body and no other checksum.")
        self.size = _declared_size(headers, self._decoder is not None)  # None if it shows only at the end
        if self.size is not None and self.size > max_bytes:
            raise too_large
        self.algorithm = next(iter(self._claimed), self._trailer)
        self.checksums: dict[str, str] = {}  # the client's own, once they have been found right

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        ask_for_body(self._http)
        is_hashed = self._decoder is None and self._payload != UNSIGNED_PAYLOAD
        sha256 = hashlib.sha256() if is_hashed else None
        md5 = None if self._content_md5 is None else new_md5()
        checksums = Checksums([self.algorithm])
        hashers = [hasher for hasher in (sha256, md5, checksums) if hasher is not None]
        size = 0
        while received := await receive(self._http):
            chunk = received if self._decoder is None else self._decoder.feed(received)
            size += len(chunk)
            if size > self._max_bytes:
                raise self._too_large
            if self.size is not None and size > self.size:
                raise S3Error("IncompleteBody", "The body is longer than the request says.")
            for hasher in hashers:
                hasher.update(chunk)
            if chunk:
                yield chunk

        claimed = self._claimed | self._trailers()
        if self.size is not None and size != self.size:
            raise S3Error("IncompleteBody", "The body is shorter than the request says.")
        if sha256 is not None and sha256.hexdigest() != self._payload.lower():
            raise S3Error("XAmzContentSHA256Mismatch", "x-amz-content-sha256 does not match the body.")
        if md5 is not None and md5.digest() != self._content_md5:
            raise S3Error("BadDigest", "The Content-MD5 that you gave does not match the body.")
        check_claims(claimed, checksums.values())
        self.checksums = claimed

    def _trailers(self) -> dict[str, str]:
        trailers = {} if self._decoder is None else self._decoder.finish()
        if list(trailers) != ([self._trailer] if self._trailer else []):
            raise S3Error("MalformedTrailerError", "The trailers are not those that x-amz-trailer names.")
        return trailers


def ask_for_body(http: web.BaseRequest) -> None:
    transport = http.transport
    waits = http.headers.get("Expect", "").lower() == "100-continue"
    if waits and transport is not None and http.version == HttpVersion11:
        transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")


async def receive(http: web.BaseRequest) -> bytes:
    try:
        async with asyncio.timeout(SILENCE_SECONDS):
            return await http.content.readany()
    except TimeoutError:
        raise S3Error("RequestTimeout", "The body stopped coming.") from None
    except (web.RequestPayloadError, HttpProcessingError, OSError):
        raise S3Error("IncompleteBody", "The body is incomplete or malformed.") from None


def _decoder(signed: Signed) -> ChunkDecoder | None:
    if signed.payload in _SIGNED_CHUNKS and signed.chain is not None:
        return ChunkDecoder(signed.chain)
    if signed.payload == _UNSIGNED_CHUNKS:
        return ChunkDecoder(None)
    if signed.payload != UNSIGNED_PAYLOAD and not re.fullmatch(r"[0-9A-Fa-f]{64}", signed.payload):
        words = ", ".join((UNSIGNED_PAYLOAD, _UNSIGNED_CHUNKS, *_SIGNED_CHUNKS))
        raise S3Error("InvalidArgument", f"x-amz-content-sha256 must be a SHA-256 or one of {words}.")
    return None


def _content_md5(headers: dict[str, str]) -> bytes | None:
    text = headers.get("content-md5")
    if text is None:
        return None
    if not re.fullmatch(r"[A-Za-z0-9+/]{22}==", text):
        raise S3Error("InvalidDigest", "Content-MD5 must be 16 bytes in base64.")
    return base64.b64decode(text)


def _announced_trailer(headers: dict[str, str]) -> str | None:
    name = headers.get("x-amz-trailer", "").lower()
    if not name:
        return None
    if not name.startswith(PREFIX) or "," in name:
        raise S3Error("InvalidRequest", f"x-amz-trailer must name one {PREFIX}* header.")
    return known_algorithm(name)


def _declared_size(headers: dict[str, str], is_aws_chunked: bool) -> int | None:
    name = "x-amz-decoded-content-length" if is_aws_chunked else "content-length"
    return whole_number(headers[name], name) if name in headers else None
