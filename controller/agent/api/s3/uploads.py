"""The multipart uploads that were begun at this site, kept on its disk.

Each upload is a folder with `upload.json` and a file for each part. A part is written in `incoming`, made
durable, and then renamed into place, so a crash leaves it whole or absent. An upload ends when its folder is
renamed into `incoming`, which is emptied at every start. This deletes only bytes that never became an object,
or that the namespace has stored: at an abort, after a completion, or when no part came for a long time.
"""

import asyncio
import contextlib
import logging
import os
import re
import secrets
import shutil
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from controller.agent import reserve
from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.parts import UploadedPart, describe_part, part_file, read_part
from controller.agent.api.s3.request import whole_number
from controller.agent.stores.base import StoreFullError
from controller.agent.stores.disk import on_disk, spool, sync_folder, write_new

log = logging.getLogger(__name__)

FORMAT = 1
MAX_UPLOADS = 10_000
MAX_PARTS = 10_000
MAX_RECEIPTS = 10_000
# Parts leave this much of the disk free, so that they never make the agent give up its ballast.
SPARE_BYTES = 2 * reserve.MAX_BYTES
_RECORD = "upload.json"
_ID = re.compile(r"[0-9a-f]{48}")


class Upload(Struct, frozen=True, kw_only=True):
    format: int
    id: str  # sorts by the time at which the upload began
    name: str
    began_at: float
    headers: dict[str, str]
    algorithm: str | None
    checksum_type: str | None


class Receipt(NamedTuple):
    """How an upload was completed, for a client that missed the answer and asks again."""

    name: str
    parts: bytes  # a hash of their list
    etag: str
    checksums: dict[str, str]


def part_number(text: str) -> int:
    return whole_number(text, "A part's number", 1, MAX_PARTS)


def no_such_upload() -> S3Error:
    advice = "It was completed or aborted, or was begun at another site, which alone knows it."
    return S3Error("NoSuchUpload", f"This site has no such upload. {advice}")


