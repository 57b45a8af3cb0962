"""Opens a trace file by its content, whatever its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, cast

import zstandard

from controller.errors import UsageError
from controller.sources.files.listing import TraceFile

_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, gzip.BadGzipFile)
_HEAD_BYTES = 265
_TAR_MARKS = (b"ustar\x0000", b"ustar  \x00")  # at the end of the head
_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"SQLite format": "a database; export it as CSV",
}


class _Chunks(io.RawIOBase):
    """A file made of chunks of bytes."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._left = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._left:
            self._left = memoryview(next(filter(None, self._chunks), b""))
        count = min(len(buffer), len(self._left))
        buffer[:count] = self._left[:count]
        self._left = self._left[count:]
        return count


def _head(file: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    """The first bytes, and a file that starts with them again. A pipe cannot go back."""
    head = file.read(_HEAD_BYTES)

    def chunks() -> Iterator[bytes]:
        yield head
        yield from iter(lambda: file.read(1 << 16), b"")

    return head, io.BufferedReader(_Chunks(chunks()))


def _unzstd(file: IO[bytes]) -> Iterator[bytes]:
    """Frame by frame, because `stream_reader` takes a file that was cut short for a whole one."""
    frame = None
    while packed := file.read(1 << 10):
        while packed:
            if frame is None or frame.eof:
                frame = zstandard.ZstdDecompressor().decompressobj()
            yield frame.decompress(packed)
            packed = frame.unused_data if frame.eof else b""
    if frame is not None and not frame.eof:
        raise EOFError("it ends in the middle of a frame")


@dataclass(frozen=True)
class Content:
    """An open file, unpacked."""

    head: bytes  # the first bytes of `stream`
    stream: IO[bytes]
    packed: IO[bytes]  # the file as it is stored


@contextlib.contextmanager
def open_content(file: TraceFile) -> Iterator[Content]:
    """Also turns the errors of reading it, inside the block, into messages that name the file."""
    try:
        with file.open() as packed:
            head, stream = _head(packed)
            if (unpacked := _unpacked(head, stream)) is not None:
                head, stream = _head(unpacked)
            for mark, what in _OTHER_FILES.items():
                if head.startswith(mark):
                    raise UsageError(f"{file.label} is {what}")
            if head.endswith(_TAR_MARKS):
                raise UsageError(f"{file.label} is a tar archive; unpack it, and name the folder")
            yield Content(head, stream, packed)
    except _DAMAGE as error:
        raise UsageError(f"{file.label} is damaged or cut short: {error}") from None
    except OSError as error:
        raise UsageError(f"cannot read {file.label}: {error.strerror or error}") from None


def _unpacked(head: bytes, stream: IO[bytes]) -> IO[bytes] | None:
    """None if `head` is not the start of a compressed file."""
    if head.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.GzipFile(fileobj=stream))
    if head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":  # a frame, or one to skip
        return io.BufferedReader(_Chunks(_unzstd(stream)))
    if head.startswith(b"\xfd7zXZ\0"):
        return cast(IO[bytes], lzma.LZMAFile(stream))
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.BZ2File(stream)
    return None
