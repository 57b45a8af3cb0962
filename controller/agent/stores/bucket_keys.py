"""Decides under which key a bucket keeps a name: its own, or the escaped one that `names` describes.

An awkward name is always written to its escaped key. If someone else put it under its own key it is found
there, but only where that cannot be another object in disguise: some servers answer for `a//b` with `a/b`.

Some servers also keep their keys in a tree, where `p` and `p/q` refuse or hide each other. On those the agent
looks before it writes a new name, and escapes the one that comes second. The first time, it leaves a note.
Until then, and on every other server, an ordinary name has only one key to look at.

Keys here are relative to the store's prefix.
"""

import asyncio
import contextlib
import functools
import re
from collections import Counter
from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from controller.agent.stores import names
from controller.agent.stores.base import ChangedError, Entry, StoreError
from controller.agent.stores.batching import Batcher
from controller.agent.stores.bucket_client import BucketClient, needs_direct_request
from controller.agent.stores.errors import BadRequestError, NoLoginError
from controller.agent.stores.layout import KeyLayout
from controller.agent.stores.neighbours import Neighbours
from controller.sources.event_json import MAX_NAME_BYTES

REQUESTS_AT_ONCE = 16
UploadTo = Callable[[str], Awaitable[None]]

# Keys that a server may take for another: a backslash for a slash, MinIO's name for `dir/`, Azure's last dot.
_MISTAKEN = {
    "s3": re.compile(r"\\|__XLDIR__$"),
    "gs": re.compile(r"\\"),
    "az": re.compile(r"\\|\.(/|$)"),
}
# Keys that a server may refuse.
_REFUSED = {
    "s3": re.compile(r"(^|/)\s*\.\.?\s*(/|$)"),
    "gs": re.compile(r"^\.well-known/acme-challenge/"),
    "az": re.compile(r"[\x80-\x9f\ue000-\uf8ff\ufdd0-\ufdef\ufff0-\uffff]|^([^/]*/){250}"),
}
_SEAWEEDS_OWN = re.compile(r"^\.uploads(/|$)|\.versions/")  # it hides these from listings


