"""Leaves dynrep: one site's store keeps every object, and dynrep's own files go from each site.

This is safe because it drops no copy. `dynrep drain` has moved the objects beforehand, with the usual checks,
and a site that still has a copy is refused. No agent may be running, and this process holds their locks. Each
site is checked, and the operator agrees, before any object changes. The only bytes that then go are those
under `.dynrep/` and in the agent's state. Of these, an escaped object has first been put under its own key or
saved, and read back there. Bytes that were set aside are saved too, and the trash goes only if the operator
says so.

Until a store is sealed, nothing but unfinished uploads has been deleted, and its agent could start again. So
a run that was cut short before that is simply made again. After that, a new run only finishes the clearing.
"""

import asyncio
import contextlib
import itertools
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from controller.admin.leave.bucket import PlainBucket
from controller.admin.leave.clearing import clear, seal, sealed_id, state_paths
from controller.admin.leave.folder import PlainFolder
from controller.admin.leave.plain import CannotHoldError, PlainStore, StoredObject
from controller.admin.leave.saving import Saved
from controller.admin.leave.survey import OBJECTS_AT_ONCE, Findings, Survey
from controller.admin.leave.text import problems_text
from controller.agent.database import AgentDatabase
from controller.agent.local_objects import LocalObjects
from controller.agent.peers import open_peers
from controller.agent.ports import PeerError
from controller.agent.state import database_path, take_charge
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.stores.location import open_store
from controller.agent.stores.marker import MARKER
from controller.config import Config
from controller.config.site import SiteSection
from controller.errors import DynrepError, UsageError


async def leave(
    config: Config,
    target: str,
    sites: list[str],
    save_to: Path,
    empty_trash: bool,
    agree: Callable[[dict[str, Findings]], None],
) -> dict[str, Findings]:
    """`agree` is shown what is to be done at each of `sites`, and raises to leave everything as it is."""
    _check_save_to(config, save_to)
    await _refuse_running_agents(config)
    async with contextlib.AsyncExitStack() as stack:
        # The target comes last, so that a failure at another site leaves it able to take that site's objects.
        leaving = [
            _Site(name, config.sites[name], name == target) for name in sorted(sites, key=target.__eq__)
        ]
        for site in leaving:
            with _naming(site.name, "Nothing was changed"):
                await site.look(stack, empty_trash)
        if problems := {site.name: site.problems for site in leaving if site.problems}:
            raise DynrepError(problems_text(problems))
        findings = {site.name: site.findings for site in leaving}
        if any(found.state != "clear" for found in findings.values()):
            agree(findings)  # nothing else is running, so it may block
        for site in leaving:
            with _naming(site.name, "No object is lost; run this again"):
                await site.leave(save_to)
    return findings


