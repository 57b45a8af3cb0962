"""Reads one version's bytes from the other sites that hold it."""

import contextlib
import hashlib
from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple

from msgspec.structs import replace

from controller.agent.namespace import Details
from controller.agent.peers import HttpPeers
from controller.agent.ports import PeerError
from controller.agent.protocol import Sighting
from controller.agent.rate_cap import IsUrgent, always


class Parcel(NamedTuple):
    site: str
    chunk: bytes


class Remote:
    def __init__(self, peers: HttpPeers, name: str, holders: list[Sighting]) -> None:
        """All `holders` have the same bytes. They are tried in this order."""
        self._peers = peers
        self._name = name
        self._holders = holders
        self.seen = holders[0]

    @property
    def is_hashed(self) -> bool:
        """If not, the ETag is a shorter stand-in for the checksum."""
        return len(self.seen.checksum) == 2 * hashlib.sha256().digest_size

    def prefer(self, site: str) -> None:
        """The controller says that `site` has these bytes."""
        self.seen = replace(self.seen, site=site)
        self._holders = [self.seen, *(seen for seen in self._holders if seen.site != site)]

    async def fetch(
        self, start: int, stop: int, *, is_first: bool, is_urgent: IsUrgent = always
    ) -> AsyncGenerator[Parcel, None]:
        """Where one holder breaks off, the next goes on. The caller counts and books what comes."""
        failure = PeerError("no site has the object")
        for seen in self._holders:
            try:
                async with contextlib.aclosing(
                    self._peers.read(self._name, seen, start, stop, is_first, is_urgent)
                ) as chunks:
                    async for chunk in chunks:
                        start += len(chunk)
                        if start > stop:
                            raise PeerError("it sent more than was asked for")
                        yield Parcel(seen.site, chunk)
                if start == stop:
                    return
                failure = PeerError(f"{seen.site} sent less than was asked for")
            except PeerError as error:
                failure = PeerError(f"{seen.site}: {error}")
            if start > stop:
                break
        raise failure

    async def read(self, span: range, *, is_first: bool = True) -> AsyncGenerator[bytes, None]:
        """A remote read, which keeps nothing."""
        async with contextlib.aclosing(self.fetch(span.start, span.stop, is_first=is_first)) as parcels:
            async for site, chunk in parcels:
                self.count(site, len(chunk), for_copy=False)
                self.book(site, len(chunk))
                yield chunk

    async def details(self, site: str, version: str, checksum: str) -> Details | None:
        """None if `site` does not tell. The directory then supplies them."""
        with contextlib.suppress(PeerError):
            return await self._peers.details(site, self._name, version, checksum)
        return None

    def count(self, site: str, size_bytes: int, *, for_copy: bool) -> None:
        """For the metrics."""
        self._peers.count_received(site, size_bytes, for_copy)

    def book(self, site: str, size_bytes: int) -> None:
        """For the confirmed bill, once it is known that the bytes made no copy."""
        self._peers.remote_read_bytes[site] += size_bytes


async def checked(
    chunks: AsyncGenerator[bytes, None], size: int, checksum: str, on_damage: Callable[[], None]
) -> AsyncGenerator[bytes, None]:
    """Withholds an object's last chunk unless all of it has the checksum."""
    digest = hashlib.sha256()
    async with contextlib.aclosing(chunks):
        async for chunk in chunks:
            digest.update(chunk)
            size -= len(chunk)
            if size <= 0 and digest.hexdigest() != checksum:
                on_damage()
                raise PeerError("the bytes from another site do not have their checksum")
            yield chunk
