"""Calls other agents. Their addresses come from the config alone."""

import asyncio
import contextlib
import functools
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Mapping
from math import inf, isfinite
from typing import Any, TypeVar

import aiohttp
import msgspec

from controller.agent import protocol
from controller.agent.bundles import Bundles
from controller.agent.directory.messages import Question, SignedReply
from controller.agent.directory.ports import NoDirectoryError
from controller.agent.metrics import Metrics
from controller.agent.namespace import Details
from controller.agent.ports import Download, NoRouteError, PeerError, Voucher
from controller.agent.protocol import (
    Identity,
    Inventoried,
    Line,
    Listed,
    Sighting,
    Supplied,
    TrashLine,
    Undeletable,
    VouchAnswer,
    Wanted,
)
from controller.agent.rate_cap import IsUrgent, RateCap, always
from controller.agent.records import Trashed
from controller.agent.stores.base import CHUNK_BYTES, SMALL_BYTES
from controller.config.model import Config
from controller.wire import Witness

MAX_REFUSAL_BYTES = 500
LONE_VOUCHES_PER_WORKER = 8  # so that the workers' large objects leave most turns for small ones
CAPPED_BUFFER_BYTES = 2**16
# A client's change waits this long for the other sites. One that was slower is left out for a while.
LATEST_SECONDS = 1.0
SLOW_PEER_SECONDS = 5.0
T = TypeVar("T")
L = TypeVar("L", bound=Line)
_NO_URL = "it has no url in this config"
_FAILURES = (aiohttp.ClientError, TimeoutError, ValueError)
_decode_supplied = msgspec.msgpack.Decoder(list[Supplied]).decode
_decode_vouches = msgspec.msgpack.Decoder(list[VouchAnswer | None]).decode


@contextlib.asynccontextmanager
async def open_peers(
    config: Config, metrics: Metrics | None = None, own_site: str | None = None
) -> AsyncIterator["HttpPeers"]:
    agent = config.agent
    seconds = agent.peer_timeout_seconds
    urls = {name: site.url.rstrip("/") for name, site in config.sites.items() if site.url}
    headers = {"Authorization": f"Bearer {agent.peer_token()}", "User-Agent": "dynrep"}
    rate = config.sites[own_site].max_fetch_bytes_per_second if own_site in config.sites else None
    cap = RateCap(rate) if rate else None
    # Callers bound their own requests. A shared limit would let one slow peer take every connection.
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=agent.client_tls(), limit=0),
        headers=headers,
        timeout=aiohttp.ClientTimeout(connect=seconds, sock_read=seconds),
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
        # Bytes go on coming while those before them are written. Under a cap they must not run far ahead.
        read_bufsize=CAPPED_BUFFER_BYTES if cap else CHUNK_BYTES,
    ) as session:
        yield HttpPeers(session, urls, metrics or Metrics(urls), own_site, agent.workers, cap)