class BucketKeys:
    def __init__(self, client: BucketClient, prefix: str) -> None:
        self._client = client
        self._prefix = prefix
        self._is_ordinary = functools.lru_cache(1024)(
            self._judge_ordinary
        )  # each step of a command asks again
        self.layout = KeyLayout(client, prefix)
        self.neighbours = Neighbours(client, self.layout.is_tree)
        self._arriving: Counter[str] = Counter()  # the names on their way into a tree, and their folders
        self._folder_looks = Batcher(self._are_there, max_jobs=256, max_rounds=2)

    def key_of(self, name: str, entry: Entry) -> str:
        return names.escaped(name) if entry.escaped or self.is_unreachable(name) else name

    def is_unreachable(self, name: str) -> bool:
        return names.leads_astray(name) or len((self._prefix + name).encode()) > MAX_NAME_BYTES

    def safe_start(self, prefix: str) -> str:
        """As much of a listing's `prefix` as every server takes literally."""
        while (folder := prefix.rpartition("/")[0]) and not self._is_ordinary(folder):
            prefix = folder
        folder, slash, last = prefix.rpartition("/")
        if not folder and slash:
            return ""
        return prefix if self._is_ordinary(prefix) or not last else folder + slash

    def _is_mistakable(self, name: str) -> bool:
        return needs_direct_request(name) or _MISTAKEN[self._client.scheme].search(name) is not None

    def _judge_ordinary(self, name: str) -> bool:
        if self.is_unreachable(name) or self._is_mistakable(name) or names.has_long_part(name):
            return False
        return _REFUSED[self._client.scheme].search(name) is None

    def has_two_keys(self, name: str) -> bool:
        return self.layout.has_clashes or not self._is_ordinary(name)

    async def find(self, name: str) -> Entry | None:
        if entry := await self.under_own_key(name):
            return entry
        return await self.under_escaped_key(name) if self.has_two_keys(name) else None

    async def under_escaped_key(self, name: str) -> Entry | None:
        entry = await self._head(names.escaped(name))
        return None if entry is None else replace(entry, escaped=True)

    async def under_own_key(self, name: str) -> Entry | None:
        if self._is_ordinary(name):
            return await self._head(name)
        if self.is_unreachable(name):
            return None
        try:
            entry = await self._head(name)
        except (BadRequestError, NoLoginError):
            return None
        if entry is None or not self._is_mistakable(name):
            return entry
        return entry if await self._is_itself(name) else None

    async def _is_itself(self, key: str) -> bool:
        """Whether the server, which has answered for `key`, did not take it for another."""
        if await self._client.first_key(self._prefix + key) != self._prefix + key:
            return False
        return not (names.has_empty_part(key.removesuffix("/")) and await self.layout.merges_slashes())

    async def write(self, name: str, upload: UploadTo, *, replace: bool) -> None:
        """Calls `upload` with the key for `name`. Without `replace`, that must itself refuse a taken key."""
        is_tree = await self.layout.is_tree()
        found = await self.find(name) if self.has_two_keys(name) or (is_tree and replace) else None
        if found and not replace:
            raise ChangedError("other bytes took the name")
        if self._is_ordinary(name) and not (found and found.escaped):
            if found or not is_tree:
                return await upload(name)
            if await self._add_to_tree(name, upload):
                return None
            if await self._head(name):
                raise ChangedError("other bytes took the name")
        await self._note(name)
        await upload(names.escaped(name))
        if found and not found.escaped:  # until this delete, the old bytes count and the new ones do not
            await self._client.delete(self._prefix + name)
        return None

    async def _add_to_tree(self, name: str, upload: UploadTo) -> bool:
        """False if another key is in the way."""
        above = [name[: slash.start()] for slash in re.finditer("/", name)]
        places = [name, *(f"{folder}/" for folder in above)]
        self._arriving.update(places)
        try:
            if await self._clashes(name, above):
                return False
            await upload(name)
        except (StoreError, ChangedError):
            if await self._is_there(f"{name}/"):  # SeaweedFS keeps an empty folder, which no listing shows
                return False
            raise
        finally:
            for place in places:
                self._arriving[place] -= 1
                if not self._arriving[place]:
                    del self._arriving[place]
        self.neighbours.note_added(self._prefix + name)
        return True

    async def _clashes(self, name: str, above: list[str]) -> bool:
        """Whether `name` is a folder of other keys, or lies below an object or a folder of the server's."""
        if _SEAWEEDS_OWN.search(name):
            return True
        if any(place in self._arriving for place in (f"{name}/", *above)):
            return True
        for start in range(0, len(above), REQUESTS_AT_ONCE):
            if any(
                await asyncio.gather(*map(self._folder_looks.submit, above[start : start + REQUESTS_AT_ONCE]))
            ):
                return True
        key = self._prefix + name
        level = await self.neighbours.around(key)
        # SeaweedFS and RustFS end a listing at a run of delete markers, and still call it complete.
        if level and level.is_complete and level.shows_nothing_at(key) and await self.layout.is_unversioned():
            return False
        return await self._client.has_keys_below(key)

    async def _are_there(self, keys: list[str]) -> list[bool | Exception]:
        """Names that arrive together mostly share their folders, and one look at each does for all."""

        async def look(key: str) -> bool | Exception:
            try:
                return await self._is_there(key)
            except (StoreError, ChangedError) as error:
                return error

        distinct = list(set(keys))
        found = dict(zip(distinct, await asyncio.gather(*map(look, distinct)), strict=True))
        return [found[key] for key in keys]

    async def _is_there(self, key: str) -> bool:
        try:
            return await self._head(key) is not None
        except (BadRequestError, NoLoginError):
            return False

    async def _note(self, name: str) -> None:
        if self._is_ordinary(name):
            await self.layout.note_clash()
        note = self._prefix + names.escaped(name) + names.NAME_SUFFIX
        await self._client.put_small(note, name.encode(), replace=True)

    async def name_at(self, key: str) -> str | None:
        return names.unescaped(key, await self._client.get_small(self._prefix + key + names.NAME_SUFFIX))

    async def delete(self, name: str, entry: Entry) -> None:
        if entry.escaped:
            await self._delete_escaped(name)
            return
        if self.has_two_keys(name) and await self.under_escaped_key(name):
            await self._delete_escaped(name)
        await self._client.delete(self._prefix + name)

    async def _delete_escaped(self, name: str) -> None:
        key = self._prefix + names.escaped(name)
        await self._client.delete(key)
        with contextlib.suppress(StoreError):  # a note with no bytes does no harm
            await self._client.delete(key + names.NAME_SUFFIX)

    async def _head(self, key: str) -> Entry | None:
        return await self._client.head(self._prefix + key)
