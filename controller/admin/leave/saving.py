"""Keeps in a folder of the user's what a store cannot hold without dynrep: some objects, and some headers.

A file is named by the SHA-256 of its bytes, so it never replaces other bytes. `index.jsonl` has a line for
each object, and takes its place in one step, once every file that it names is durable.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import AsyncIterable
from pathlib import Path

import msgspec

from controller.agent.stores.base import ChangedError
from controller.agent.stores.disk import on_disk, spool, sync_folder

FORMAT = 1
INDEX = "index.jsonl"
DRAFTS = "unfinished"


class IndexLine(msgspec.Struct):
    format: int
    key: str
    why: str
    file: str | None  # None if the bytes are in the store, and only these headers are not
    headers: dict[str, str]


class Saved:
    """The folder is made only if something is saved."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._drafts = folder / DRAFTS
        self._index = tempfile.TemporaryFile()  # noqa: SIM115

    def close(self) -> None:
        self._index.close()

    def add_headers(self, name: str, headers: dict[str, str]) -> None:
        self._add(IndexLine(FORMAT, name, "the store cannot hold these headers", None, headers))

    async def add_bytes(
        self, name: str, why: str, chunks: AsyncIterable[bytes], checksum: str | None, headers: dict[str, str]
    ) -> None:
        await on_disk(self._make_folders)
        draft = await spool(self._drafts, chunks, durable=True)
        found = await on_disk(_checksum_of_file, draft)
        if checksum not in (None, found):
            raise ChangedError(f"the saved bytes of {name!r} have another checksum")
        await on_disk(draft.rename, self.folder / found)
        self._add(IndexLine(FORMAT, name, why, found, headers))

    async def finish(self) -> bool:
        """Makes everything durable. Returns whether there was anything."""
        if not self._index.tell():
            return False
        await on_disk(self._write_index)
        return True

    def _add(self, line: IndexLine) -> None:
        self._index.write(msgspec.json.encode(line) + b"\n")

    def _make_folders(self) -> None:
        self._drafts.mkdir(parents=True, exist_ok=True)

    def _write_index(self) -> None:
        self._make_folders()
        self._index.seek(0)
        with (self._drafts / INDEX).open("wb") as file:
            shutil.copyfileobj(self._index, file)
            file.flush()
            os.fsync(file.fileno())
        (self._drafts / INDEX).rename(self.folder / INDEX)
        shutil.rmtree(self._drafts)
        for folder in (self.folder, *self.folder.parents[:2]):
            sync_folder(folder)


def _checksum_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
