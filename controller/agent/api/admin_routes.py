"""What an agent serves to the operators' commands. They show the same token as agents do."""

import contextlib
from collections.abc import AsyncGenerator, Callable

from aiohttp import web

from controller.agent import protocol
from controller.agent.api.serving import Answers, Handler, guarded, query_values
from controller.agent.clock import SiteClock
from controller.agent.database import AgentDatabase
from controller.agent.listings import inventory_of, list_store, take_inventory
from controller.agent.local_objects import LocalObjects
from controller.agent.ownership import Ownership
from controller.agent.protocol import Line, TrashLine
from controller.agent.stores.base import ChangedError
from controller.agent.stores.folder import FolderStore
from controller.agent.trash import Trash
from controller.agent.writes import Writes
from controller.config.site import AgentSection
from controller.sources.event_json import MAX_SECONDS
from controller.wire import rules_digest


class AdminRoutes:
    def __init__(
        self,
        objects: LocalObjects,
        database: AgentDatabase,
        ownership: Ownership,
        clock: SiteClock,
        writes: Writes,
        agent: AgentSection,
        on_new_owner: Callable[[], None],
        pending_commands: Callable[[], int],
    ) -> None:
        self._objects = objects
        self._database = database
        self._ownership = ownership
        self._clock = clock
        self._writes = writes
        self._on_new_owner = on_new_owner
        self._pending_commands = pending_commands
        self._token = agent.peer_token()
        self._answers = Answers(objects.site, agent.peer_timeout_seconds)

    def routes(self) -> list[web.RouteDef]:
        return [
            # These two answer on the wrong store too: they are how an operator learns of it and accepts it.
            web.get(protocol.IDENTITY, guarded(self._token, self._identity)),
            web.post(protocol.OWNER, guarded(self._token, self._set_owner)),
            web.get(protocol.LISTING, self._guarded(self._listing), allow_head=False),
            web.get(protocol.INVENTORY, self._guarded(self._inventory), allow_head=False),
            web.get(protocol.TRASH, self._guarded(self._trash), allow_head=False),
            web.delete(protocol.TRASH, self._guarded(self._clear_trash)),
            web.get(protocol.UNDELETE, self._guarded(self._undeletable), allow_head=False),
            web.post(protocol.UNDELETE, self._guarded(self._undelete)),
        ]

    def _guarded(self, handler: Handler) -> Handler:
        return guarded(self._token, handler, self._ownership.check_serving)

    async def _identity(self, request: web.Request) -> web.StreamResponse:
        store = self._objects.store
        identity = await self._ownership.identity()
        identity.commands = self._pending_commands()
        identity.full = self._objects.space.full
        identity.rules = rules_digest(self._objects.rules)
        if request.query.get("ask_store") == "1":
            await store.check_identity()
            old_versions = await store.old_versions()
            identity.old_versions = old_versions.state
            identity.old_versions_detail = old_versions.detail
        identity.time = self._clock.wall()
        return self._answers.json(identity)

    async def _set_owner(self, request: web.Request) -> web.StreamResponse:
        store, catalog, recovered = query_values(request, "store", "catalog", "recovered")
        if store != self._objects.store.id:
            raise web.HTTPConflict(text="the agent has another store by now")
        await self._objects.with_room(lambda: self._ownership.take_owner(catalog, recovered == "1"))
        self._on_new_owner()
        return self._answers.json(await self._ownership.identity())

    async def _listing(self, request: web.Request) -> web.StreamResponse:
        prefix = request.query.get("prefix", "")
        rehash = request.query.get("rehash") == "1"
        exact = request.query.get("exact") == "1"
        return await self._answers.lines(request, list_store(self._objects, prefix, rehash, exact))

    async def _inventory(self, request: web.Request) -> web.StreamResponse:
        # A folder's times are this machine's, and a bucket's are the provider's.
        is_folder = isinstance(self._objects.store, FolderStore)
        correction = self._clock.correction_seconds if is_folder else 0.0

        async def one(name: str) -> AsyncGenerator[Line, None]:
            yield await inventory_of(self._objects, name, correction)

        if (name := request.query.get("object")) is not None:
            return await self._answers.lines(request, one(name))
        return await self._answers.lines(
            request, take_inventory(self._objects, self._database.all(), correction)
        )

    async def _trash(self, request: web.Request) -> web.StreamResponse:
        (prefix,) = query_values(request, "prefix")

        async def lines() -> AsyncGenerator[Line, None]:
            async for item in self._database.all_trash():
                if item.object.startswith(prefix):
                    yield TrashLine(item=item)

        return await self._answers.lines(request, lines())

    async def _clear_trash(self, request: web.Request) -> web.StreamResponse:
        """Takes one item by its key, so that nothing goes which the operator has not seen listed."""
        name, key = query_values(request, "object", "key")
        for item in await self._database.trash_of(name):
            if item.key == key:
                await Trash(self._objects).clear(item)
        return self._answers.json(None)

    async def _undeletable(self, request: web.Request) -> web.StreamResponse:
        (name,) = query_values(request, "object")
        return self._answers.json(await self._writes.undeletable(name))

    async def _undelete(self, request: web.Request) -> web.StreamResponse:
        name, deleted_at = query_values(request, "object", "deleted_at")

        async def lines(deleted_at: float) -> AsyncGenerator[Line, None]:
            if await self._writes.undelete(name, deleted_at) is None:
                raise ChangedError("its bytes are no longer here")
            yield Line()

        return await self._answers.lines(request, lines(_seconds(deleted_at)))


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < MAX_SECONDS:
            return float(text)
    raise web.HTTPBadRequest(text="deleted_at must be in Unix seconds")
