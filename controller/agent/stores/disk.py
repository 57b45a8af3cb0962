"""Blocking file work, kept off the event loop."""

import asyncio
import contextlib
import errno
import os
import random
from collections.abc import AsyncIterable, AsyncIterator, Callable
from pathlib import Path
from typing import TypeVar

from controller.agent.stores.base import CHUNK_BYTES, SMALL_BYTES, StoreError, StoreFullError

T = TypeVar("T")


async def on_disk(work: Callable[..., T], *args: object) -> T:
    """Run `work` in a thread, and raise its `OSError` as a `StoreError`.

    A cancelled caller still waits for `work`, so no change outlives the lock that covered it.
    """
    running = asyncio.get_running_loop().run_in_executor(None, work, *args)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await asyncio.gather(running, return_exceptions=True)
        raise
    except OSError as error:
        raise store_error(error) from error


def new_key() -> str:
    """A name for a file of the agent's own. It need not be secret, so it takes no system call."""
    return f"{random.getrandbits(128):032x}"


def store_error(error: OSError) -> StoreError:
    kind = StoreFullError if error.errno in (errno.ENOSPC, errno.EDQUOT) else StoreError
    return kind(error.strerror or str(error))


def start_writing_out(descriptor: int) -> None:
    """Let the disk begin on bytes that were just written, so that the later sync has less to wait for.

    Linux does so on this advice. It also frees the memory of those that are on the disk already, so a large
    file goes through the same few pages, and does not push everything else out of the cache.
    """
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def write_at(descriptor: int, content: bytes, offset: int) -> None:
    written = 0
    while written < len(content):
        written += os.pwrite(descriptor, memoryview(content)[written:], offset + written)


def sync_folder(folder: Path | str, sync: Callable[[int], None] | None = None) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        (sync or os.fsync)(descriptor)
    finally:
        os.close(descriptor)


def create_file(path: Path | str, content: bytes, sync: Callable[[int], None]) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        write_at(descriptor, content, 0)
        sync(descriptor)
    finally:
        os.close(descriptor)


def write_new(path: Path, content: bytes) -> None:
    """Create a small file durably."""
    create_file(path, content, os.fsync)
    sync_folder(path.parent)


def replace_file(path: Path, content: bytes, drafts: Path) -> None:
    """Replace a small file durably and in one step, by way of the folder `drafts`."""
    draft = drafts / new_key()
    try:
        write_new(draft, content)
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def empty_folder(folder: Path) -> None:
    """Make sure that `folder` exists and holds nothing. It must be one of dynrep's own."""
    folder.mkdir(exist_ok=True)
    for path in folder.iterdir():
        path.unlink()


async def whole_if_small(chunks: AsyncIterable[bytes]) -> bytes | AsyncIterator[bytes]:
    """All the bytes of a small object, or else the same chunks again."""
    rest = aiter(chunks)
    first: list[bytes] = []
    size = 0

    async def again() -> AsyncIterator[bytes]:
        while first:
            yield first.pop(0)
        async for chunk in rest:
            yield chunk

    async for chunk in rest:
        first.append(chunk)
        size += len(chunk)
        if size > SMALL_BYTES:
            return again()
    return b"".join(first)


async def spool(
    folder: Path, chunks: AsyncIterable[bytes], draft: Path | None = None, *, durable: bool
) -> Path:
    """Put `chunks` in a new file in `folder`, as `Store.stage` does. A failure leaves nothing."""
    if draft is None:
        return await _write(folder, chunks, durable)
    async for _ in chunks:
        pass
    return await on_disk(_take_over, draft, folder / new_key(), durable)


def _take_over(draft: Path, path: Path, durable: bool) -> Path:
    if durable:
        with draft.open("rb") as file:
            os.fsync(file.fileno())
    return draft.rename(path)


async def _write(folder: Path, chunks: AsyncIterable[bytes], durable: bool) -> Path:
    path = folder / new_key()
    file = await on_disk(lambda: path.open("xb"))
    pending = bytearray()

    def finish() -> None:
        file.write(pending)
        file.flush()
        if durable:
            os.fsync(file.fileno())
        file.close()

    try:
        async for chunk in chunks:
            pending += chunk
            if len(pending) >= CHUNK_BYTES:
                await on_disk(file.write, pending)
                pending.clear()
        await on_disk(finish)
    except BaseException:
        with contextlib.suppress(OSError):
            file.close()
        with contextlib.suppress(OSError):
            path.unlink()
        raise
    return path
