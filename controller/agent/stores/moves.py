"""Moves files into and out of a folder store, so that no crash and no other writer loses one.

A file comes in by a hard link, which fails if the name is taken, or by a rename if it is meant to replace.
If another object is in the way, as `p` is of `p/q`, the name is escaped (see `names`).

A file cannot simply be unlinked, because that would hit whatever has the name by then. It is first renamed
into a holder, `.dynrep/leaving/KEY/`, as `bytes` beside a file `name`. There nobody else replaces it, so it
can be checked. Only if it is the file that the caller meant is it deleted, or is its holder moved to
`.dynrep/aside/`. Whatever is still in a holder after a failure or a crash was not cleared to go: it is put
back, or set aside if its name has been taken meanwhile.

Everything here blocks. A `yield` waits until all that was passed to `sync` is durable: see `rounds`.
"""

import contextlib
import os
import shutil
import threading
from pathlib import Path

import msgspec

from controller.agent.stores import names
from controller.agent.stores.aside import log_set_aside
from controller.agent.stores.base import BadNameError, ChangedError, Entry
from controller.agent.stores.disk import create_file, new_key, replace_file, sync_folder
from controller.agent.stores.rounds import Steps, SyncLater
from controller.agent.stores.tree import InTheWayError, Tree, entry_of, place_of


