"""The `x-amz-checksum-*` family. An algorithm goes by the name of its header, and a value is in base64."""

import base64
import hashlib
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Mapping
from typing import Any, Protocol

from awscrt import checksums as crt

from controller.agent.api.s3.errors import S3Error, not_implemented

PREFIX = "x-amz-checksum-"
TYPE_HEADER = "x-amz-checksum-type"
ALGORITHM_HEADER = "x-amz-checksum-algorithm"
MODE_HEADER = "x-amz-checksum-mode"
FULL_OBJECT = "FULL_OBJECT"
COMPOSITE = "COMPOSITE"  # a checksum of the parts' checksums, followed by a dash and their count


class Hasher(Protocol):
    def update(self, chunk: bytes, /) -> None: ...

    def digest(self) -> bytes: ...


class _Crc:
    def __init__(self, extend: Callable[[bytes, int], int], size_bytes: int) -> None:
        self._extend = extend
        self._size_bytes = size_bytes
        self._value = 0

    def update(self, chunk: bytes, /) -> None:
        self._value = self._extend(chunk, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size_bytes)


class _XxHash:
    def __init__(self, state: Any) -> None:
        self._state = state

    def update(self, chunk: bytes, /) -> None:
        self._state.update(chunk)

    def digest(self) -> bytes:
        return bytes(self._state.finalize())


def new_md5() -> Hasher:
    return hashlib.md5(usedforsecurity=False)


_HASHERS: dict[str, Callable[[], Hasher]] = {
    f"{PREFIX}crc32": lambda: _Crc(crt.crc32, 4),
    f"{PREFIX}crc32c": lambda: _Crc(crt.crc32c, 4),
    f"{PREFIX}crc64nvme": lambda: _Crc(crt.crc64nvme, 8),
    f"{PREFIX}md5": new_md5,
    f"{PREFIX}sha1": hashlib.sha1,
    f"{PREFIX}sha256": hashlib.sha256,
    f"{PREFIX}sha512": hashlib.sha512,
    f"{PREFIX}xxhash64": lambda: _XxHash(crt.XXHash.new_xxhash64()),
    f"{PREFIX}xxhash3": lambda: _XxHash(crt.XXHash.new_xxhash3_64()),
    f"{PREFIX}xxhash128": lambda: _XxHash(crt.XXHash.new_xxhash3_128()),
}


class Checksums:
    """Works out several checksums of the same bytes."""

    def __init__(self, algorithms: Iterable[str | None]) -> None:
        self._hashers = {algorithm: _HASHERS[algorithm]() for algorithm in algorithms if algorithm}

    def update(self, chunk: bytes) -> None:
        for hasher in self._hashers.values():
            hasher.update(chunk)

    async def of(self, chunks: AsyncIterable[bytes]) -> AsyncGenerator[bytes, None]:
        """Hands the chunks on, and takes them in on their way."""
        async for chunk in chunks:
            self.update(chunk)
            yield chunk

    def values(self) -> dict[str, str]:
        return {name: base64.b64encode(hasher.digest()).decode() for name, hasher in self._hashers.items()}


def known_algorithm(algorithm: str) -> str:
    if algorithm not in _HASHERS:
        raise not_implemented(f"the checksum {algorithm}")
    return algorithm


def requested_algorithm(headers: Mapping[str, str]) -> str | None:
    """The one that a copy or a new multipart upload asks for."""
    label = headers.get(ALGORITHM_HEADER)
    return known_algorithm(PREFIX + label.lower()) if label else None


def label_of(algorithm: str) -> str:
    """Such as `CRC32C`."""
    return algorithm.removeprefix(PREFIX).upper()


def claimed_checksums(headers: Mapping[str, str]) -> dict[str, str]:
    claimed = {
        known_algorithm(name): value
        for name, value in headers.items()
        if name.startswith(PREFIX) and name not in (TYPE_HEADER, ALGORITHM_HEADER, MODE_HEADER)
    }
    if len(claimed) > 1:
        raise S3Error("InvalidRequest", f"A request may have only one {PREFIX}* value.")
    return claimed


def check_claims(claimed: Mapping[str, str], computed: Mapping[str, str]) -> None:
    for algorithm, value in claimed.items():
        if computed.get(algorithm) != value:
            raise S3Error("BadDigest", f"The {label_of(algorithm)} that you gave does not match the bytes.")


def composite(algorithm: str, of_parts: list[str]) -> dict[str, str]:
    checksums = Checksums([algorithm])
    checksums.update(b"".join(map(base64.b64decode, of_parts)))
    return {algorithm: f"{checksums.values()[algorithm]}-{len(of_parts)}"}


def type_of(checksums: Mapping[str, str]) -> str | None:
    if not checksums:
        return None
    return COMPOSITE if any("-" in value for value in checksums.values()) else FULL_OBJECT


def checksum_headers(checksums: Mapping[str, str]) -> dict[str, str]:
    """Those of a whole object."""
    kind = type_of(checksums)
    return {**checksums, TYPE_HEADER: kind} if kind else {}
