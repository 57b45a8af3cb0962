"""Lists the objects in a bucket store, under their true names."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Sequence

from controller.agent.stores import names
from controller.agent.stores.base import BadNameError, ChangedError, Entry, StoreError, UnreadableError
from controller.agent.stores.bucket_client import BucketClient
from controller.agent.stores.bucket_keys import REQUESTS_AT_ONCE, BucketKeys
from controller.agent.stores.listing import ListedKey
from controller.agent.stores.marker import MARKER

log = logging.getLogger(__name__)


class BucketLister:
    def __init__(
        self, client: BucketClient, keys: BucketKeys, prefix: str, storage_class: str | None
    ) -> None:
        self._client = client
        self._keys = keys
        self._prefix = prefix
        self._storage_class = storage_class

    async def objects(self, prefix: str) -> AsyncGenerator[tuple[str, Entry | BadNameError], None]:
        classes_seen = {None, self._storage_class}
        async for batch in self.batches(self._keys.safe_start(prefix)):
            wanted = [listed for listed in batch if listed.key and listed.key.startswith(prefix)]
            objects = [listed for listed in wanted if not listed.key.startswith(f"{names.OWN}/")]
            entries = await asyncio.gather(*(self._look_at(listed.key) for listed in objects))
            await self._check_reachable(entries)
            for listed, entry in zip(objects, entries, strict=True):
                if listed.storage_class not in classes_seen:
                    classes_seen.add(listed.storage_class)
                    self._warn_of_class(listed)
                yield listed.key, entry
        async for batch in self.batches(f"{names.ESCAPED}/"):
            keys = [listed.key for listed in batch if not listed.key.endswith(names.NAME_SUFFIX)]
            found = await asyncio.gather(*(self._look_at_escaped(key, prefix) for key in keys))
            await self._check_reachable([entry for _, entry in filter(None, found)])
            for name, entry in filter(None, found):
                yield name, entry

    async def _check_reachable(self, entries: Sequence[Entry | BadNameError]) -> None:
        if any(isinstance(entry, UnreadableError) for entry in entries):
            # This raises if the fault is the whole store's, and not one object's.
            await self._client.get_small(self._prefix + MARKER)

    async def _look_at(self, name: str) -> Entry | BadNameError:
        """A listing lacks the stamp and the headers, so each key takes a HEAD request."""
        try:
            names.check_name(name)
            if self._keys.is_unreachable(name):
                return names.unreachable(name)
            entry = await self._keys.under_own_key(name)
        except BadNameError as error:
            return error
        except (StoreError, ChangedError) as error:
            return UnreadableError(name, str(error))
        if entry is None:
            return BadNameError(name, "it is listed, but nothing can be reached under that name now")
        return entry

    async def _look_at_escaped(self, key: str, prefix: str) -> tuple[str, Entry | BadNameError] | None:
        """None for bytes that are gone, overwritten, or not under `prefix`."""
        name = None
        try:
            name = await self._keys.name_at(key)
            if name is None and await self._client.head(self._prefix + key):
                return key, UnreadableError(key, "the note with its name is lost or damaged")
            if name is None or not name.startswith(prefix) or await self._keys.under_own_key(name):
                return None
            entry = await self._keys.under_escaped_key(name)
        except (StoreError, ChangedError) as error:
            return name or key, UnreadableError(name or key, str(error))
        return None if entry is None else (name, entry)

    def _warn_of_class(self, listed: ListedKey) -> None:
        log.warning(
            "an object that moves away and back will lose its storage class; set the site's storage_class",
            extra={
                "object": listed.key,
                "storage_class": listed.storage_class,
                "returns_as": self._storage_class or "the bucket's default",
            },
        )

    async def batches(self, prefix: str) -> AsyncGenerator[Sequence[ListedKey], None]:
        """The keys that start with `prefix`, without the store's own prefix."""
        async for page in self._client.pages(self._prefix + prefix):
            within = [
                ListedKey(listed.key.removeprefix(self._prefix), listed.size, listed.storage_class)
                for listed in page
                if listed.key.startswith(self._prefix + prefix)
            ]
            for start in range(0, len(within), REQUESTS_AT_ONCE):
                yield within[start : start + REQUESTS_AT_ONCE]
