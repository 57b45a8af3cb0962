"""Finds out whether a site can be left, and what that takes. It changes no object.

The site that stays must hold each object that its directory lists, with the checksum that is listed. Any
other site must hold no copy at all. At both, every file under `.dynrep/` must be accounted for.
"""

import asyncio
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import msgspec

from controller.admin.leave.clearing import UPLOADS_FOLDER, is_own_file
from controller.admin.leave.plain import CannotHoldError, OpenUpload, PlainStore, StoredObject, checksum_of
from controller.agent.api.s3.uploads import Uploads
from controller.agent.details import found_headers
from controller.agent.directory.changes import NameChange
from controller.agent.directory.table import DirectoryTable
from controller.agent.records import Record
from controller.agent.spreading import spool
from controller.agent.state import SiteState
from controller.agent.stores import names
from controller.agent.stores.base import ChangedError, Entry, StoreError, UnreadableError
from controller.agent.stores.disk import on_disk

OBJECTS_AT_ONCE = 8

# Why a site cannot be left yet, and what to do about it.
RECORDS_LOST = "its agent has lost its records; start the agents and run `dynrep recover`"
UNSENT = "its agent has changes that it has not finished or announced; let it run with the controller"
NOT_HERE = "these objects are not here; drain the other sites, or delete the objects if they are lost"
DIFFERENT = "these objects have other bytes than their latest version; run `dynrep verify --rehash --repair`"
UNREADABLE = "these cannot be read"
UNDRAINED = "it still holds these copies; take out keep_origin and the rules, and drain it until it is empty"
UNDROPPED = "these deleted objects wait for their drop; let the controller run, with drops not paused"
IN_TRASH = "these deleted objects are in its trash; undelete those that you want, then give --empty-trash"
FOREIGN = f"these files under {names.OWN}/ are not dynrep's; move them away"


@dataclass
class Findings:
    """What leaving does at one site, in the keys of its JSON."""

    stays: bool
    state: str = "in use"  # or "half cleared", or "clear"
    objects: int = 0
    size_bytes: int = 0
    saved: dict[str, str] = field(default_factory=dict)  # why each object cannot stay under its key
    set_aside: list[str] = field(default_factory=list)
    lost_headers: dict[str, int] = field(default_factory=dict)  # how many objects lose each
    trash: list[str] = field(default_factory=list)
    uploads: list[str] = field(default_factory=list)
    other_uploads: list[str] = field(default_factory=list)
    uploads_problem: str | None = None
    untracked: list[str] = field(default_factory=list)
    saved_in: str | None = None

    def count_lost(self, headers: dict[str, str]) -> None:
        for header in headers:
            self.lost_headers[header] = self.lost_headers.get(header, 0) + 1


