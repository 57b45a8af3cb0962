"""Sites whose agents have stopped, filled by the agent's own code but with no broker."""

import contextlib
import json
import secrets
import time

from controller.admin.leave.run import leave
from controller.agent.create import create
from controller.agent.local_objects import LocalObjects
from controller.agent.namespace import Details
from controller.agent.records import Copy
from controller.agent.state import take_charge
from controller.agent.trash import Trash
from controller.config import load_config
from controller.wire import Command
from tests.leave.stores import saved_in


class Stopped:
    """The objects are to end at `home`."""

    def __init__(self, folder, **stores):
        self.stores = stores
        self.save_to = folder / "saved"
        self.path = folder / "dynrep.toml"
        lines = ['origin = "home"', "[prices]", "transfer = 1", "[agent]", 'token = "secret"']
        for site, store in stores.items():
            lines += [f"[sites.{site}]", "storage = 1"]
            lines += [f"{key} = {json.dumps(value)}" for key, value in store.keys.items()]
        self.path.write_text("\n".join(lines))
        self.config = load_config(self.path, {})

    @contextlib.asynccontextmanager
    async def agent(self, site="home"):
        async with take_charge(site, self.config.sites[site]) as state:
            yield Agent(site, state)

    async def leave(self, empty_trash=False, agree=lambda findings: None):
        return await leave(self.config, "home", list(self.stores), self.save_to, empty_trash, agree)

    def saved(self):
        return saved_in(self.save_to)

    def contents(self):
        """Of every store, without the files that merely opening the agent's state changes."""
        return {
            (site, key): content
            for site, store in self.stores.items()
            for key, content in store.contents().items()
            if not key.startswith((".dynrep/agent.db", ".dynrep/reserve"))
        }


class Agent(LocalObjects):
    def __init__(self, site, state):
        super().__init__(
            site, state.store, state.database, time.time, lambda: secrets.token_hex(16), state.reserve
        )

    async def keep(self, name, content, headers=None, version="v1"):
        """As a transfer does or, with no `version`, a write."""

        async def chunks():
            yield content

        headers = headers or {}
        received = await self.stage(chunks(), headers.get("content-type"), headers)
        copy = Copy(
            version=version,
            checksum=received.checksum,
            size=received.size,
            written_at=time.time(),
            came_by="transfer",
            stamp=received.staged.stamp,
            details=Details(headers=headers),
        )
        async with self.exclusive(name) as locked:
            await self.install(locked, received.staged, copy, overwrite=True)
        await self.store.discard(received.staged)

    async def adopt(self, name):
        """As an import does."""
        entry = await self.store.stat(name)
        command = Command(
            command="create",
            object=name,
            version="v1",
            seq=1,
            reason="import",
            size=entry.size,
            written_at=time.time(),
        )
        async with self.exclusive(name) as locked:
            await create(self, locked, command)
            await locked.save()

    async def hide(self, name):
        """As a delete does, until its drop."""
        async with self.exclusive(name) as locked:
            await locked.save(deleted_at=time.time() + 1)

    async def drop(self, name, to=None):
        """The bytes go for good, or to the "trash", or "aside"."""
        async with self.exclusive(name) as locked:
            entry = await self.store.stat(name)
            if to == "trash":
                await Trash(self).add(name, entry, locked.record.copy, time.time(), 3600)
            elif to == "aside":
                await self.store.set_aside(name, entry, self.unique())
            else:
                await self.store.remove(name, entry)
            await locked.save(copy=None)