class Mover:
    def __init__(self, tree: Tree, own: Path) -> None:
        self._tree = tree
        self._own = own
        self._folders_lock = threading.Lock()  # pruning must not take a folder that is about to be filled

    def move_in(self, source: Path | str, name: str, replace: bool, sync: SyncLater | None = None) -> None:
        """Only staged bytes may be synced later, as `source` then goes before their name is durable."""
        found = self._tree.find(name) if self._tree.has_escaped() else None
        if names.is_path(name) and not (found and found.escaped):
            with contextlib.suppress(InTheWayError):
                return self._move_to(source, name, replace, sync or os.fsync)
        self._note_name(name)
        return self._move_to(source, names.escaped(name), replace, sync or os.fsync)

    def _move_to(self, source: Path | str, place: str, replace: bool, sync: SyncLater) -> None:
        with contextlib.ExitStack() as stack:
            with self._folders_lock:
                folder, leaf = stack.enter_context(self._tree.parent(place, create=True))
                if self._tree.status(folder, leaf, place) and not self._tree.file(folder, place):
                    _remove_empty_folder(folder, leaf, place)
                if replace:
                    os.rename(source, leaf, dst_dir_fd=folder)
                else:
                    _link(source, folder, leaf)
            sync(folder)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(source)  # noqa: PTH108 - a `Path` costs more than the call

    def move_out(self, name: str, entry: Entry, key: str, sync: SyncLater, *, keep: bool) -> Steps[None]:
        """Delete exactly `entry`, or with `keep` set it aside under `key`."""
        holder = self._own / "leaving" / key
        if holder.exists():  # an earlier try with this key failed
            self._put_back(holder)
        holder.mkdir()
        try:
            yield from self._take_into(holder, name, entry, sync)
            if keep:
                self._shelve(holder, name)
            else:
                (holder / "bytes").unlink()
                sync_folder(holder, sync)  # or a power cut could bring the copy back
                yield
        except FileNotFoundError:
            raise ChangedError("the bytes are gone") from None
        finally:
            self._put_back(holder)
        if entry.escaped:
            self._forget_name(name)
        else:
            with self._folders_lock:
                self._tree.prune(name)

    def clear_overwritten(self, name: str) -> None:
        """Delete the escaped bytes of a name whose own place has been written since."""
        place = names.escaped(name)
        if (
            self._tree.has_escaped()
            and self._tree.at(place)
            and (entry := self._tree.find(name))
            and not entry.escaped
        ):
            (self._own.parent / place).unlink()
            sync_folder(self._own / names.ESCAPED_FOLDER)
            self._forget_name(name)

    def _note_name(self, name: str) -> None:
        (self._own / names.ESCAPED_FOLDER).mkdir(exist_ok=True)
        sync_folder(self._own)
        replace_file(self._note(name), name.encode(), self._own / "tmp")

    def _forget_name(self, name: str) -> None:
        with contextlib.suppress(OSError):  # a note with no bytes does no harm
            self._note(name).unlink()

    def _note(self, name: str) -> Path:
        return self._own.parent / f"{names.escaped(name)}{names.NAME_SUFFIX}"

    def restore(self, name: str, key: str) -> None:
        holder = self._own / "aside" / key
        if not (holder / "bytes").exists():
            raise ChangedError("the bytes that were set aside are gone")
        self._move_back(holder / "bytes", name)
        _remove_holder(holder)

    def clear_aside(self, key: str) -> None:
        holder = self._own / "aside" / key
        (holder / "bytes").unlink(missing_ok=True)
        _remove_holder(holder)
        with contextlib.suppress(FileNotFoundError):
            sync_folder(holder.parent)

    def recover(self) -> None:
        """Put back every file that a crash caught on its way out."""
        leaving = self._own / "leaving"
        leaving.mkdir(exist_ok=True)
        sync_folder(self._own)
        for holder in sorted(leaving.iterdir()):
            self._put_back(holder)

    def _take_into(self, holder: Path, name: str, entry: Entry, sync: SyncLater) -> Steps[None]:
        create_file(holder / "name", name.encode(), sync)
        sync_folder(holder, sync)
        sync_folder(holder.parent, sync)
        yield
        if self._tree.find(name) != entry:
            raise ChangedError("the bytes changed just before they were to go")
        self.clear_overwritten(name)
        place = place_of(name, entry)
        with self._tree.parent(place) as (folder, leaf):
            if self._tree.file(folder, place) != msgspec.structs.replace(entry, escaped=False):
                raise ChangedError("the bytes changed just before they were to go")
            os.rename(leaf, holder / "bytes", src_dir_fd=folder)
            sync_folder(holder, sync)
            sync(folder)
        yield
        # The rename has changed the fingerprint, so only the stamp can be compared.
        if entry_of((holder / "bytes").lstat()).stamp != entry.stamp:
            raise ChangedError("the bytes changed just before they were to go")

    def _put_back(self, holder: Path) -> None:
        if os.path.lexists(holder / "bytes"):
            name = (holder / "name").read_bytes().decode()
            try:
                self._move_back(holder / "bytes", name)
            except (ChangedError, BadNameError):
                self._shelve(holder, name)
        _remove_holder(holder)

    def _move_back(self, source: Path, name: str) -> None:
        try:
            self.move_in(source, name, replace=False)
        except PermissionError:  # Linux lets us rename another user's file, but not link it
            draft = self._own / "tmp" / new_key()
            try:
                shutil.copy2(source, draft)
                with draft.open("rb") as file:
                    os.fsync(file.fileno())
                self.move_in(draft, name, replace=False)
            finally:
                draft.unlink(missing_ok=True)
            source.unlink()

    def _shelve(self, holder: Path, name: str) -> None:
        aside = self._own / "aside"
        aside.mkdir(exist_ok=True)  # people clear it out
        sync_folder(self._own)
        place = aside / holder.name
        if os.path.lexists(place / "bytes"):  # an earlier try caught other bytes, and they must live too
            place.rename(aside / new_key())
        _remove_holder(place)
        holder.rename(place)
        sync_folder(aside)
        sync_folder(holder.parent)
        log_set_aside(name, holder.name, str(place / "bytes"))


def _link(source: Path | str, folder: int, leaf: str) -> None:
    try:
        os.link(source, leaf, dst_dir_fd=folder, follow_symlinks=False)
    except FileExistsError:
        there = os.stat(leaf, dir_fd=folder, follow_symlinks=False)
        linked_by_an_earlier_try = os.path.samestat(there, os.lstat(source))
        if not linked_by_an_earlier_try:
            raise ChangedError("other bytes took the name") from None


def _remove_empty_folder(parent: int, leaf: str, name: str) -> None:
    try:
        os.rmdir(leaf, dir_fd=parent)
    except OSError:
        raise InTheWayError(name, "it is a folder of other objects") from None


def _remove_holder(holder: Path) -> None:
    """Remove a holder whose bytes have gone."""
    with contextlib.suppress(FileNotFoundError):
        (holder / "name").unlink(missing_ok=True)
        holder.rmdir()
