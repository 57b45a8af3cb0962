"""Keeps the last copy of a deleted object aside for a while, so that a mistaken delete can be undone.

The bytes lie in the store's own folder, under a key that says when they may go. The agent's database only
indexes them, and the index is rebuilt from those keys if it is lost. An entry is indexed before its bytes are
moved, and removed after they are gone, so a crash leaves at worst an entry with no bytes. Only keys that this
module made are ever cleared: bytes that were set aside for another reason stay until a person removes them.
"""

import contextlib
import logging
import re
from math import ceil

from controller.agent.local_objects import LocalObjects
from controller.agent.records import Copy, Trashed
from controller.agent.stores.base import ChangedError, Entry, StoreError

log = logging.getLogger(__name__)
CLEAR_BATCH = 500
_KEY = re.compile(r"trash-(?P<keep_until>\d+)-(?P<deleted_at_microseconds>\d+)-\w+")


class Trash:
    def __init__(self, objects: LocalObjects) -> None:
        self._objects = objects
        self._store = objects.store
        self._records = objects.records

    async def add(self, name: str, entry: Entry, copy: Copy, deleted_at: float, seconds: float) -> None:
        """Move `entry` to the trash. Call with the object's lock held."""
        keep_until = self._objects.clock() + seconds
        deleted_at_microseconds = ceil(deleted_at * 1e6) + 1  # up, or the delete would seem a later change
        item = Trashed(
            key=f"trash-{ceil(keep_until)}-{deleted_at_microseconds}-{self._objects.unique()}",
            object=name,
            size=entry.size,
            deleted_at=deleted_at,
            keep_until=keep_until,
            written_at=copy.written_at,
            checksum=copy.checksum,
            content_type=copy.content_type or entry.content_type,
            details=copy.details,
        )
        await self._records.add_trash(item)
        try:
            await self._objects.with_room(lambda: self._store.set_aside(name, entry, item.key))
        except (StoreError, ChangedError):
            if await self._store.aside_entry(item.key) is None:
                await self._records.remove_trash(item.key)
            raise

    async def newest(self, name: str) -> tuple[Trashed, Entry] | None:
        """The latest version of `name` whose bytes are still in the trash."""
        items = await self._records.trash_of(name)
        for item in sorted(items, key=lambda item: (item.deleted_at, item.written_at), reverse=True):
            if (entry := await self._store.aside_entry(item.key)) is not None:
                return item, entry
        return None

    async def clear(self, item: Trashed) -> None:
        """Delete the bytes for good."""
        await self._store.check_identity()  # an unmounted store would seem to have nothing left to clear
        await self._store.clear_aside(item.key)
        await self._records.remove_trash(item.key)

    async def clear_due(self) -> None:
        while items := await self._records.trash_due(self._objects.clock(), CLEAR_BATCH):
            failures = 0
            for item in items:
                try:
                    await self.clear(item)
                except StoreError as error:
                    failures += 1
                    log.warning("cannot clear the trash", extra={"key": item.key, "cause": str(error)})
            if failures:
                return

    async def rebuild_index(self) -> None:
        async with contextlib.aclosing(self._store.list_aside()) as found:
            async for key, name, size in found:
                if match := _KEY.fullmatch(key):
                    deleted_at = int(match["deleted_at_microseconds"]) / 1e6
                    keep_until = float(match["keep_until"])
                    item = Trashed(
                        key=key, object=name, size=size, deleted_at=deleted_at, keep_until=keep_until
                    )
                    await self._records.add_trash(item)
