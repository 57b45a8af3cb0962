"""A store in a folder. Each object is a plain file under its own name, if a file can have it.

`Tree` finds names without leaving the folder, and `Mover` makes every change to an object. This module checks
names, counts the work, and keeps it off the event loop. Short jobs share a thread and their syncs, as
`rounds` describes.
"""

# Or each call would work out the annotations of its inner functions again.
from __future__ import annotations

import asyncio
import contextlib
import itertools
import os
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Mapping
from functools import partial
from io import FileIO
from pathlib import Path

from controller.agent.stores import names
from controller.agent.stores.base import (
    CHUNK_BYTES,
    SMALL_BYTES,
    BadNameError,
    ChangedError,
    Entry,
    OldVersions,
    Peek,
    Staged,
    StageStream,
    StoreError,
    StoreUsage,
)
from controller.agent.stores.batching import shared
from controller.agent.stores.disk import (
    create_file,
    empty_folder,
    new_key,
    on_disk,
    replace_file,
    spool,
    sync_folder,
    whole_if_small,
    write_new,
)
from controller.agent.stores.marker import MARKER, MARKER_NOTE, check_marker
from controller.agent.stores.moves import Mover
from controller.agent.stores.recent import RecentFiles
from controller.agent.stores.rounds import DiskRounds, Steps, SyncLater, alone
from controller.agent.stores.tree import Tree, entry_of, place_of
from controller.errors import UsageError

LIST_BATCH = 500
MAX_SHARED_DEPTH = 4  # each folder above a name stays open until its round ends
MAX_LONE_REMOVALS = 4  # each holds a thread through several syncs, and readers need threads too


