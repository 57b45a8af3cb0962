"""The body of a request that carries a write from one agent to another.

It is a series of frames, each a length in four bytes and then that many bytes: a head in JSON, the object's
bytes, an empty frame, and a tail in JSON. The tail holds what is known only after the last byte, and shows
that the sender did not break off.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from typing import TypeVar

import aiohttp
import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from controller.agent.ports import PeerError
from controller.agent.stores.base import CHUNK_BYTES

SILENCE_SECONDS = 90.0  # longer than the sender waits for its own client
_LENGTH_BYTES = 4
T = TypeVar("T")


async def framed(
    head: object, chunks: AsyncIterable[bytes], tail: Callable[[], object]
) -> AsyncGenerator[bytes, None]:
    yield head_frame(head)
    async for chunk in chunks:
        for start in range(0, len(chunk), CHUNK_BYTES):
            yield _frame(chunk[start : start + CHUNK_BYTES])
    yield _frame(b"") + _frame(msgspec.json.encode(tail()))


def head_frame(head: object) -> bytes:
    return _frame(msgspec.json.encode(head))


def _frame(content: bytes) -> bytes:
    return len(content).to_bytes(_LENGTH_BYTES) + content


class FrameReader:
    """Every failure is a `PeerError`."""

    def __init__(self, body: aiohttp.StreamReader) -> None:
        self._body = body
        self.received_bytes = 0  # of the object

    async def value(self, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(await self._next(), type=kind)
        except msgspec.DecodeError as error:
            raise PeerError(f"the request is no agent's: {error}") from None

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        while chunk := await self._next():
            self.received_bytes += len(chunk)
            yield chunk

    async def _next(self) -> bytes:
        try:
            async with asyncio.timeout(SILENCE_SECONDS):
                length = int.from_bytes(await self._body.readexactly(_LENGTH_BYTES))
                if length > CHUNK_BYTES:
                    raise PeerError(f"the request is no agent's: it has a frame of {length} bytes")
                return await self._body.readexactly(length)
        except (asyncio.IncompleteReadError, HttpProcessingError, web.RequestPayloadError, OSError):
            raise PeerError("the sender broke off") from None
