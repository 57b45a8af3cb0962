"""Answers for many keys of one folder with one listing, where each would take a request of its own.

Keys that are asked about together are grouped by how they begin, and each large group gets a listing of that
beginning. A listing always starts after the question, so it is as fresh as the request that it replaces.
Nothing is concluded from the order of its keys, on which servers differ. A key that it does not show counts
as absent only if the listing is complete. Whoever gets no answer here makes its own request.
"""

import asyncio
import itertools
import os
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter

from controller.agent.stores.base import StoreError
from controller.agent.stores.batching import Batcher
from controller.agent.stores.bucket_client import PAGE_KEYS, BucketClient
from controller.agent.stores.listing import Level

MIN_GROUP = 16  # Amazon charges as much for a listing as for 12.5 HEADs
LISTED_PER_KEY = 16  # reading past many more of a key's neighbours takes longer than asking for the key
# MinIO reads all of a folder's names for any listing in it, so there a large folder's keys ask alone.
MAX_TREE_FOLDER_KEYS = 10_000
MAX_FOLDERS = 1000
FORGET_SECONDS = 600.0


@dataclass
class _Folder:
    """What decides whether listings pay here. No answer depends on it."""

    keys: int | None = None  # roughly; only a tree's are counted
    min_stem_length: int = 0  # a shorter stem has had too many keys
    has_failed: bool = False

    @property
    def pays(self) -> bool:
        return not self.has_failed and (self.keys or 0) < MAX_TREE_FOLDER_KEYS


class Neighbours:
    """Takes whole keys, which must be ordinary ones."""

    def __init__(self, client: BucketClient, is_tree: Callable[[], Awaitable[bool]]) -> None:
        self._client = client
        self._is_tree = is_tree
        self._rounds = Batcher(self._list_for_all, max_jobs=PAGE_KEYS)
        self._folders: dict[str, _Folder] = {}
        self._forgot_at = time.monotonic()

    async def around(self, key: str) -> Level | None:
        """A listing of the keys that begin like `key`, if enough others want it too."""
        return await self._rounds.submit(key) if self.may_list(key) else None

    def may_list(self, key: str) -> bool:
        if len(self._folders) >= MAX_FOLDERS or time.monotonic() - self._forgot_at > FORGET_SECONDS:
            self._folders.clear()
            self._forgot_at = time.monotonic()
        folder = self._folders.get(folder_of(key))
        return self._client.scheme == "s3" and (folder is None or folder.pays)

    def note_added(self, key: str) -> None:
        folder = self._folders.get(folder_of(key))
        if folder is not None and folder.keys is not None:
            folder.keys += 1

    async def _list_for_all(self, keys: list[str]) -> list[Level | None]:
        by_folder = defaultdict(list)
        for key in sorted(set(keys)):
            by_folder[folder_of(key)].append(key)
        found: dict[str, Level] = {}
        crowds = {path: crowd for path, crowd in by_folder.items() if len(crowd) >= MIN_GROUP}
        for levels in await asyncio.gather(*itertools.starmap(self._list_in, crowds.items())):
            found |= levels
        return [found.get(key) for key in keys]

    async def _list_in(self, path: str, keys: list[str]) -> dict[str, Level]:
        is_tree = await self._is_tree()
        folder = self._folders.setdefault(path, _Folder())
        if is_tree and folder.keys is None:
            whole = await self._list(folder, path, PAGE_KEYS)
            folder.keys = len(whole.keys) + len(whole.folders) if whole.is_complete else MAX_TREE_FOLDER_KEYS
            return dict.fromkeys(keys, whole)
        groups = [(stem, group) for stem, group in _groups(keys) if len(stem) >= folder.min_stem_length]
        levels = await asyncio.gather(
            *(self._list(folder, stem, LISTED_PER_KEY * len(group)) for stem, group in groups)
        )
        return {key: level for (_, group), level in zip(groups, levels, strict=True) for key in group}

    async def _list(self, folder: _Folder, stem: str, max_keys: int) -> Level:
        try:
            level = await self._client.level(stem, min(max_keys, PAGE_KEYS))
        except StoreError:  # each key's own request will tell if the fault matters
            folder.has_failed = True
            return Level({}, set(), is_complete=False)
        if not level.is_complete:
            folder.min_stem_length = max(folder.min_stem_length, len(stem) + 1)
        return level


def folder_of(key: str) -> str:
    return key[: key.rfind("/") + 1]


def _groups(keys: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Splits sorted keys into groups of at least `MIN_GROUP`, each with as long a stem as can be.

    Keys that fit in no group are left out.
    """
    crowds = [keys]
    while crowds:
        crowd = crowds.pop()
        length = len(_stem(crowd)) + 1
        rest = []
        for _, alike in itertools.groupby(crowd, itemgetter(slice(length))):
            branch = list(alike)
            if len(branch) >= MIN_GROUP:
                crowds.append(branch)
            else:
                rest += branch
        if len(rest) >= MIN_GROUP:
            yield _stem(rest), rest


def _stem(keys: list[str]) -> str:
    return os.path.commonprefix(keys)  # noqa: RUF071 - a listing's prefix may end within a name
