"""Plays the workload through the agents' endpoints, and checks every byte that it reads.

Each object has one task that writes, reads and deletes it in turn, so the task knows what a read may find.
A run writes and deletes only under a random prefix of its own, which makes it safe beside real objects.
"""

import asyncio
import contextlib
import hashlib
import logging
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

import aiohttp

from controller.config import Config
from controller.config.section import read_secret
from controller.demo.workload import OBJECTS, ClientStep, steps
from controller.errors import DynrepError, UsageError
from controller.process.lifetime import first_done

log = logging.getLogger(__name__)

PREFIX = "dynrep-load/"
REQUEST_SECONDS = 30.0
RETRY_SECONDS = 1.0
MISSING_READS = 3
STOP_SECONDS = 2.0
CLEAN_UP_SECONDS = 5.0
_HEAD_BYTES = 8


def content(name: str, version: int, size: int) -> bytes:
    """The bytes of one version. They start with its number, so a reader needs no record of earlier ones."""
    filling = hashlib.shake_128(f"{name} {version} {size}".encode()).digest(size - _HEAD_BYTES)
    return version.to_bytes(_HEAD_BYTES) + filling


def version_in(name: str, data: bytes) -> int | None:
    """The version of the object whose bytes these are, or None if they are no whole version."""
    version = int.from_bytes(data[:_HEAD_BYTES])
    return version if len(data) > _HEAD_BYTES and data == content(name, version, len(data)) else None


class _RequestFailedError(Exception):
    """An agent gave no answer, or an error that may pass."""


@dataclass
class _PlayedObject:
    name: str
    version: int = 0
    home: str | None = None  # where it was last written


