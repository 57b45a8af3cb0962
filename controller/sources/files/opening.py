"""Opens a trace file by its content, whatever its name."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Iterator
from typing import IO, Any, cast

import zstandard

from controller.errors import UsageError

STDIN = "-"
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, gzip.BadGzipFile)
_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"SQLite format": "a database; export it as CSV",
}


class _Chunks(io.RawIOBase):
    """A file made of chunks of bytes."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._left = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(filter(None, self._chunks), b""))
        count = min(len(buffer), len(self._left))
        buffer[:count], self._left = self._left[:count], self._left[count:]
        return count


def _head(file: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    """The first bytes, and a file that starts with them again. A pipe cannot go back."""
    head = file.read(16)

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


@contextlib.contextmanager
def open_trace(name: str) -> Iterator[tuple[bytes, IO[bytes], IO[bytes]]]:
    """Yields the content's first bytes, the content, and the file that it is unpacked from."""
    label = label_of(name)
    try:
        with open(sys.stdin.fileno() if name == STDIN else name, "rb", closefd=name != STDIN) as file:
            head, content = _head(file)
            if head.startswith(b"\x1f\x8b"):
                head, content = _head(cast(IO[bytes], gzip.GzipFile(fileobj=content)))
            elif head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":
                head, content = _head(io.BufferedReader(_Chunks(_unzstd(content))))
            elif head.startswith(b"\xfd7zXZ\0"):
                head, content = _head(cast(IO[bytes], lzma.LZMAFile(content)))  # noqa: SIM115
            elif head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
                head, content = _head(bz2.BZ2File(content))
            for mark, what in _OTHER_FILES.items():
                if head.startswith(mark):
                    raise UsageError(f"{label} is {what}")
            yield head, content, file
    except _DAMAGE as error:
        raise UsageError(f"{label} is damaged or cut short: {error}") from None
    except OSError as error:
        raise UsageError(f"cannot read {label}: {error.strerror or error}") from None


def label_of(name: str) -> str:
    return "standard input" if name == STDIN else name