class HttpPeers:
    """Implements `Peers` for an agent, and gives the operators' commands their way to the agents."""

    def __init__(
        self,
        session: aiohttp.ClientSession,
        urls: Mapping[str, str],
        metrics: Metrics,
        own_site: str | None = None,
        workers: int = 1,
        cap: RateCap | None = None,
    ) -> None:
        self._session = session
        self._cap = cap
        self._small_copies = {  # by site and urgency
            (site, is_urgent): Bundles(functools.partial(self._ask_for_copies, site), workers)
            for site in urls
            for is_urgent in (False, True)
        }
        self._vouches = {
            site: Bundles(functools.partial(self._ask_to_vouch, site), LONE_VOUCHES_PER_WORKER * workers)
            for site in urls
        }
        self._urls = urls
        self._metrics = metrics
        self.others = [site for site in urls if site != own_site]
        self.remote_read_bytes: Counter[str] = Counter()  # by source
        self._slow_at: dict[str, float] = {}

    @contextlib.asynccontextmanager
    async def fetch(
        self, site: str, name: str, version: str, checksum: str, size_bytes: int, is_urgent: IsUrgent
    ) -> AsyncIterator[Download]:
        small = self._small_copies.get((site, is_urgent())) if size_bytes <= SMALL_BYTES else None
        if small and small.has_route:
            if self._cap:
                await self._cap.reserve(size_bytes, is_urgent())
            supplied = await small.ask(Wanted(name, version, checksum)) or Supplied()
            if supplied.refusal is not None:
                raise PeerError(supplied.refusal)
            if (content := supplied.content) is not None:
                if self._cap and len(content) > size_bytes:
                    await self._cap.reserve(len(content) - size_bytes, is_urgent())
                yield Download(_only(content), supplied.content_type, supplied.details, content, len(content))
                return
        query = {"object": name, "version": version, "checksum": checksum, "details": 1}
        async with (
            small.lone_turns if small else contextlib.nullcontext(),
            self.request("GET", site, protocol.COPY, query) as response,
            contextlib.aclosing(self._paced(self._chunks(response, site), is_urgent)) as chunks,
        ):
            details = await _details(response)
            size = response.content_length
            if size is not None:
                size -= int(response.headers.get(protocol.DETAILS_HEADER, 0))
            yield Download(chunks, response.headers.get(protocol.TYPE_HEADER), details, size=size)

    async def _ask_for_copies(self, site: str, wanted: list[Wanted]) -> list[Supplied]:
        supplied = await self._send_bundle(site, protocol.COPIES, wanted, _decode_supplied)
        self.count_received(site, sum(len(one.content or b"") for one in supplied), for_copy=True)
        return supplied

    async def _ask_to_vouch(self, site: str, wanted: list[Wanted]) -> list[VouchAnswer | None]:
        return await self._send_bundle(site, protocol.VOUCHES, wanted, _decode_vouches)

    async def _send_bundle(
        self, site: str, path: str, wanted: list[Wanted], decode: Callable[[bytes], T]
    ) -> T:
        async with self.request("POST", site, path, {}, body=msgspec.msgpack.encode(wanted)) as response:
            try:
                return decode(await response.read())
            except _FAILURES as error:
                raise _failure(error) from None

    def _paced(self, chunks: AsyncGenerator[bytes, None], is_urgent: IsUrgent) -> AsyncGenerator[bytes, None]:
        """aiohttp stops its timeout while its buffer is full, so no wait for the cap counts as silence."""
        return self._cap.paced(chunks, is_urgent) if self._cap else chunks

    async def vouch(self, name: str, witness: Witness) -> Voucher:
        if (bundles := self._vouches.get(witness.site)) is None:
            raise PeerError(_NO_URL)
        wanted = Wanted(name, witness.version, witness.checksum)
        answer = await bundles.ask(wanted) if bundles.has_route else None
        if answer is None:
            async with bundles.lone_turns:
                query = msgspec.structs.asdict(wanted)
                answer = await self.call("GET", witness.site, protocol.VOUCH, query, VouchAnswer)
        if not answer.vouched:
            raise PeerError(answer.refusal)
        return Voucher(answer.site, answer.store_id)

    async def latest_change(self, name: str) -> float:
        now = time.monotonic()
        asked = [site for site in self.others if now - self._slow_at.get(site, -inf) > SLOW_PEER_SECONDS]
        times = await asyncio.gather(*(self._latest_change_at(site, name) for site in asked))
        return max(filter(isfinite, times), default=0.0)

    async def _latest_change_at(self, site: str, name: str) -> float:
        try:
            async with asyncio.timeout(LATEST_SECONDS):
                return await self.call("GET", site, protocol.LATEST, {"object": name}, float)
        except TimeoutError:
            self._slow_at[site] = time.monotonic()
        except PeerError:
            pass  # sites that cannot reach each other stay available, and their clocks decide
        return 0.0

    async def ask_directory(self, site: str, question: Question) -> SignedReply:
        body = msgspec.json.encode(question)
        async with self.request("POST", site, protocol.DIRECTORY, {}, body=body) as response:
            return await decoded(response, SignedReply)

    async def look(self, site: str, name: str, by_records: bool = False) -> tuple[Sighting | None, float]:
        """What `site` would serve, and when a client last deleted the object there.

        With `by_records` it need not ask its store.
        """
        query = {"object": name, "by_records": int(by_records)}
        async with self.request("HEAD", site, protocol.OBJECT, query, (200, 404)) as response:
            headers = response.headers
            try:
                deleted_at = float(headers[protocol.DELETED_HEADER])
                if response.status == 404:
                    return None, deleted_at
                size = int(headers["Content-Length"])
                written_at = float(headers[protocol.WRITTEN_HEADER])
                content_type = headers.get(protocol.TYPE_HEADER)
                return Sighting(site, size, written_at, headers["ETag"], content_type), deleted_at
            except (KeyError, ValueError):
                raise PeerError("its answer is not an agent's") from None

    async def read(
        self,
        name: str,
        seen: Sighting,
        start: int,
        stop: int,
        is_first: bool = True,
        is_urgent: IsUrgent = always,
    ) -> AsyncGenerator[bytes, None]:
        """A part of exactly the bytes that `look` saw. The caller passes them to `count_received`.

        Only the first request for a read is one that its client would have paid for without dynrep too.
        """
        query = {"object": name, "etag": seen.etag, "start": start, "stop": stop, "more": int(not is_first)}
        async with (
            self.request("GET", seen.site, protocol.OBJECT, query) as response,
            contextlib.aclosing(self._paced(_body(response), is_urgent)) as chunks,
        ):
            async for chunk in chunks:
                yield chunk

    def count_received(self, site: str, size_bytes: int, for_copy: bool) -> None:
        self._metrics.received_bytes.labels(site, "copy" if for_copy else "read").inc(size_bytes)

    async def details(self, site: str, name: str, version: str, checksum: str) -> Details | None:
        """What `fetch` would bring along with the bytes."""
        kind: Any = Details | None
        query = {"object": name, "version": version, "checksum": checksum}
        found: Details | None = await self.call("GET", site, protocol.DETAILS, query, kind)
        return found

    async def identity(self, site: str, ask_store: bool = False) -> Identity:
        """With `ask_store` the agent also checks its store, and whether that keeps old versions."""
        return await self.call("GET", site, protocol.IDENTITY, {"ask_store": int(ask_store)}, Identity)

    async def set_owner(self, site: str, store: str, catalog: str, recovered: bool) -> None:
        query = {"store": store, "catalog": catalog, "recovered": int(recovered)}
        await self.call("POST", site, protocol.OWNER, query, Identity)

    def listing(
        self, site: str, prefix: str = "", rehash: bool = False, exact: bool = False
    ) -> AsyncGenerator[Listed, None]:
        """What the site's store really holds. With `exact`, only the name that equals `prefix` is wanted."""
        query = {"prefix": prefix, "rehash": int(rehash), "exact": int(exact)}
        return self._lines("GET", site, protocol.LISTING, query, Listed)

    def inventory(self, site: str) -> AsyncGenerator[Inventoried, None]:
        """Every name that the site's store or records have."""
        return self._lines("GET", site, protocol.INVENTORY, {}, Inventoried)

    async def inventory_of(self, site: str, name: str) -> Inventoried:
        """One name, with its bytes hashed even if the site has no record of them."""
        (line,) = [
            line async for line in self._lines("GET", site, protocol.INVENTORY, {"object": name}, Inventoried)
        ]
        return line

    async def trash(self, site: str, prefix: str = "") -> AsyncGenerator[Trashed, None]:
        lines = self._lines("GET", site, protocol.TRASH, {"prefix": prefix}, TrashLine)
        async with contextlib.aclosing(lines):
            async for line in lines:
                if line.item is not None:
                    yield line.item

    async def clear_trash(self, site: str, name: str, key: str) -> None:
        """Delete one item for good."""
        await self.call("DELETE", site, protocol.TRASH, {"object": name, "key": key}, type(None))

    async def undeletable(self, site: str, name: str) -> Undeletable | None:
        kind: Any = Undeletable | None
        found: Undeletable | None = await self.call("GET", site, protocol.UNDELETE, {"object": name}, kind)
        return found

    async def undelete(self, site: str, name: str, deleted_at: float) -> None:
        query = {"object": name, "deleted_at": repr(deleted_at)}
        async for _ in self._lines("POST", site, protocol.UNDELETE, query, Line):
            pass

    async def call(self, method: str, site: str, path: str, query: dict[str, Any], kind: type[T]) -> T:
        async with self.request(method, site, path, query) as response:
            return await decoded(response, kind)

    async def _lines(
        self, method: str, site: str, path: str, query: dict[str, Any], kind: type[L]
    ) -> AsyncGenerator[L, None]:
        """Raises `PeerError` unless the answer is complete."""
        async with self.request(method, site, path, query) as response:
            try:
                async for text in response.content:
                    if not text.strip():
                        continue
                    line = msgspec.json.decode(text, type=kind)
                    if line.end and line.problem:
                        raise PeerError(line.problem)
                    if line.end:
                        return
                    yield line
            except _FAILURES as error:
                raise _failure(error) from None
        raise PeerError("the listing was cut short")

    @contextlib.asynccontextmanager
    async def request(
        self,
        method: str,
        site: str,
        path: str,
        query: dict[str, Any],
        statuses: tuple[int, ...] = (200,),
        body: bytes | AsyncIterable[bytes] | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Raises `PeerError` unless that very site answers, with one of `statuses`."""
        if site not in self._urls:
            raise PeerError(_NO_URL)
        try:
            response = await self._session.request(
                method, self._urls[site] + path, params=query, data=body, allow_redirects=False
            )
        except _FAILURES as error:
            raise _failure(error) from None
        async with response:
            if response.status == 404 and path == protocol.DIRECTORY:
                raise NoDirectoryError("its agent is of the first release")
            if response.status == 404 and path in (protocol.COPIES, protocol.VOUCHES):
                raise NoRouteError("its agent is of an earlier release")
            if response.status not in statuses:
                refusal = b""
                with contextlib.suppress(*_FAILURES):
                    refusal = await response.content.read(MAX_REFUSAL_BYTES)
                raise PeerError(f"HTTP {response.status} {refusal.decode(errors='replace')}".strip())
            if (answered := response.headers.get(protocol.SITE_HEADER)) != site:
                raise PeerError(f"its url leads to site {answered!r}")
            yield response

    async def _chunks(self, response: aiohttp.ClientResponse, site: str) -> AsyncGenerator[bytes, None]:
        received = self._metrics.received_bytes.labels(site, "copy")
        async with contextlib.aclosing(_body(response)) as chunks:
            async for chunk in chunks:
                received.inc(len(chunk))
                yield chunk


async def _body(response: aiohttp.ClientResponse) -> AsyncGenerator[bytes, None]:
    try:
        async for chunk in response.content.iter_any():
            yield chunk
    except _FAILURES as error:
        raise _failure(error) from None


async def _only(content: bytes) -> AsyncGenerator[bytes, None]:
    yield content


async def decoded(response: aiohttp.ClientResponse, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(await response.read(), type=kind)
    except _FAILURES as error:
        raise _failure(error) from None


async def _details(response: aiohttp.ClientResponse) -> Details | None:
    if (length := response.headers.get(protocol.DETAILS_HEADER)) is None:
        return None
    try:
        return msgspec.json.decode(await response.content.readexactly(int(length)), type=Details)
    except (*_FAILURES, asyncio.IncompleteReadError) as error:
        raise _failure(error) from None


def _failure(error: Exception) -> PeerError:
    # Not repr: some of aiohttp's errors hold the request's headers, and so the token.
    return PeerError(f"{type(error).__name__}: {error}".rstrip(": "))
