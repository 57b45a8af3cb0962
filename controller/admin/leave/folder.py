"""A folder as a `PlainStore`. An escaped file gets its own name by a hard link, which replaces nothing."""

import contextlib
import os
from collections.abc import AsyncIterator
from pathlib import Path

from controller.admin.leave.plain import (
    CannotHoldError,
    OpenUpload,
    StoredObject,
    check_stays_inside,
    folders_above,
)
from controller.agent.stores import names
from controller.agent.stores.disk import on_disk, sync_folder


class PlainFolder:
    keeps_headers = False

    def __init__(self, root: Path) -> None:
        self._root = root
        self._own = root / names.OWN

    async def check_key(self, stored: StoredObject) -> None:
        await on_disk(self._check_key, stored.name)

    async def make_plain(self, stored: StoredObject) -> dict[str, str]:
        if stored.entry.escaped:
            await on_disk(self._link, stored.name)
        return stored.headers

    async def open_uploads(self) -> list[OpenUpload]:
        return []

    async def abort(self, upload: OpenUpload) -> None:
        """A folder has no uploads."""

    async def own_files(self) -> AsyncIterator[str]:
        for path in await on_disk(self._list_own):
            yield path

    async def remove_own_file(self, path: str) -> None:
        await on_disk(lambda: (self._own / path).unlink(missing_ok=True))

    async def remove_own_folders(self) -> None:
        await on_disk(self._remove_own_folders)

    def _remove_own_folders(self) -> None:
        for folder, _, _ in os.walk(self._own, topdown=False):
            with contextlib.suppress(OSError):
                Path(folder).rmdir()

    def _list_own(self) -> list[str]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        found = os.walk(self._own, onerror=fail)
        return [
            str(Path(folder, file).relative_to(self._own)) for folder, _, files in found for file in files
        ]

    def _check_key(self, name: str) -> None:
        check_stays_inside(name)
        if names.has_empty_part(name):
            raise CannotHoldError("a path cannot have an empty part")
        if names.has_long_part(name):
            raise CannotHoldError(f"a part is longer than {names.MAX_PART_BYTES} bytes")
        for place in [*folders_above(name), name]:
            path = self._root / place
            if not os.path.lexists(path):
                return
            if path.name not in (item.name for item in path.parent.iterdir()):
                raise CannotHoldError(f"the file system takes {place!r} for another name that it holds")
            if path.is_symlink() or (place != name and not path.is_dir()):
                raise CannotHoldError(f"{place!r} is in the way")
        if path.is_dir() and any(path.iterdir()):
            raise CannotHoldError("it is a folder of other objects")
        if not path.is_dir() and not path.samefile(self._root / names.escaped(name)):
            raise CannotHoldError("another file has the name")

    def _link(self, name: str) -> None:
        self._check_key(name)  # an object that was linked since may be in the way
        path = self._root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            path.rmdir()
        if not path.exists():
            path.hardlink_to(self._root / names.escaped(name))
        for folder in ["", *folders_above(name)]:
            sync_folder(self._root / folder)
