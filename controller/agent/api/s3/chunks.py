"""Decodes an `aws-chunked` body. There is no I/O here, and no more than one line is ever held back.

The body is a row of chunks, each `SIZE[;chunk-signature=HEX]`, a line break, the bytes and a line break. A
chunk of size 0 ends it, and trailers may follow. Each signature covers the chunk's bytes and the signature
before it, back to the request's own, so chunks cannot be changed, swapped or left out. Bytes are handed on
before their chunk's signature can be checked: the caller must keep nothing unless `finish` returns.
"""

import hashlib
import re
from collections.abc import Callable

from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.signature import ALGORITHM, EMPTY_SHA256, Chain, same_signature

MAX_LINE_BYTES = 1024
MAX_TRAILER_LINES = 16
_HEAD = re.compile(r"([0-9A-Fa-f]{1,16})(?:;chunk-signature=([0-9a-f]{64}))?")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"


class ChunkDecoder:
    def __init__(self, chain: Chain | None) -> None:
        """`chain` is None if the chunks are not signed."""
        self._signer = chain.signer if chain else None
        self._last_signature = chain.first_signature if chain else ""
        self._shown_signature = ""
        self._hash = hashlib.sha256()
        self._missing_bytes = 0  # of the current chunk
        self._line = b""
        self._take_line: Callable[[str], None] = self._take_head
        self._trailer_lines: list[str] | None = None  # None until the last chunk

    def feed(self, received: bytes) -> bytes:
        """Returns the object's bytes among those received."""
        pieces = []
        position = 0
        while position < len(received):
            if self._missing_bytes:
                piece = received[position : position + self._missing_bytes]
                position += len(piece)
                self._missing_bytes -= len(piece)
                if self._signer is not None:
                    self._hash.update(piece)
                pieces.append(piece)
            else:
                position = self._feed_line(received, position)
        return b"".join(pieces)

    def finish(self) -> dict[str, str]:
        """Returns the trailers, by their lower-case names."""
        if self._trailer_lines is None or self._line:
            raise S3Error("IncompleteBody", "The aws-chunked body ends too early.")
        trailers = {}
        for line in filter(None, self._trailer_lines):
            name, colon, value = line.partition(":")
            name = name.strip().lower()
            if not colon or name in trailers:
                raise S3Error("MalformedTrailerError", "A trailer is not NAME:VALUE, or is repeated.")
            trailers[name] = value.strip()
        self._shown_signature = trailers.pop(_TRAILER_SIGNATURE, "")
        if trailers or self._shown_signature:
            canonical = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
            self._check_signature("TRAILER", hashlib.sha256(canonical.encode()).hexdigest())
        return trailers

    def _feed_line(self, received: bytes, position: int) -> int:
        """Returns the position after what it took."""
        line_break = received.find(b"\n", position)
        stop = len(received) if line_break < 0 else line_break + 1
        self._line += received[position:stop]
        if len(self._line) > MAX_LINE_BYTES:
            raise _malformed("a line is too long")
        if line_break >= 0:
            line = self._line.removesuffix(b"\n").removesuffix(b"\r").decode("latin-1")
            self._line = b""
            self._take_line(line)
        return stop

    def _take_head(self, line: str) -> None:
        head = _HEAD.fullmatch(line)
        if head is None:
            raise _malformed("a chunk does not start with its size")
        self._missing_bytes = int(head[1], 16)
        self._shown_signature = head[2] or ""
        self._hash = hashlib.sha256()
        if self._missing_bytes:
            self._take_line = self._take_chunk_end
            return
        self._check_signature("PAYLOAD", EMPTY_SHA256, EMPTY_SHA256)
        self._trailer_lines = []
        self._take_line = self._take_trailer

    def _take_chunk_end(self, line: str) -> None:
        if line:
            raise _malformed("a chunk is longer than it says")
        self._check_signature("PAYLOAD", EMPTY_SHA256, self._hash.hexdigest())
        self._take_line = self._take_head

    def _take_trailer(self, line: str) -> None:
        # Clients differ in where they put blank lines here, so none of those ends the trailers.
        self._trailer_lines = [*(self._trailer_lines or []), line]
        if len(self._trailer_lines) > MAX_TRAILER_LINES:
            raise S3Error("MalformedTrailerError", "There are too many trailers.")

    def _check_signature(self, kind: str, *hashes: str) -> None:
        if self._signer is None:
            return
        right = self._signer.sign(f"{ALGORITHM}-{kind}", self._last_signature, *hashes)
        if not same_signature(right, self._shown_signature):
            raise S3Error("SignatureDoesNotMatch", "The signature of a chunk or of the trailers is wrong.")
        self._last_signature = right


def _malformed(cause: str) -> S3Error:
    return S3Error("InvalidRequest", f"The aws-chunked body is malformed: {cause}.")
