"""The identity marker, which keeps two sites from taking the same bytes for two copies.

If two sites shared a store, or one store lay inside another, a site could drop its copy because the other
vouched for the very same bytes. So each store holds `.dynrep/store.json`, with its site and a random id, and
an agent refuses a store that has another site's marker in it, above it or below it. The agent reads it
again before each change, which also shows a store that was swapped or unmounted.
"""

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
        """Write the marker, unless there is one already."""

    async def remove_marker(self) -> None: ...

    async def marker_above(self) -> str | None:
        """Where the marker of a store that contains this one is, if there is any."""

    async def marker_below(self) -> str | None:
        """Where the marker of a store inside this one is, if there is any. It lists the whole store."""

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
    """Mark a new store, and return its id.

    Marking comes before looking, so that of two nested claims at least one sees the other.
    """
    fresh = secrets.token_hex(16)
    await store.create_marker(msgspec.json.encode(Marker(FORMAT, site, fresh)))
    try:
        found = await own_id(store, site)
        if found is None:
            raise StoreError(f"{store.location} did not keep {MARKER}")
        refuse_nested(store, await store.marker_below())
    except BaseException:
        if await _is_marked_with(store, fresh):
            await store.remove_marker()
        raise
    return found


async def check_marker(store: MarkedStore) -> None:
    if not await _is_marked_with(store, store.id):
        raise StoreError(f"{store.location} has lost its marker: it was swapped, emptied or unmounted")


async def _is_marked_with(store: MarkedStore, store_id: str) -> bool:
    content = await store.read_marker()
    return content is not None and f'"{store_id}"'.encode() in content


def refuse_nested(store: MarkedStore, other: str | None) -> None:
    if other is not None:
        raise UsageError(f"{store.location} overlaps the store marked by {other}; stores cannot be nested")
