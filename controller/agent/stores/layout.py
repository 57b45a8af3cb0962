"""What a bucket store learns of how its server keeps keys."""

import asyncio
import contextlib
import secrets
import time
from math import inf

from controller.agent.stores import names
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.stores.bucket_client import BucketClient
from controller.agent.stores.errors import BadRequestError
from controller.agent.stores.marker import MARKER

CLASHES_NOTE = f"{names.ESCAPED}.clashes"
VERSIONING_SECONDS = 10.0  # for how long an answer about versioning counts


class KeyLayout:
    def __init__(self, client: BucketClient, prefix: str) -> None:
        self.has_clashes = False  # an ordinary name has been escaped, because another was in its way
        self.refuses_taken = False  # the server was seen to obey the condition that a key is free
        self._client = client
        self._prefix = prefix
        self._is_tree: bool | None = False
        self._lock = asyncio.Lock()
        self._is_unversioned = False
        self._asked_versioning_at = -inf
        self._asking_versioning = asyncio.Lock()

    async def load(self) -> None:
        """Only the site's agent calls this, as it starts. It starts also on a bucket that takes no writes."""
        self.has_clashes = await self._client.head(self._prefix + CLASHES_NOTE) is not None
        self._is_tree = None
        with contextlib.suppress(StoreError):
            await self.is_tree()

    async def is_tree(self) -> bool:
        """Whether `p` and `p/q` refuse or hide each other."""
        async with self._lock:
            if self._is_tree is None:
                self._is_tree = not await self._keeps_both()
            return self._is_tree

    async def is_unversioned(self) -> bool:
        """Whether the bucket surely holds no delete markers."""
        async with self._asking_versioning:
            if time.monotonic() - self._asked_versioning_at > VERSIONING_SECONDS:
                self._is_unversioned = False
                with contextlib.suppress(StoreError):
                    self._is_unversioned = await self._client.versioning() is None
                self._asked_versioning_at = time.monotonic()
            return self._is_unversioned

    async def merges_slashes(self) -> bool:
        """Whether the server answers for `a//b` with `a/b`."""
        with contextlib.suppress(BadRequestError):
            return await self._client.head(self._prefix + MARKER.replace("/", "//")) is not None
        return False

    async def note_clash(self) -> None:
        if not self.has_clashes:
            await self._client.put_small(self._prefix + CLASHES_NOTE, b"", replace=True)
            self.has_clashes = True

    async def _refuses(self, taken_key: str) -> bool:
        try:
            await self._client.put_small(taken_key, b"", replace=False)
        except (StoreError, ChangedError) as error:
            return isinstance(error, ChangedError)
        return False

    async def _keeps_both(self) -> bool:
        above = f"{self._prefix}{names.OWN}/probe-{secrets.token_hex(8)}"
        below = f"{above}/below"
        await self._client.put_small(above, b"", replace=True)
        try:
            self.refuses_taken = await self._refuses(above)
            with contextlib.suppress(StoreError, ChangedError):
                await self._client.put_small(below, b"", replace=True)
            return [found.key async for page in self._client.pages(above) for found in page] == [above, below]
        finally:
            for key in (below, above):
                with contextlib.suppress(StoreError):
                    await self._client.delete(key)
