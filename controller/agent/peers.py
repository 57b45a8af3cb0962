"""Calls other agents. Their addresses come from the config alone."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from typing import Any

import aiohttp
import msgspec

from controller.agent import protocol
from controller.agent.metrics import Metrics
from controller.agent.ports import Download, PeerError, Voucher
from controller.agent.protocol import Listed, Sighting, VouchAnswer
from controller.config.model import Config
from controller.wire import Witness

MAX_REFUSAL_BYTES = 500
_FAILURES = (aiohttp.ClientError, TimeoutError, ValueError)


@contextlib.asynccontextmanager
async def open_peers(config: Config, metrics: Metrics | None = None) -> AsyncIterator["HttpPeers"]:
    agent, seconds = config.agent, config.agent.peer_timeout_seconds
    urls = {name: site.url.rstrip("/") for name, site in config.sites.items() if site.url}
    headers = {"Authorization": f"Bearer {agent.peer_token()}", "User-Agent": "dynrep"}
    # Callers bound their own requests. A shared limit would let one slow peer take every connection.
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=agent.client_tls(), limit=0),
        headers=headers,
        timeout=aiohttp.ClientTimeout(connect=seconds, sock_read=seconds),
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
    ) as session:
        yield HttpPeers(session, urls, metrics or Metrics(urls))


class HttpPeers:
    def __init__(self, session: aiohttp.ClientSession, urls: Mapping[str, str], metrics: Metrics) -> None:
        self._session, self._urls, self._metrics = session, urls, metrics

    @contextlib.asynccontextmanager
    async def fetch(self, site: str, name: str, version: str, checksum: str) -> AsyncIterator[Download]:
        query = {"object": name, "version": version, "checksum": checksum}
        async with (
            self._request("GET", site, protocol.COPY, query) as response,
            contextlib.aclosing(self._chunks(response, site, "copy")) as chunks,
        ):
            yield Download(chunks, response.headers.get(protocol.TYPE_HEADER))

    async def vouch(self, name: str, witness: Witness) -> Voucher:
        query = {"object": name, "version": witness.version, "checksum": witness.checksum}
        async with self._request("GET", witness.site, protocol.VOUCH, query) as response:
            try:
                answer = msgspec.json.decode(await response.read(), type=VouchAnswer)
            except _FAILURES as error:
                raise _failure(error) from None
        if not answer.vouched:
            raise PeerError(answer.refusal)
        return Voucher(answer.site, answer.store_id)

    async def look(self, site: str, name: str) -> tuple[Sighting | None, float]:
        """What `site` would serve, and when a client last deleted the object there."""
        async with self._request("HEAD", site, protocol.OBJECT, {"object": name}, (200, 404)) as response:
            headers = response.headers
            try:
                deleted_at = float(headers[protocol.DELETED_HEADER])
                if response.status == 404:
                    return None, deleted_at
                size, written_at = int(headers["Content-Length"]), float(headers[protocol.WRITTEN_HEADER])
                content_type = headers.get(protocol.TYPE_HEADER)
                return Sighting(site, size, written_at, headers["ETag"], content_type), deleted_at
            except (KeyError, ValueError):
                raise PeerError("its answer is not an agent's") from None

    async def read(self, name: str, seen: Sighting, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        """A part of exactly the bytes that `look` saw."""
        query = {"object": name, "etag": seen.etag, "start": start, "stop": stop}
        async with (
            self._request("GET", seen.site, protocol.OBJECT, query) as response,
            contextlib.aclosing(self._chunks(response, seen.site, "read")) as chunks,
        ):
            async for chunk in chunks:
                yield chunk

    async def listing(
        self, site: str, prefix: str = "", rehash: bool = False
    ) -> AsyncGenerator[Listed, None]:
        """What the site's store really holds. Raises `PeerError` unless the listing is complete."""
        query = {"prefix": prefix, "rehash": int(rehash)}
        async with self._request("GET", site, protocol.LISTING, query) as response:
            try:
                async for line in response.content:
                    if not line.strip():
                        continue
                    listed = msgspec.json.decode(line, type=Listed)
                    if listed.end and listed.problem:
                        raise PeerError(listed.problem)
                    if listed.end:
                        return
                    yield listed
            except _FAILURES as error:
                raise _failure(error) from None
        raise PeerError("the listing was cut short")

    @contextlib.asynccontextmanager
    async def _request(
        self, method: str, site: str, path: str, query: dict[str, Any], statuses: tuple[int, ...] = (200,)
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        if site not in self._urls:
            raise PeerError("it has no url in this config")
        try:
            response = await self._session.request(
                method, self._urls[site] + path, params=query, allow_redirects=False
            )
        except _FAILURES as error:
            raise _failure(error) from None
        async with response:
            if response.status not in statuses:
                refusal = b""
                with contextlib.suppress(*_FAILURES):
                    refusal = await response.content.read(MAX_REFUSAL_BYTES)
                raise PeerError(f"HTTP {response.status} {refusal.decode(errors='replace')}".strip())
            if (answered := response.headers.get(protocol.SITE_HEADER)) != site:
                raise PeerError(f"its url leads to site {answered!r}")
            yield response

    async def _chunks(
        self, response: aiohttp.ClientResponse, site: str, purpose: str
    ) -> AsyncGenerator[bytes, None]:
        received = self._metrics.received_bytes.labels(site, purpose)
        try:
            async for chunk in response.content.iter_any():
                received.inc(len(chunk))
                yield chunk
        except _FAILURES as error:
            raise _failure(error) from None


def _failure(error: Exception) -> PeerError:
    # Not repr: some of aiohttp's errors hold the request's headers, and so the token.
    return PeerError(f"{type(error).__name__}: {error}".rstrip(": "))
