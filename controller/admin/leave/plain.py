"""A store as it will be without dynrep: keys that are used as they are, and no names that are escaped."""

import hashlib
import re
from collections.abc import AsyncIterable, AsyncIterator
from typing import NamedTuple, Protocol

from msgspec import Struct

from controller.agent.stores.base import Entry
from controller.agent.stores.marker import MARKER
from controller.agent.stores.names import OWN


class StoredObject(Struct, frozen=True):
    """An object whose bytes have just been hashed."""

    name: str
    entry: Entry
    checksum: str
    headers: dict[str, str]


class OpenUpload(NamedTuple):
    """An upload in parts that a bucket has begun, and not finished."""

    key: str
    id: str


class CannotHoldError(Exception):
    """The store cannot have this object under its own key. The message says why."""


class PlainStore(Protocol):
    """Keys are relative to the store. Any method may raise `StoreError`."""

    keeps_headers: bool

    async def check_key(self, stored: StoredObject) -> None:
        """Raises `CannotHoldError` for an escaped object that cannot have its key. It changes no object."""

    async def make_plain(self, stored: StoredObject) -> dict[str, str]:
        """Give the object its own key and headers, and check it. Returns the headers that did not fit.

        Escaped bytes stay where they are too. Raises `CannotHoldError`.
        """

    async def open_uploads(self) -> list[OpenUpload]: ...

    async def abort(self, upload: OpenUpload) -> None: ...

    def own_files(self) -> AsyncIterator[str]:
        """Everything under `.dynrep/`, without that prefix."""

    async def remove_own_file(self, path: str) -> None:
        """Takes a path from `own_files`."""

    async def remove_own_folders(self) -> None:
        """Remove `.dynrep/` and the folders in it, as far as they are empty."""


def check_stays_inside(name: str) -> None:
    """Raises `CannotHoldError` for a name that could lead out of the store, or among dynrep's own files."""
    if any(part in (".", "..") for part in name.split("/")):
        raise CannotHoldError("it has a part . or ..")
    if name.split("/")[0].casefold() == OWN or re.search(f"/{re.escape(MARKER)}(/|$)", name):
        raise CannotHoldError("it would be taken for one of dynrep's own files")


def folders_above(name: str) -> list[str]:
    return [name[: slash.start()] for slash in re.finditer("/", name)]


async def checksum_of(chunks: AsyncIterable[bytes]) -> str:
    digest = hashlib.sha256()
    async for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()