class Survey:
    def __init__(self, state: SiteState, plain: PlainStore, stays: bool, listing: IO[bytes]) -> None:
        """`listing` takes the list of objects, which need not fit in memory."""
        self.findings = Findings(stays)
        self.problems: dict[str, list[str]] = {}
        self.strays: list[StoredObject] = []  # escaped bytes that are no object of the site's
        self.aside: dict[str, str] = {}  # names, by the keys under which their bytes are set aside
        self.uploads: list[OpenUpload] = []
        self._store = state.store
        self._database = state.database
        self._plain = plain
        self._listing = listing

    async def run(self, state_folder: Path, empty_trash: bool) -> None:
        if self._database.were_lost:
            self.problems[RECORDS_LOST] = []
            return
        begun_writes = await on_disk(lambda: list((state_folder / spool.FOLDER).glob("*.json")))
        if begun_writes or await self._database.outbox_size():
            self.problems[UNSENT] = []
        if self.findings.stays:
            await self._check_objects()
        await self._look_through_store()
        await self._look_through_own_files()
        await self._find_uploads(state_folder / UPLOADS_FOLDER)
        if self.findings.trash and not empty_trash:
            self.problems[IN_TRASH] = self.findings.trash
        await self._store.check_identity()  # an unmounted store would have looked empty

    def objects(self) -> Iterator[StoredObject]:
        self._listing.seek(0)
        return (msgspec.json.decode(line, type=StoredObject) for line in self._listing)

    def _note(self, problem: str, name: str) -> None:
        self.problems.setdefault(problem, []).append(name)

    @contextlib.contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (StoreError, ChangedError) as error:
            self._note(UNREADABLE, f"{name}: {error}")

    async def _check_objects(self) -> None:
        def next_batch(directory: DirectoryTable) -> list[NameChange]:
            found: list[NameChange] = []
            start = lowest
            while len(found) < OBJECTS_AT_ONCE and (change := directory.first_object(start)):
                found.append(change)
                start = f"{change.name}\0"
            return found

        lowest = ""
        while batch := self._database.glance(next_batch):
            for stored in filter(None, await asyncio.gather(*map(self._checked, batch))):
                await self._plan(stored)
            lowest = f"{batch[-1].name}\0"

    async def _checked(self, change: NameChange) -> StoredObject | None:
        name = change.name
        with self._reading(name):
            if (entry := await self._store.stat(name)) is None:
                self._note(NOT_HERE, name)
                return None
            stored = await self._hashed(name, entry, change)
            if stored.checksum == change.checksum:
                return stored
            self._note(DIFFERENT, name)
        return None

    async def _plan(self, stored: StoredObject) -> None:
        self._listing.write(msgspec.json.encode(stored) + b"\n")
        self.findings.objects += 1
        self.findings.size_bytes += stored.entry.size
        try:
            if stored.entry.escaped:
                await self._plain.check_key(stored)
        except CannotHoldError as error:
            self.findings.saved[stored.name] = str(error)
            return
        if not self._plain.keeps_headers:
            self.findings.count_lost(stored.headers)

    async def _hashed(self, name: str, entry: Entry, change: NameChange | None = None) -> StoredObject:
        async with contextlib.aclosing(self._store.read(name, entry, 0, entry.size)) as chunks:
            checksum = await checksum_of(chunks)
        if change is not None and change.details is not None:
            return StoredObject(name, entry, checksum, change.details.headers)
        copy = (await self._database.get(name)).copy
        return StoredObject(name, entry, checksum, found_headers(entry, copy.content_type if copy else None))

    def _is_checked(self, name: str) -> bool:
        change = self._database.glance(lambda directory: directory.get(name))
        return self.findings.stays and change is not None and not change.deleted

    async def _is_copy(self, name: str, entry: Entry) -> bool:
        return (await self._database.get(name)).copy_of(entry) is not None

    async def _look_through_store(self) -> None:
        async with contextlib.aclosing(self._store.list()) as found:
            async for name, entry in found:
                if self._is_checked(name):
                    continue
                if isinstance(entry, Entry) and entry.escaped:
                    continue  # `_look_at_escaped` judges these, since they are the ones that would be cleared
                if isinstance(entry, Entry) and await self._is_copy(name, entry):
                    self._note(UNDROPPED if self.findings.stays else UNDRAINED, name)
                elif isinstance(entry, UnreadableError) and (await self._database.get(name)).copy is not None:
                    self._note(UNREADABLE, f"{name}: {entry}")  # it may be a copy, and the last
                else:
                    self.findings.untracked.append(name.encode(errors="replace").decode())

    async def _look_through_own_files(self) -> None:
        """A listing of objects passes over what it cannot name, and no bytes may be cleared unseen."""
        async for path in self._plain.own_files():
            folder, _, rest = path.partition("/")
            with self._reading(f"{names.OWN}/{path}"):
                if not is_own_file(path):
                    self._note(FOREIGN, path)
                elif folder == names.ESCAPED_FOLDER and not rest.endswith(names.NAME_SUFFIX):
                    await self._look_at_escaped(path)
                elif folder == "aside" and rest.endswith("/bytes"):
                    await self._look_at_aside(rest.removesuffix("/bytes"))

    async def _look_at_escaped(self, path: str) -> None:
        name = names.unescaped(f"{names.OWN}/{path}", await self._store.read_note(path + names.NAME_SUFFIX))
        if name is None:
            raise StoreError("the note with its name is lost or damaged")
        if self._is_checked(name):
            return
        entry = await self._store.stat(name)
        if entry is None or not entry.escaped:
            return
        if await self._is_copy(name, entry):
            self._note(UNDROPPED if self.findings.stays else UNDRAINED, name)
        else:
            self.strays.append(await self._hashed(name, entry))
            self.findings.saved[name] = "its agent has no record of these bytes"

    async def _look_at_aside(self, key: str) -> None:
        name = (await self._store.read_note(f"aside/{key}/name") or b"").decode(errors="replace")
        if key.startswith("trash-"):
            self.findings.trash.append(name)
        else:
            self.aside[key] = name
            self.findings.set_aside.append(name)

    async def _find_uploads(self, folder: Path) -> None:
        """Those that clients began at the S3 API, and those that the agent began in its bucket."""
        if await on_disk(folder.is_dir):
            at_api = Uploads(folder)
            await at_api.load()
            self.findings.uploads += [upload.name for upload in at_api.under("")]
        try:
            in_bucket = await self._plain.open_uploads()
        except StoreError as error:  # listing them takes a right that an agent does not need
            self.findings.uploads_problem = str(error)
            return
        for upload in in_bucket:
            # A bucket does not say who began an upload. The agent saves a record before it does.
            if upload.key.startswith(f"{names.OWN}/") or await self._database.get(upload.key) != Record():
                self.uploads.append(upload)
                self.findings.uploads.append(upload.key)
            else:
                self.findings.other_uploads.append(upload.key)
