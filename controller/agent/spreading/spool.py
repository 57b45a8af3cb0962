"""The writes that this site is spreading, in a folder beside its records.

Each has a file of bytes named by its tag and, once it is begun, a note `TAG.json`. The note is written last
and removed first. So bytes with no note were never offered to any site, or are no longer needed, and those
are all that a start deletes.
"""

import contextlib
import logging
from collections.abc import AsyncGenerator, AsyncIterable
from pathlib import Path

import msgspec
from msgspec import Struct

from controller.agent.spreading.ports import StampedWrite
from controller.agent.stores.base import CHUNK_BYTES
from controller.agent.stores.disk import on_disk, replace_file, spool, sync_folder

log = logging.getLogger(__name__)

FOLDER = "dynrep-writes"
FORMAT = 1


class _Note(Struct):
    format: int
    write: StampedWrite


class FolderSpool:
    """Implements `WriteSpool`. The folder is made by the first write."""

    def __init__(self, state_folder: Path) -> None:
        self._folder = state_folder / FOLDER
        self._is_made = False

    async def add(self, tag: str, chunks: AsyncIterable[bytes]) -> None:
        if not self._is_made:
            await on_disk(self._make)
        spooled = await spool(self._folder, chunks, durable=True)
        await on_disk(spooled.rename, self._folder / tag)

    async def begin(self, write: StampedWrite) -> None:
        note = msgspec.json.encode(_Note(FORMAT, write))
        await on_disk(replace_file, self._note_path(write.tag), note, self._folder)

    async def read(self, tag: str) -> AsyncGenerator[bytes, None]:
        with await on_disk(lambda: (self._folder / tag).open("rb")) as file:
            while chunk := await on_disk(file.read, CHUNK_BYTES):
                yield chunk

    async def remove(self, tag: str) -> None:
        def work() -> None:
            with contextlib.suppress(FileNotFoundError):
                self._note_path(tag).unlink()
                sync_folder(self._folder)
            (self._folder / tag).unlink(missing_ok=True)

        await on_disk(work)

    async def load(self) -> list[StampedWrite]:
        return await on_disk(self._load)

    def _load(self) -> list[StampedWrite]:
        paths = sorted(self._folder.iterdir()) if self._folder.exists() else []
        for path in paths:
            if not self._note_path(path.stem).exists():
                path.unlink()
        writes = [_read_note(path) for path in paths if path.suffix == ".json"]
        return [write for write in writes if write is not None]

    def _make(self) -> None:
        self._folder.mkdir(exist_ok=True)
        sync_folder(self._folder.parent)
        self._is_made = True

    def _note_path(self, tag: str) -> Path:
        return self._folder / f"{tag}.json"


def _read_note(path: Path) -> StampedWrite | None:
    """A write that this release cannot read is left as it is."""
    try:
        note = msgspec.json.decode(path.read_bytes(), type=_Note)
        if note.format != FORMAT or note.write.tag != path.stem:
            raise ValueError(f"it has the format {note.format} and the tag {note.write.tag}")
    except (ValueError, msgspec.DecodeError) as error:
        log.warning("cannot read an unfinished write", extra={"file": str(path), "cause": str(error)})
        return None
    return note.write
