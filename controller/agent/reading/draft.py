"""A file that fills in any order while readers follow it."""

import asyncio
import contextlib
import os
import shutil
import threading
from pathlib import Path

from controller.agent.stores.base import StoreError, StoreFullError
from controller.agent.stores.disk import on_disk, start_writing_out, write_at

SPARE_BYTES = 256 * 2**20


class Draft:
    """It is made by the first write, and is open only while it is in use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.content: bytes | None = None  # all of a small object, which then needs no file
        self._descriptor: int | None = None
        self._is_made = False
        self._opening = threading.Lock()

    async def make(self) -> None:
        """An empty object has no first write."""
        await on_disk(self._opened)

    async def check_room(self, size_bytes: int) -> None:
        """Bytes that nobody has ordered must leave room for writes and for the agent's records."""
        if (await on_disk(shutil.disk_usage, self.path.parent)).free < size_bytes + SPARE_BYTES:
            raise StoreFullError("the disk has no room to spare")

    async def write(self, offset: int, chunk: bytes, *, to_disk: bool = False) -> None:
        """`to_disk` is for bytes that will be synced, and that nobody is about to read."""

        def work() -> None:
            write_at(self._opened(), chunk, offset)
            if to_disk:
                start_writing_out(self._opened())

        await on_disk(work)

    async def read(self, offset: int, length: int) -> bytes:
        if self.content is not None:
            return self.content[offset : offset + length]
        chunk = await on_disk(lambda: os.pread(self._opened(), length, offset))
        if len(chunk) != length:
            raise StoreError(f"{self.path} is shorter than what was written to it")
        return chunk

    def release(self, *, delete: bool) -> None:
        """No read or write may be in progress. Freeing a large file is slow, so a thread does it."""
        descriptor = self._descriptor
        self._descriptor = None

        def work() -> None:
            if delete:
                with contextlib.suppress(OSError):  # a transfer has taken it, or the next start clears it
                    self.path.unlink()
            if descriptor is not None:
                os.close(descriptor)

        if self._is_made:
            asyncio.get_running_loop().run_in_executor(None, work)

    def _opened(self) -> int:
        with self._opening:
            if self._descriptor is None:
                # Never made twice: a second file would have holes where the first had bytes.
                flags = os.O_RDWR if self._is_made else os.O_RDWR | os.O_CREAT | os.O_EXCL
                self._descriptor = os.open(self.path, flags, 0o666)
                self._is_made = True
            return self._descriptor