class _Site:
    def __init__(self, name: str, section: SiteSection, stays: bool) -> None:
        self.name = name
        self.findings = Findings(stays)
        self.problems: dict[str, list[str]] = {}
        self._section = section
        self._store = open_store(name, section)
        self._database_path = database_path(name, section, self._store)
        self._plain: PlainStore
        if isinstance(section.store, Path):
            self._plain = PlainFolder(section.store)
        else:
            self._plain = PlainBucket(name, section)
        self._survey: Survey | None = None
        self._charge = contextlib.AsyncExitStack()

    async def look(self, stack: contextlib.AsyncExitStack, empty_trash: bool) -> None:
        marker = await self._store.read_marker()
        if marker is None:
            await self._check_clear()
            self.findings.state = "clear"
        elif (store_id := sealed_id(marker)) is not None:
            await self._check_state_is_of(store_id)
            self.findings.state = "half cleared"
        else:
            await stack.enter_async_context(self._charge)
            await self._take_survey(empty_trash)

    async def leave(self, save_to: Path) -> None:
        if self._survey is not None:
            with contextlib.closing(Saved(save_to / f"{self.name}-{self._store.id[:8]}")) as saved:
                await self._save_and_make_plain(self._survey, saved)
            for upload in self._survey.uploads:
                await self._plain.abort(upload)
            await seal(self._store)
            await self._charge.aclose()
        if self.findings.state == "clear":
            await self._plain.remove_own_folders()
        else:
            await clear(self._plain, self._database_path.parent)

    async def _check_clear(self) -> None:
        own_files = [path async for path in self._plain.own_files()]
        if own_files or self._database_path.exists():
            raise DynrepError(
                f"{self._store.location} has no {MARKER}, but the agent of {self.name} has other files. "
                "The store was swapped, emptied or is not mounted, so nothing was changed"
            )

    async def _check_state_is_of(self, store_id: str) -> None:
        if self._database_path.exists():
            with contextlib.closing(AgentDatabase(self._database_path)) as database:
                if await database.store_id() not in (None, store_id):
                    raise UsageError(f"sites.{self.name}.state: {self._database_path} is another store's")

    async def _take_survey(self, empty_trash: bool) -> None:
        if not self._database_path.exists():
            raise UsageError(
                f"the records of {self.name} are not at {self._database_path}. Run this on each agent's "
                "machine, with --site. If they are lost, start the agents and run `dynrep recover`"
            )
        state = await self._charge.enter_async_context(take_charge(self.name, self._section))
        self._store = state.store
        # As an agent does when it starts: a write that a crash cut short is finished, or forgotten.
        await LocalObjects(
            self.name, state.store, state.database, time.time, lambda: secrets.token_hex(16), state.reserve
        ).recover()
        listing = self._charge.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._survey = Survey(state, self._plain, self.findings.stays, listing)
        await self._survey.run(self._database_path.parent, empty_trash)
        self.findings = self._survey.findings
        self.problems = self._survey.problems

    async def _save_and_make_plain(self, survey: Survey, saved: Saved) -> None:
        self.findings.lost_headers = {}  # from here on, what the store really refused
        in_place = (stored for stored in survey.objects() if not stored.entry.escaped)
        while batch := list(itertools.islice(in_place, OBJECTS_AT_ONCE)):
            outcomes = await asyncio.gather(
                *(self._make_plain(one, saved) for one in batch), return_exceptions=True
            )
            for outcome in outcomes:
                if outcome is not None:
                    raise outcome
        for stored in survey.objects():
            if stored.entry.escaped:  # one at a time, since each may be in the way of the next
                await self._make_plain(stored, saved)
        for stored in survey.strays:
            await self._save(stored, saved)
        for key, name in survey.aside.items():
            if (entry := await self._store.aside_entry(key)) is None:
                raise ChangedError(f"the bytes of {name!r} that were set aside are gone")
            async with contextlib.aclosing(self._store.read_aside(key, entry)) as chunks:
                await saved.add_bytes(name, "these bytes were set aside", chunks, None, entry.headers)
        if await saved.finish():
            self.findings.saved_in = str(saved.folder)

    async def _make_plain(self, stored: StoredObject, saved: Saved) -> None:
        if await self._store.stat(stored.name) != stored.entry:
            raise ChangedError(
                f"{stored.name!r} has changed since it was checked; stop whatever writes to it"
            )
        lost = {}
        if stored.name not in self.findings.saved:
            try:
                lost = await self._plain.make_plain(stored)
            except CannotHoldError as error:
                self.findings.saved[stored.name] = str(error)
        if stored.name in self.findings.saved:
            await self._save(stored, saved)
        elif lost:
            self.findings.count_lost(lost)
            saved.add_headers(stored.name, lost)

    async def _save(self, stored: StoredObject, saved: Saved) -> None:
        name = stored.name
        async with contextlib.aclosing(self._store.read(name, stored.entry, 0, stored.entry.size)) as chunks:
            await saved.add_bytes(name, self.findings.saved[name], chunks, stored.checksum, stored.headers)


def _check_save_to(config: Config, save_to: Path) -> None:
    for name, site in config.sites.items():
        places = [site.store] if isinstance(site.store, Path) else []
        places += state_paths(site.state) if site.state else []
        if any(save_to.is_relative_to(place.resolve()) for place in places):
            raise UsageError(f"--save-to: {save_to} lies in the store or the state of {name}")
    if save_to.exists() and not save_to.is_dir():
        raise UsageError(f"--save-to: {save_to} is not a folder")


async def _refuse_running_agents(config: Config) -> None:
    """An agent at any site could still take a write."""

    async def is_running(site: str) -> bool:
        with contextlib.suppress(PeerError):
            await peers.identity(site)
            return True
        return False

    async with open_peers(config) as peers:
        answers = await asyncio.gather(*map(is_running, peers.others))
    if running := list(itertools.compress(peers.others, answers)):
        raise UsageError(f"stop every agent first: clients can still write at {', '.join(running)}")


@contextlib.contextmanager
def _naming(site: str, advice: str) -> Iterator[None]:
    try:
        yield
    except (StoreError, ChangedError, OSError) as error:
        raise DynrepError(f"at {site}: {error}. {advice}") from None
