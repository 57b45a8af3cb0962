"""A store in a folder. Each object is a plain file under its own name."""

import contextlib
import itertools
import logging
import os
import secrets
import shutil
import threading
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from io import FileIO
from pathlib import Path

from controller.agent.stores import names
from controller.agent.stores.base import (
    CHUNK_BYTES,
    BadNameError,
    ChangedError,
    Entry,
    OldVersions,
    Staged,
    StoreError,
    Usage,
)
from controller.agent.stores.disk import empty_folder, on_disk, spool, sync_folder, write_new
from controller.agent.stores.marker import MARKER, MARKER_NOTE, check_marker
from controller.agent.stores.tree import Tree, entry_of
from controller.errors import UsageError

log = logging.getLogger(__name__)
MAX_SEGMENT_BYTES = 255


class FolderStore:
    """Bytes that leave are first moved to a folder of their own, as `bytes` beside a file `name`."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise UsageError(f"the store {root} is not a folder; create or mount it first")
        self.id, self.location = "", str(root)
        self.usage = Usage()
        self.own = root / names.OWN
        self._root, self._tree = root, Tree(root)
        self._root_status = root.stat()
        self._folders = threading.Lock()  # pruning must not take a folder that is about to be filled

    def check_name(self, name: str) -> None:
        names.check_name(name, max_segment_bytes=MAX_SEGMENT_BYTES)

    async def check_identity(self) -> None:
        await check_marker(self)
        if not os.path.samestat(self._root_status, await on_disk(self._root.stat)):
            raise StoreError(f"{self.location} was swapped for a copy of itself; restart the agent")

    async def stat(self, name: str) -> Entry | None:
        def work() -> Entry | None:
            with contextlib.suppress(FileNotFoundError), self._tree.parent(name) as (folder, _):
                return self._tree.file(folder, name)
            return None

        self.check_name(name)
        self.usage.gets += 1
        return await on_disk(work)

    def read(self, name: str, entry: Entry, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        return self._read(lambda: self._open(name), entry, start, stop)

    async def _read(
        self, open_file: Callable[[], FileIO], entry: Entry, start: int, stop: int
    ) -> AsyncGenerator[bytes, None]:
        def piece(file: FileIO, offset: int) -> bytes:
            chunk = os.pread(file.fileno(), min(CHUNK_BYTES, stop - offset), offset)
            if not chunk or entry_of(os.fstat(file.fileno())).stamp != entry.stamp:
                raise ChangedError("the bytes changed while they were read")
            return chunk

        self.usage.gets += 1
        with await on_disk(open_file) as file:
            while start < stop:
                chunk = await on_disk(piece, file, start)
                start += len(chunk)
                self.usage.bytes_read += len(chunk)
                yield chunk

    async def sync(self, name: str) -> None:
        def work() -> None:
            with self._open(name) as file, self._tree.parent(name, sync=True) as (folder, _):
                os.fsync(file.fileno())
                os.fsync(folder)

        await on_disk(work)

    async def stage(self, chunks: AsyncIterable[bytes], content_type: str | None) -> Staged:
        path = await spool(self.own / "tmp", chunks, durable=True)
        return Staged(path.name, entry_of(await on_disk(path.stat)).stamp, content_type)

    async def install(self, name: str, staged: Staged, *, replace: bool) -> None:
        self.usage.puts += 1
        await on_disk(self._move_in, self.own / "tmp" / staged.key, name, replace)

    async def discard(self, staged: Staged) -> None:
        with contextlib.suppress(StoreError):
            await on_disk((self.own / "tmp" / staged.key).unlink)

    async def remove(self, name: str, entry: Entry) -> None:
        self.usage.deletes += 1
        await on_disk(self._move_out, name, entry, secrets.token_hex(16), False)

    async def set_aside(self, name: str, entry: Entry, key: str) -> None:
        self.usage.puts += 1
        earlier = await self.aside_entry(key)
        if earlier is not None and earlier.stamp == entry.stamp and await self.stat(name) != entry:
            await on_disk(sync_folder, self.own / "aside")  # the earlier try may have failed just here
            return
        await on_disk(self._move_out, name, entry, key, True)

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
        def work() -> None:
            holder = self.own / "aside" / key
            (holder / "bytes").unlink(missing_ok=True)
            _release(holder)
            with contextlib.suppress(FileNotFoundError):
                sync_folder(holder.parent)

        self.usage.deletes += 1
        await on_disk(work)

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
        def work() -> None:
            draft = self.own / "tmp" / secrets.token_hex(16)
            try:
                write_new(draft, content)
                draft.rename(self.own / name)
            finally:
                draft.unlink(missing_ok=True)
            sync_folder(self.own)

        self.usage.puts += 1
        await on_disk(work)

    async def old_versions(self) -> OldVersions:
        return OldVersions("none", "a folder keeps no old versions")

    async def has_aside(self, key: str) -> bool:
        return await on_disk((self.own / "aside" / key / "bytes").exists)

    async def restore(self, name: str, key: str) -> None:
        def work() -> None:
            holder = self.own / "aside" / key
            if not (holder / "bytes").exists():
                raise ChangedError("the bytes that were set aside are gone")
            self._move_back(holder / "bytes", name)
            _release(holder)

        await on_disk(work)

    async def list(self, prefix: str = "") -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        self.usage.lists += 1
        walk = self._tree.walk(prefix)
        while batch := await on_disk(lambda: tuple(itertools.islice(walk, 500))):
            for name, found in batch:
                try:
                    if isinstance(found, Entry):
                        self.check_name(name)
                except BadNameError as error:
                    found = error
                yield name, found

    def _open(self, name: str) -> FileIO:
        self.check_name(name)
        with contextlib.suppress(FileNotFoundError), self._tree.parent(name) as (folder, leaf):
            if self._tree.file(folder, name):
                return FileIO(os.open(leaf, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder))
        raise ChangedError("the bytes are gone")

    def _move_in(self, source: Path, name: str, replace: bool) -> None:
        self.check_name(name)
        with contextlib.ExitStack() as stack:
            with self._folders:
                folder, leaf = stack.enter_context(self._tree.parent(name, create=True))
                if self._tree.status(folder, leaf, name) and not self._tree.file(folder, name):
                    try:
                        os.rmdir(leaf, dir_fd=folder)
                    except OSError:
                        raise BadNameError(name, "it is a folder of other objects") from None
                if replace:
                    os.rename(source, leaf, dst_dir_fd=folder)
                else:
                    try:  # unlike a rename, a link never clobbers
                        os.link(source, leaf, dst_dir_fd=folder, follow_symlinks=False)
                    except FileExistsError:
                        there = os.stat(leaf, dir_fd=folder, follow_symlinks=False)
                        if not os.path.samestat(there, source.lstat()):  # or an earlier try linked it
                            raise ChangedError("other bytes took the name") from None
            os.fsync(folder)
        source.unlink(missing_ok=True)

    def _move_back(self, source: Path, name: str) -> None:
        try:
            self._move_in(source, name, replace=False)
        except PermissionError:  # Linux lets us rename another user's file, but not link it
            draft = self.own / "tmp" / secrets.token_hex(16)
            try:
                shutil.copy2(source, draft)
                with draft.open("rb") as file:
                    os.fsync(file.fileno())
                self._move_in(draft, name, replace=False)
            finally:
                draft.unlink(missing_ok=True)
            source.unlink()

    def _move_out(self, name: str, entry: Entry, key: str, keep: bool) -> None:
        """An unlink would hit whatever has the name by then. A rename can be checked, and undone."""
        self.check_name(name)
        holder = self.own / "leaving" / key
        if holder.exists():  # an earlier try with this key failed
            self._put_back(holder)
        holder.mkdir()
        try:
            write_new(holder / "name", name.encode())
            sync_folder(holder.parent)
            with self._tree.parent(name) as (folder, leaf):
                if self._tree.file(folder, name) != entry:
                    raise ChangedError("the bytes changed just before they were to go")
                os.rename(leaf, holder / "bytes", src_dir_fd=folder)
                sync_folder(holder)
                os.fsync(folder)
            if entry_of((holder / "bytes").lstat()).stamp != entry.stamp:
                raise ChangedError("the bytes changed just before they were to go")
            if keep:
                self._shelve(holder, name)
            else:
                (holder / "bytes").unlink()
                sync_folder(holder)  # or a power cut could bring the copy back
        except FileNotFoundError:
            raise ChangedError("the bytes are gone") from None
        finally:
            self._put_back(holder)
        with self._folders:
            self._tree.prune(name)

    def _put_back(self, holder: Path) -> None:
        """Whatever is still in `holder` was not cleared to go."""
        if os.path.lexists(holder / "bytes"):
            name = (holder / "name").read_bytes().decode()
            try:
                self._move_back(holder / "bytes", name)
            except (ChangedError, BadNameError):
                self._shelve(holder, name)
        _release(holder)

    def _shelve(self, holder: Path, name: str) -> None:
        (self.own / "aside").mkdir(exist_ok=True)  # people clear it out
        sync_folder(self.own)
        place = self.own / "aside" / holder.name
        if os.path.lexists(place / "bytes"):  # an earlier try caught other bytes, and they must live too
            place.rename(place.with_name(secrets.token_hex(16)))
        _release(place)
        holder.rename(place)
        sync_folder(place.parent)
        sync_folder(holder.parent)
        log.warning("set bytes aside", extra={"object": name, "place": str(place / "bytes")})

    async def recover(self) -> None:
        def work() -> None:
            self._tree.folds_case = (self._root / MARKER.upper()).exists()
            empty_folder(self.own / "tmp")
            (self.own / "leaving").mkdir(exist_ok=True)
            sync_folder(self.own)
            for holder in sorted((self.own / "leaving").iterdir()):
                self._put_back(holder)

        await on_disk(work)

    async def read_marker(self) -> bytes | None:
        return await self.read_note(MARKER_NOTE)

    async def create_marker(self, content: bytes) -> None:
        def work() -> None:
            (self.own / "tmp").mkdir(parents=True, exist_ok=True)
            draft = self.own / "tmp" / secrets.token_hex(16)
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
        markers = [folder / MARKER for folder in self._root.resolve().parents]
        return await on_disk(next, filter(os.path.lexists, map(str, markers)), None)

    async def marker_below(self) -> str | None:
        found = (name for name, _ in self._tree.walk("") if name.endswith(f"/{MARKER}"))
        name = await on_disk(next, found, None)
        return f"{self.location}/{name}" if name else None


def _release(holder: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        (holder / "name").unlink(missing_ok=True)
        holder.rmdir()
