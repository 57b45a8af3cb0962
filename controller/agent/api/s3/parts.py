"""The file of one part: its bytes, its `UploadedPart` as JSON, and that JSON's length in four bytes.

The bytes and what is known about them share a file, so that one rename replaces both.
"""

import os
import time
from collections.abc import AsyncGenerator, AsyncIterable
from pathlib import Path
from typing import BinaryIO

import msgspec
from msgspec import Struct

from controller.agent.api.s3.checksums import Checksums, new_md5
from controller.agent.api.s3.errors import S3Error
from controller.agent.stores.base import CHUNK_BYTES, StoreError
from controller.agent.stores.disk import on_disk

_LENGTH_BYTES = 4


class UploadedPart(Struct, frozen=True):
    number: int
    size: int
    etag: str
    written_at: float
    checksums: dict[str, str]


async def part_file(
    number: int, chunks: AsyncIterable[bytes], algorithm: str | None
) -> AsyncGenerator[bytes, None]:
    """What to write for a part of these bytes."""
    md5 = new_md5()
    checksums = Checksums([algorithm])
    size = 0
    async for chunk in checksums.of(chunks):
        md5.update(chunk)
        size += len(chunk)
        yield chunk
    footer = msgspec.json.encode(
        UploadedPart(number, size, md5.digest().hex(), time.time(), checksums.values())
    )
    yield footer + len(footer).to_bytes(_LENGTH_BYTES)


def describe_part(path: Path) -> UploadedPart | None:
    """None if the file is gone or damaged, so that the client learns to send the part again."""
    try:
        with path.open("rb") as file:
            return _footer(file)
    except FileNotFoundError:
        return None


async def read_part(path: Path, part: UploadedPart) -> AsyncGenerator[bytes, None]:
    """Raises before its end unless the bytes are those that the client sent as `part`."""
    md5 = new_md5()

    def read(file: BinaryIO, size: int) -> bytes:
        chunk = file.read(size)
        if len(chunk) < size:
            raise _changed(part)
        md5.update(chunk)
        return chunk

    try:
        file = await on_disk(lambda: path.open("rb"))
    except StoreError:
        if await on_disk(path.exists):
            raise
        raise _changed(part) from None
    with file:
        for start in range(0, part.size, CHUNK_BYTES):
            yield await on_disk(read, file, min(CHUNK_BYTES, part.size - start))
    if md5.digest().hex() != part.etag:
        raise _changed(part)


def _footer(file: BinaryIO) -> UploadedPart | None:
    end = file.seek(0, os.SEEK_END) - _LENGTH_BYTES
    if end < 0:
        return None
    file.seek(end)
    length = int.from_bytes(file.read())
    if length > min(end, CHUNK_BYTES):
        return None
    file.seek(end - length)
    try:
        part = msgspec.json.decode(file.read(length), type=UploadedPart)
    except (msgspec.DecodeError, UnicodeError):
        return None
    return part if part.size == end - length else None


def _changed(part: UploadedPart) -> S3Error:
    return S3Error("InvalidPart", f"Part {part.number} was replaced, lost or damaged. Upload it again.")
