"""Finds names in a folder one step at a time, so that no symbolic link leads out of it."""

import contextlib
import errno
import os
import stat
from collections.abc import Callable, Iterator
from io import FileIO
from pathlib import Path

from msgspec.structs import replace

from controller.agent.stores import names
from controller.agent.stores.base import BadNameError, Entry, UnreadableError
from controller.agent.stores.marker import MARKER

_FOLDER = os.O_RDONLY | os.O_DIRECTORY


class InTheWayError(BadNameError):
    """Another object keeps this name from its own place."""


_ABSENT = (FileNotFoundError, NotADirectoryError, InTheWayError)


def place_of(name: str, entry: Entry) -> str:
    """The path of the bytes, from the store's root."""
    return names.escaped(name) if entry.escaped or not names.is_path(name) else name


def entry_of(status: os.stat_result) -> Entry:
    """A rename keeps the stamp. The fingerprint adds the ctime, which a writer cannot set back."""
    stamp = f"{status.st_ino}-{status.st_size}-{status.st_mtime_ns}"
    return Entry(status.st_size, stamp, f"{stamp}-{status.st_ctime_ns}", status.st_ctime)


class Tree:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._root_text = str(root)
        self._escaped_folder = str(root / names.ESCAPED)
        self.folds_case = False  # whether the file system takes `A` and `a` for one name

    def find(self, name: str) -> Entry | None:
        """What `name` holds, in its own place or else in its escaped one."""
        if names.is_path(name) and (entry := self.at(name)):
            return entry
        if self.has_escaped() and (entry := self.at(names.escaped(name))):
            return replace(entry, escaped=True)
        return None

    def has_escaped(self) -> bool:
        """Most stores have never escaped a name, and one call shows that."""
        try:
            os.lstat(self._escaped_folder)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def at(self, place: str) -> Entry | None:
        with contextlib.suppress(*_ABSENT), self.parent(place) as (folder, _):
            return self.file(folder, place)
        return None

    def open(self, place: str) -> FileIO | None:
        with contextlib.suppress(*_ABSENT), self.parent(place) as (folder, leaf):
            if self.file(folder, place):
                return FileIO(os.open(leaf, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder))
        return None

    def status(self, folder: int, segment: str, name: str) -> os.stat_result | None:
        """The file or folder `segment` of `folder`, on the way to `name`."""
        try:
            status = os.stat(segment, dir_fd=folder, follow_symlinks=False)
        except FileNotFoundError:
            return None
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            raise BadNameError(name, f"{segment!r} is a symbolic link or a special file")
        if self.folds_case and segment not in os.listdir(folder):
            raise InTheWayError(name, f"this file system takes {segment!r} for another name that it holds")
        return status

    def file(self, folder: int, name: str) -> Entry | None:
        """The entry of `name`, whose open parent is `folder`, if it is a file."""
        status = self.status(folder, name.rpartition("/")[2], name)
        return entry_of(status) if status and stat.S_ISREG(status.st_mode) else None

    @contextlib.contextmanager
    def parent(
        self, name: str, *, create: bool = False, sync: Callable[[int], None] | None = None
    ) -> Iterator[tuple[int, str]]:
        """The open folder that holds `name`, and the last part of `name`.

        A missing folder on the way raises `FileNotFoundError`, unless `create` is set. Each folder on the
        way is passed to `sync`.
        """
        *segments, leaf = name.split("/")
        folder = os.open(self._root_text, _FOLDER)
        try:
            for segment in segments:
                status = self.status(folder, segment, name)
                if status is None and create:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(segment, dir_fd=folder)
                elif status is None or not stat.S_ISDIR(status.st_mode):
                    if create:
                        raise InTheWayError(name, f"{segment!r} is an object, so it cannot be a folder too")
                    raise FileNotFoundError(errno.ENOENT, "the object is gone")
                if sync:
                    sync(folder)
                elif create and status is None:
                    os.fsync(folder)
                above = folder
                folder = os.open(segment, _FOLDER | os.O_NOFOLLOW, dir_fd=above)
                os.close(above)
                if os.access(MARKER, os.F_OK, dir_fd=folder):
                    raise BadNameError(name, f"{segment!r} is another site's store")
            yield folder, leaf
        finally:
            os.close(folder)

    def prune(self, name: str) -> None:
        """Remove the empty folders above `name`, so that `p` can follow `p/q`."""
        with contextlib.suppress(OSError, BadNameError):
            while name := name.rpartition("/")[0]:
                with self.parent(name) as (folder, leaf):
                    os.rmdir(leaf, dir_fd=folder)

    def objects(self, prefix: str) -> Iterator[tuple[str, Entry | BadNameError]]:
        """Every object whose name starts with `prefix`, in either place."""
        for name, found in self.walk(prefix):
            yield name, _checked(name, found)
        with contextlib.suppress(FileNotFoundError), os.scandir(self._root / names.ESCAPED) as items:
            for item in items:
                if not item.name.endswith(names.NAME_SUFFIX):
                    yield from self._escaped_object(f"{names.ESCAPED}/{item.name}", prefix)

    def _escaped_object(self, place: str, prefix: str) -> Iterator[tuple[str, Entry | BadNameError]]:
        note = None
        with contextlib.suppress(OSError):
            note = (self._root / f"{place}{names.NAME_SUFFIX}").read_bytes()
        name = names.unescaped(place, note)
        try:
            if name is None and self.at(place):
                yield place, UnreadableError(place, "the note with its name is lost or damaged")
            elif name and name.startswith(prefix) and (entry := self.find(name)) and entry.escaped:
                yield name, entry
        except BadNameError as error:
            yield name or place, error

    def walk(self, prefix: str) -> Iterator[tuple[str, Entry | BadNameError]]:
        """Every file whose name starts with `prefix`. Only a failure at the root itself ends the walk."""
        folders = [""]
        while folders:
            folder = folders.pop()
            try:
                yield from self._scan(folder, prefix, folders)
            except FileNotFoundError:
                continue
            except OSError as error:  # such as lost+found, which only root may read
                if not folder:
                    raise
                name = folder.removesuffix("/")
                yield name, UnreadableError(name, f"the folder cannot be read ({error.strerror})")

    def _scan(
        self, folder: str, prefix: str, to_visit: list[str]
    ) -> Iterator[tuple[str, Entry | BadNameError]]:
        """The files in one folder. The folders in it are added to `to_visit`."""
        with os.scandir(self._root / folder) as items:
            for item in items:
                name = folder + item.name
                if name == names.OWN or not (name.startswith(prefix) or prefix.startswith(f"{name}/")):
                    continue
                if not item.is_dir(follow_symlinks=False):
                    if name.startswith(prefix) and (found := _describe(name, item)):
                        yield name, found
                elif os.path.lexists(f"{item.path}/{MARKER}"):
                    yield f"{name}/{MARKER}", BadNameError(name, "it is another site's store")
                else:
                    to_visit.append(f"{name}/")


def _checked(name: str, found: Entry | BadNameError) -> Entry | BadNameError:
    if isinstance(found, BadNameError):
        return found
    try:
        names.check_name(name)
    except BadNameError as error:
        return error
    return found if names.is_path(name) else names.unreachable(name)


def _describe(name: str, item: os.DirEntry[str]) -> Entry | BadNameError | None:
    try:
        if not item.is_file(follow_symlinks=False):
            return BadNameError(name, "it is a symbolic link or a special file")
        return entry_of(item.stat(follow_symlinks=False))
    except FileNotFoundError:
        return None
    except OSError as error:
        return UnreadableError(name, str(error.strerror))