class Uploads:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._incoming = folder / "incoming"
        self._open: dict[str, Upload] = {}
        self._locks: dict[str, asyncio.Lock] = {}
        self._arriving: Counter[str] = Counter()  # how many parts each upload is taking in
        self._promised_bytes = 0  # to those parts
        self._receipts: OrderedDict[str, Receipt] = OrderedDict()

    async def load(self) -> None:
        for upload in await on_disk(self._recover):
            self._add(upload)

    def __len__(self) -> int:
        return len(self._open)

    def under(self, prefix: str) -> list[Upload]:
        """In the order of their names, and then of their beginnings."""
        found = [upload for upload in self._open.values() if upload.name.startswith(prefix)]
        return sorted(found, key=lambda upload: (upload.name, upload.id))

    def find(self, upload_id: str, name: str) -> Upload:
        upload = self._open.get(upload_id)
        if upload is None or upload.name != name:
            raise no_such_upload()
        return upload

    def knows(self, upload_id: str) -> bool:
        """Whether it is open here, or was lately completed here."""
        return upload_id in self._open or upload_id in self._receipts

    def receipt(self, upload_id: str) -> Receipt | None:
        return self._receipts.get(upload_id)

    async def begin(
        self, name: str, headers: dict[str, str], algorithm: str | None, checksum_type: str | None
    ) -> Upload:
        if len(self._open) >= MAX_UPLOADS:
            raise S3Error("SlowDown", f"This site has {MAX_UPLOADS} open uploads. Complete or abort some.")
        upload = Upload(
            format=FORMAT,
            id=f"{time.time_ns():016x}{secrets.token_hex(16)}",
            name=name,
            began_at=time.time(),
            headers=headers,
            algorithm=algorithm,
            checksum_type=checksum_type,
        )
        await on_disk(self._check_room, 0)
        await on_disk(self._create, upload)
        self._add(upload)
        return upload

    async def add_part(
        self,
        upload: Upload,
        number: int,
        chunks: AsyncIterable[bytes],
        size: int | None,
        algorithm: str | None,
    ) -> UploadedPart:
        """Nothing changes if `chunks` raises. Of two parts with one number, the later to end stays."""
        with self._taking_in(upload, size or 0):
            await on_disk(self._check_room, self._promised_bytes)
            async with contextlib.aclosing(part_file(number, self._while_room(chunks), algorithm)) as content:
                spooled = await spool(self._incoming, content, None, durable=True)
            try:
                async with self.holding(upload):
                    return await on_disk(self._place, spooled, self._part_path(upload, number))
            finally:
                await on_disk(spooled.unlink, True)

    async def parts(self, upload: Upload, numbers: list[int]) -> list[UploadedPart | None]:
        return await on_disk(lambda: [describe_part(self._part_path(upload, number)) for number in numbers])

    async def part_numbers(self, upload: Upload) -> list[int]:
        async with self.holding(upload):
            names = await on_disk(os.listdir, self._folder / upload.id)
        return sorted(int(name) for name in names if name.isdecimal())

    async def read(self, upload: Upload, parts: list[UploadedPart]) -> AsyncGenerator[bytes, None]:
        for part in parts:
            async with contextlib.aclosing(read_part(self._part_path(upload, part.number), part)) as chunks:
                async for chunk in chunks:
                    yield chunk

    @contextlib.asynccontextmanager
    async def holding(self, upload: Upload) -> AsyncIterator[None]:
        """Meanwhile no part changes, and nobody else ends the upload. Raises if it has ended."""
        if upload.id not in self._open:
            raise no_such_upload()
        async with self._locks[upload.id]:
            if upload.id not in self._open:
                raise no_such_upload()
            yield

    async def end(self, upload: Upload, receipt: Receipt | None = None) -> None:
        """Deletes the parts. The caller holds the upload."""
        ended = self._incoming / upload.id
        await on_disk((self._folder / upload.id).rename, ended)
        del self._open[upload.id]
        del self._locks[upload.id]
        if receipt is not None:
            self._receipts[upload.id] = receipt
            if len(self._receipts) > MAX_RECEIPTS:
                self._receipts.popitem(last=False)
        await on_disk(sync_folder, self._folder)
        await on_disk(shutil.rmtree, ended, True)

    async def abort(self, upload: Upload) -> None:
        async with self.holding(upload):
            await self.end(upload)

    async def abort_idle_since(self, cutoff: float) -> int:
        """Returns how many uploads it aborted."""
        aborted = 0
        for upload in [upload for upload in self._open.values() if upload.began_at < cutoff]:
            with contextlib.suppress(S3Error):  # its client has ended it meanwhile
                async with self.holding(upload):
                    last_part_at = (await on_disk((self._folder / upload.id).stat)).st_mtime
                    if last_part_at < cutoff and upload.id not in self._arriving:
                        await self.end(upload)
                        aborted += 1
        return aborted

    def _add(self, upload: Upload) -> None:
        self._open[upload.id] = upload
        self._locks[upload.id] = asyncio.Lock()

    def _part_path(self, upload: Upload, number: int) -> Path:
        return self._folder / upload.id / f"{number:05}"

    @contextlib.contextmanager
    def _taking_in(self, upload: Upload, size: int) -> Iterator[None]:
        self._arriving[upload.id] += 1
        self._promised_bytes += size
        try:
            yield
        finally:
            self._arriving -= Counter([upload.id])
            self._promised_bytes -= size

    async def _while_room(self, chunks: AsyncIterable[bytes]) -> AsyncGenerator[bytes, None]:
        """Others fill the disk too, and a part need not say its size."""
        unchecked_bytes = 0
        async for chunk in chunks:
            unchecked_bytes += len(chunk)
            if unchecked_bytes > SPARE_BYTES // 2:
                await on_disk(self._check_room, 0)
                unchecked_bytes = 0
            yield chunk

    def _check_room(self, size: int) -> None:
        if shutil.disk_usage(self._folder).free < size + SPARE_BYTES:
            raise StoreFullError("the disk that holds this site's multipart uploads is full")

    def _create(self, upload: Upload) -> None:
        draft = self._incoming / upload.id
        draft.mkdir()
        try:
            write_new(draft / _RECORD, msgspec.json.encode(upload))
            draft.rename(self._folder / upload.id)
        except OSError:
            shutil.rmtree(draft, ignore_errors=True)
            raise
        sync_folder(self._folder)

    def _place(self, spooled: Path, path: Path) -> UploadedPart:
        part = describe_part(spooled)
        if part is None:
            raise OSError("a part could not be read back")
        spooled.replace(path)
        sync_folder(path.parent)
        return part

    def _recover(self) -> list[Upload]:
        shutil.rmtree(self._incoming, ignore_errors=True)
        self._incoming.mkdir(parents=True, exist_ok=True)
        sync_folder(self._folder.parent)
        found = (_read_record(path) for path in self._folder.iterdir() if _ID.fullmatch(path.name))
        return [upload for upload in found if upload is not None]


def _read_record(folder: Path) -> Upload | None:
    """An upload that this release cannot read is left as it is."""
    try:
        upload = msgspec.json.decode((folder / _RECORD).read_bytes(), type=Upload)
        if upload.format != FORMAT or upload.id != folder.name:
            raise ValueError(f"it has the format {upload.format} and the id {upload.id}")
    except (OSError, ValueError, msgspec.DecodeError) as error:
        log.warning("cannot read a multipart upload", extra={"folder": str(folder), "cause": str(error)})
        return None
    return upload
