"""The identity marker, which keeps two sites from taking the same bytes for two copies."""

import secrets
from typing import Protocol

import msgspec

from controller.agent.stores.base import Store, StoreError
from controller.agent.stores.names import OWN
from controller.errors import UsageError

FORMAT = 1
MARKER_NOTE = "store.json"
MARKER = f"{OWN}/{MARKER_NOTE}"


class Marker(msgspec.Struct):
    format: int
    site: str
    id: str


class MarkedStore(Store, Protocol):
    """A store as the process that opens it sees it."""

    location: str

    async def read_marker(self) -> bytes | None: ...

    async def create_marker(self, content: bytes) -> None:
        """Leaves an existing one alone."""

    async def remove_marker(self) -> None: ...

    async def marker_above(self) -> str | None: ...

    async def marker_below(self) -> str | None: ...

    async def recover(self) -> None:
        """Clear up after a crash. Only the site's one agent may call this."""


async def own_id(store: MarkedStore, site: str) -> str | None:
    """The store's id, if it has one. Raises `UsageError` if it is, or lies in, another site's store."""
    refuse_nested(store, await store.marker_above())
    if (content := await store.read_marker()) is None:
        return None
    try:
        marker = msgspec.json.decode(content, type=Marker)
    except msgspec.DecodeError as error:
        raise UsageError(f"{store.location}/{MARKER} is damaged: {error}") from None
    if marker.format > FORMAT:
        raise UsageError(f"{store.location}/{MARKER} was written by a newer dynrep; upgrade this one")
    if marker.site != site:
        raise UsageError(f"{store.location} is the store of site {marker.site!r}; sites cannot share a store")
    return marker.id


async def claim(store: MarkedStore, site: str) -> str:
    """Mark a new store. Marking comes first, so that of two nested claims at least one sees the other."""
    fresh = secrets.token_hex(16)
    await store.create_marker(msgspec.json.encode(Marker(FORMAT, site, fresh)))
    try:
        found = await own_id(store, site)
        if found is None:
            raise StoreError(f"{store.location} did not keep {MARKER}")
        refuse_nested(store, await store.marker_below())
    except BaseException:
        if fresh.encode() in (await store.read_marker() or b""):
            await store.remove_marker()
        raise
    return found


async def check_marker(store: MarkedStore) -> None:
    if f'"{store.id}"'.encode() not in (await store.read_marker() or b""):
        raise StoreError(f"{store.location} has lost its marker: it was swapped, emptied or unmounted")


def refuse_nested(store: MarkedStore, other: str | None) -> None:
    if other is not None:
        raise UsageError(f"{store.location} overlaps the store marked by {other}; stores cannot be nested")