class Load:
    """One run of the workload. `urls` are the agents', by site."""

    def __init__(self, session: aiohttp.ClientSession, urls: Mapping[str, str]) -> None:
        self._session = session
        self._urls = urls
        # New for each run, so that it touches neither a user's objects nor another generator's.
        self.prefix = f"{PREFIX}{secrets.token_hex(4)}/"
        self.counts: Counter[str] = Counter()  # by op, and "stale" and "failed"
        self._objects = [_PlayedObject(f"{self.prefix}{number:02}") for number in range(OBJECTS)]
        self._failing: set[str] = set()  # the sites whose failure has been logged
        self._stopping = asyncio.Event()

    async def run(self) -> None:
        """Runs until it is cancelled. Raises `DynrepError` for wrong bytes or a lost object."""
        players = [asyncio.create_task(self._play(rank, item)) for rank, item in enumerate(self._objects, 1)]
        try:
            done, _ = await asyncio.wait(players, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            # A write that is cut off could still land, after the delete that was meant to clean it up.
            self._stopping.set()
            try:
                await asyncio.wait(players, timeout=STOP_SECONDS)
            finally:
                for player in players:
                    player.cancel()
                await asyncio.gather(*players, return_exceptions=True)

    def describe(self) -> str:
        counts = self.counts
        return (
            f"{counts['read']:,} reads checked ({counts['stale']:,} stale), "
            f"{counts['write']:,} writes, {counts['delete']:,} deletes, {counts['failed']:,} failed"
        )

    async def clean_up(self) -> int:
        """Deletes this run's objects. Returns how many may be left."""

        async def delete(item: _PlayedObject, site: str) -> None:
            with contextlib.suppress(_RequestFailedError, UsageError, TimeoutError):
                async with asyncio.timeout(CLEAN_UP_SECONDS):
                    await self._request("DELETE", site, item.name)
                item.home = None

        await asyncio.gather(*(delete(item, item.home) for item in self._objects if item.home))
        return sum(item.home is not None for item in self._objects)

    async def _play(self, rank: int, item: _PlayedObject) -> None:
        for step in steps(rank, list(self._urls)):
            if not await self._rest(step.pause_seconds):
                return
            # A change that failed may have happened or not. Only repeating it settles what a read must find.
            while not await self._attempt(step, item) and step.op != "read":
                if not await self._rest(RETRY_SECONDS):
                    return

    async def _rest(self, seconds: float) -> bool:
        """Wait that long. Returns False, and sooner, once it is time to stop."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stopping.wait()
        return not self._stopping.is_set()

    async def _attempt(self, step: ClientStep, item: _PlayedObject) -> bool:
        """Carry out one step, and return whether it succeeded."""
        try:
            if step.op == "read":
                await self._read(step.site, item)
            elif step.op == "write":
                item.version += 1
                item.home = step.site
                await self._request("PUT", step.site, item.name, content(item.name, item.version, step.size))
            else:
                await self._request("DELETE", step.site, item.name)
                item.home = None
        except _RequestFailedError as error:
            if step.site not in self._failing:
                log.warning("requests to a site fail", extra={"site": step.site, "cause": str(error)})
            self._failing.add(step.site)
            self.counts["failed"] += 1
            return False
        self._failing.discard(step.site)
        self.counts[step.op] += 1
        return True

    async def _read(self, site: str, item: _PlayedObject) -> None:
        for _ in range(MISSING_READS):  # a copy on the move can be missed
            if (data := await self._request("GET", site, item.name)) is not None:
                break
            self.counts["failed"] += 1
            await asyncio.sleep(RETRY_SECONDS)
        else:
            raise DynrepError(f"{item.name} was written at {item.home}, but {site} says it does not exist")
        version = version_in(item.name, data)
        if version is None:
            raise DynrepError(f"{site} served {len(data):,} bytes for {item.name} that were never written")
        self.counts["stale"] += version < item.version

    async def _request(self, method: str, site: str, name: str, data: bytes | None = None) -> bytes | None:
        """The body, or None if there is no such object."""
        url = f"{self._urls[site]}/objects/{name}"
        try:
            async with self._session.request(method, url, data=data, allow_redirects=False) as response:
                status = response.status
                body = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _RequestFailedError(str(error) or "no answer in time") from None
        if status == 401:
            raise UsageError(f"agent.client_token: the agent of {site} refuses it")
        if status == 404 and method != "GET":
            raise UsageError(f"sites.{site}.url: no endpoint there; its agent needs agent.client_token")
        if status >= 300 and status != 404:
            raise _RequestFailedError(f"{status} {body[:200].decode(errors='replace')}")
        return None if status == 404 else body


@contextlib.asynccontextmanager
async def open_load(config: Config) -> AsyncIterator[Load]:
    agent = config.agent
    token = read_secret(agent.client_token, agent.client_token_file, "agent.client_token")
    if not token or not (token.isascii() and token.isprintable()):
        raise UsageError(
            "agent.client_token: needed, in printable ASCII; "
            "set DYNREP_AGENT__CLIENT_TOKEN or agent.client_token_file"
        )
    urls = {name: site.url.rstrip("/") for name, site in config.sites.items() if site.url}
    if not urls:
        raise UsageError("sites: none has a url, so there is no agent to send requests to")
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=agent.client_tls()),
        headers={"Authorization": f"Bearer {token}"},
        timeout=aiohttp.ClientTimeout(total=REQUEST_SECONDS),
    ) as session:
        yield Load(session, urls)


async def run_load(config: Config, seconds: float | None) -> None:
    """`dynrep load`: play the workload for `seconds`, or until a signal, and then delete its objects."""
    async with open_load(config) as load:
        log.info("sending requests", extra={"prefix": load.prefix})
        try:
            end = asyncio.Event().wait() if seconds is None else asyncio.sleep(seconds)
            await first_done(load.run(), end)
        except UsageError:
            await load.clean_up()
            raise
        except DynrepError as error:  # no clean-up, because the objects are the evidence
            raise DynrepError(f"{error}. The objects under {load.prefix} are left as they are") from None
        except asyncio.CancelledError:
            await _finish(load)
            raise
        await _finish(load)
        if load.counts["failed"] and not load.counts["write"]:
            raise DynrepError("no request succeeded; check that the agents run at the sites' urls")


async def _finish(load: Load) -> None:
    if left := await load.clean_up():
        log.warning("could not delete some objects", extra={"prefix": load.prefix, "count": left})
    print(load.describe())