class FolderStore:
    is_trusted = False
    keeps_drafts = True

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise UsageError(f"the store {root} is not a folder; create or mount it first")
        self.id = ""
        self.location = str(root)
        self.usage = StoreUsage()
        self.own = root / names.OWN
        self._root = root
        self._root_status = root.stat()
        self._tree = Tree(root)
        self._recent = RecentFiles(root)
        self._mover = Mover(self._tree, self.own)
        self._rounds = DiskRounds()
        self._shared_check = shared(self._check_identity)
        self._removal_turns = asyncio.Semaphore(MAX_LONE_REMOVALS)
        self._drafts = self.own / "tmp"
        self._tmp = str(self._drafts)
        self._installed: set[str] = set()  # staged keys whose file has left `tmp`

    def check_name(self, name: str) -> None:
        names.check_name(name)

    async def check_identity(self, *, lately: bool = False) -> None:
        await self._shared_check()

    async def _check_identity(self) -> None:
        await check_marker(self)
        if not os.path.samestat(self._root_status, await on_disk(self._root.stat)):
            raise StoreError(f"{self.location} was swapped for a copy of itself; restart the agent")

    async def stat(self, name: str) -> Entry | None:
        self.check_name(name)
        self.usage.gets += 1
        return await self._rounds.look(lambda: self._tree.find(name))

    async def peek(self, name: str) -> Peek | None:
        def work() -> Peek | None:
            if names.is_path(name) and (file := self._tree.open(name)):
                with file:
                    return _peek_into(file)
            entry = self._tree.find(name)
            return None if entry is None else Peek(entry)

        self.check_name(name)
        self.usage.gets += 1
        found = self._recent.peek(name)
        if found is None:
            found = await on_disk(work)
            if found and found.content is not None:
                self._recent.note(name, found.entry)
        if found and found.content is not None:
            self.usage.bytes_read += len(found.content)
        return found

    async def inspect(self, name: str, entry: Entry) -> Entry:
        return entry

    def reads_unseen(self, name: str) -> bool:
        return False

    def installs_unseen(self, size_bytes: int) -> bool:
        return False

    async def attest(self, name: str, recorded: Entry) -> Entry | None:
        return None

    def read(
        self, name: str, entry: Entry, start: int, stop: int, *, promptly: bool = False
    ) -> AsyncGenerator[bytes, None]:
        return self._read(lambda: self._open(name, entry), entry, start, stop)

    async def _read(
        self, open_file: Callable[[], FileIO], entry: Entry, start: int, stop: int
    ) -> AsyncGenerator[bytes, None]:
        def piece(file: FileIO, offset: int) -> bytes:
            chunk = os.pread(file.fileno(), min(CHUNK_BYTES, stop - offset), offset)
            if not chunk or entry_of(os.fstat(file.fileno())).stamp != entry.stamp:
                raise ChangedError("the bytes changed while they were read")
            return chunk

        def only_piece() -> bytes:
            with open_file() as file:
                return piece(file, start)

        self.usage.gets += 1
        if 0 < stop - start <= SMALL_BYTES:
            chunk = await self._rounds.look(only_piece)
            start += len(chunk)
            self.usage.bytes_read += len(chunk)
            yield chunk
            if start == stop:
                return
        with await on_disk(open_file) as file:
            while start < stop:
                chunk = await on_disk(piece, file, start)
                start += len(chunk)
                self.usage.bytes_read += len(chunk)
                yield chunk

    async def sync(self, name: str) -> None:
        def work(sync: SyncLater) -> Steps[None]:
            if (entry := self._tree.find(name)) is None:
                raise ChangedError("the bytes are gone")
            place = place_of(name, entry)
            with self._open(name, entry) as file, self._tree.parent(place, sync=sync) as (folder, _):
                sync(file.fileno())
                sync(folder)
            yield
            self._mover.clear_overwritten(name)

        self.check_name(name)
        found = await self._rounds.look(lambda: self._tree.find(name))
        if found and found.size <= SMALL_BYTES and name.count("/") <= MAX_SHARED_DEPTH:
            await self._rounds.change(work)
        else:
            await alone(work)

    def new_draft(self) -> Path:
        return self._drafts / new_key()

    async def stage(
        self,
        chunks: AsyncIterable[bytes],
        content_type: str | None,
        headers: Mapping[str, str] | None = None,
        draft: Path | None = None,
    ) -> Staged:
        """A file has no headers. The agent's records keep them."""
        content = chunks if draft else await whole_if_small(chunks)
        if isinstance(content, bytes):
            key = new_key()
            stamp = await self._stage_small(key, content)
        else:
            path = await spool(self.own / "tmp", content, draft, durable=True)
            key = path.name
            stamp = entry_of(await on_disk(path.stat)).stamp
        return Staged(key, stamp, content_type, dict(headers or {}))

    def streamer(self, size_bytes: int) -> StageStream | None:
        return None

    async def _stage_small(self, key: str, content: bytes) -> str:
        path = f"{self._tmp}/{key}"

        def work(sync: SyncLater) -> Steps[str]:
            create_file(path, content, sync)
            yield
            # A network file system sets the file's time when the bytes reach its server.
            return entry_of(os.lstat(path)).stamp

        try:
            return await self._rounds.change(work)
        except BaseException:
            await self._unlink_staged(key)
            raise

    async def install(self, name: str, staged: Staged, *, replace: bool) -> Entry | None:
        def work(sync: SyncLater) -> Steps[Entry | None]:
            self._mover.move_in(f"{self._tmp}/{staged.key}", name, replace, sync)
            yield
            with contextlib.suppress(OSError, BadNameError):  # the caller then looks for itself
                return self._tree.find(name)
            return None

        self.check_name(name)
        self.usage.puts += 1
        entry = await self._rounds.change(work)
        self._installed.add(staged.key)
        return entry

    async def discard(self, staged: Staged) -> None:
        if staged.key in self._installed:
            self._installed.remove(staged.key)
        else:
            await self._unlink_staged(staged.key)

    async def _unlink_staged(self, key: str) -> None:
        with contextlib.suppress(StoreError):
            await on_disk(os.unlink, f"{self._tmp}/{key}")

    async def remove(self, name: str, entry: Entry) -> None:
        self.check_name(name)
        self.usage.deletes += 1
        work = partial(self._mover.move_out, name, entry, new_key(), keep=False)
        if entry.size <= SMALL_BYTES:
            await self._rounds.remove(work)
            return
        async with self._removal_turns:  # freeing a large file is slow
            await alone(work)

    def checked_removal(self, name: str, recorded: Entry, checksum: str) -> None:
        return None

    async def set_aside(self, name: str, entry: Entry, key: str) -> None:
        self.check_name(name)
        self.usage.puts += 1
        earlier = await self.aside_entry(key)
        if earlier is not None and earlier.stamp == entry.stamp and await self.stat(name) != entry:
            await on_disk(sync_folder, self.own / "aside")  # the earlier try may have failed just here
            return
        async with self._removal_turns:
            await alone(partial(self._mover.move_out, name, entry, key, keep=True))

    async def aside_entry(self, key: str) -> Entry | None:
        def work() -> Entry | None:
            with contextlib.suppress(FileNotFoundError):
                return entry_of((self.own / "aside" / key / "bytes").lstat())
            return None

        self.usage.gets += 1
        return await on_disk(work)

    def read_aside(self, key: str, entry: Entry) -> AsyncGenerator[bytes, None]:
        def open_file() -> FileIO:
            try:
                return FileIO(os.open(self.own / "aside" / key / "bytes", os.O_RDONLY | os.O_NOFOLLOW))
            except FileNotFoundError:
                raise ChangedError("the bytes that were set aside are gone") from None

        return self._read(open_file, entry, 0, entry.size)

    async def clear_aside(self, key: str) -> None:
        self.usage.deletes += 1
        await on_disk(self._mover.clear_aside, key)

    async def list_aside(self) -> AsyncGenerator[tuple[str, str, int], None]:
        def describe(holder: Path) -> tuple[str, str, int] | None:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                name = (holder / "name").read_bytes().decode(errors="replace")
                return holder.name, name, (holder / "bytes").lstat().st_size
            return None

        self.usage.lists += 1
        for holder in await on_disk(lambda: sorted(self.own.glob("aside/*"))):
            if found := await on_disk(describe, holder):
                yield found

    async def read_note(self, name: str) -> bytes | None:
        def work() -> bytes | None:
            with contextlib.suppress(FileNotFoundError):
                return (self.own / name).read_bytes()
            return None

        self.usage.gets += 1
        return await on_disk(work)

    async def write_note(self, name: str, content: bytes) -> None:
        self.usage.puts += 1
        await on_disk(replace_file, self.own / name, content, self.own / "tmp")

    async def old_versions(self) -> OldVersions:
        return OldVersions("none", "a folder keeps no old versions")

    async def restore(self, name: str, key: str) -> None:
        self.check_name(name)
        await on_disk(self._mover.restore, name, key)

    async def list(self, prefix: str = "") -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        self.usage.lists += 1
        walk = self._tree.objects(prefix)
        while batch := await on_disk(lambda: tuple(itertools.islice(walk, LIST_BATCH))):
            for name, found in batch:
                yield name, found

    def _open(self, name: str, entry: Entry) -> FileIO:
        self.check_name(name)
        if (file := self._tree.open(place_of(name, entry))) is None:
            raise ChangedError("the bytes are gone")
        return file

    async def recover(self) -> None:
        def work() -> None:
            self._tree.folds_case = (self._root / MARKER.upper()).exists()
            empty_folder(self.own / "tmp")
            self._mover.recover()

        await on_disk(work)

    async def read_marker(self) -> bytes | None:
        return await self.read_note(MARKER_NOTE)

    async def create_marker(self, content: bytes) -> None:
        def work() -> None:
            (self.own / "tmp").mkdir(parents=True, exist_ok=True)
            draft = self.own / "tmp" / new_key()
            write_new(draft, content)
            with contextlib.suppress(FileExistsError):
                os.link(draft, self._root / MARKER)
            draft.unlink()
            sync_folder(self.own)
            sync_folder(self._root)

        await on_disk(work)

    async def remove_marker(self) -> None:
        await on_disk((self._root / MARKER).unlink)

    async def marker_above(self) -> str | None:
        def work() -> str | None:
            for folder in self._root.resolve().parents:
                if os.path.lexists(folder / MARKER):
                    return str(folder / MARKER)
            return None

        return await on_disk(work)

    async def marker_below(self) -> str | None:
        def work() -> str | None:
            for name, _ in self._tree.walk(""):
                if name.endswith(f"/{MARKER}"):
                    return f"{self.location}/{name}"
            return None

        return await on_disk(work)


def _peek_into(file: FileIO) -> Peek:
    entry = entry_of(os.fstat(file.fileno()))
    if entry.size > CHUNK_BYTES:
        return Peek(entry)
    content = os.pread(file.fileno(), entry.size, 0)
    whole = len(content) == entry.size and entry_of(os.fstat(file.fileno())).stamp == entry.stamp
    return Peek(entry, content if whole else None)
