"""Puts an agent together and runs it."""

import asyncio
import contextlib
import gc
import logging
import secrets
import ssl
import time
from collections.abc import AsyncIterator
from urllib.parse import urlsplit

from aiohttp import web

from controller.agent import upkeep
from controller.agent.api.admin_routes import AdminRoutes
from controller.agent.api.endpoint import Endpoint
from controller.agent.api.health_routes import health_routes
from controller.agent.api.peer_routes import PeerRoutes
from controller.agent.api.s3 import serving_s3
from controller.agent.api.s3.tunnel import Tunnel
from controller.agent.api.serving import Answers
from controller.agent.api.write_routes import WriteRoutes
from controller.agent.arrivals import Arrivals
from controller.agent.clock import SiteClock
from controller.agent.command_queue import CommandQueue
from controller.agent.commands import Executor
from controller.agent.conversation import Conversation
from controller.agent.directory.directory import Directory
from controller.agent.directory.shared import SharedNamespace
from controller.agent.events import EventPump
from controller.agent.link import Link
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.ownership import Ownership
from controller.agent.peers import HttpPeers, open_peers
from controller.agent.reading.finding import Finder
from controller.agent.reading.misses import Copying, Misses
from controller.agent.reads import Reads, ToController
from controller.agent.spreading.calls import HttpWritePeers
from controller.agent.spreading.spool import FolderSpool
from controller.agent.spreading.spreader import Spreader
from controller.agent.state import SiteState, database_path, take_charge
from controller.agent.stores.base import StoreError
from controller.agent.trash import Trash
from controller.agent.writes import Writes
from controller.config.model import Config
from controller.config.site import find_site
from controller.errors import DynrepError, UsageError
from controller.process.open_files import allow_many_open_files
from controller.wire import Usage
from policies.events import Event

log = logging.getLogger(__name__)
GREETING_SECONDS = 1.0
SHUTDOWN_SECONDS = 2.0


async def run_agent(config: Config, name: str) -> None:
    """Runs until it is cancelled. If one of its tasks dies, so does the whole."""
    name, site = find_site(config.sites, name)
    port = _port(config, name)
    allow_many_open_files()
    client_token = config.agent.endpoint_token()
    metrics = Metrics(other for other, section in config.sites.items() if other != name and section.url)
    async with open_peers(config, metrics, name) as peers, take_charge(name, site) as state:
        await _Agent(config, name, state, peers, metrics).run(port, client_token)


class _Agent:
    def __init__(
        self, config: Config, name: str, state: SiteState, peers: HttpPeers, metrics: Metrics
    ) -> None:
        self._config = config
        self._state = state
        self._peers = peers
        self._metrics = metrics
        self._process = _unique()
        self._clock = SiteClock(time.time, time.monotonic)
        self._objects = LocalObjects(
            name, state.store, state.database, self._clock.now, _unique, state.reserve, config.terms().rules
        )
        self._ownership = Ownership(name, state.store, state.database, time.monotonic)
        metrics.refusing.set_function(lambda: self._ownership.refusal is not None)

        sites = [other for other, section in config.sites.items() if section.url]
        self._directory = Directory(
            self._objects, state.database, self._ownership, peers, sites, time.monotonic
        )
        for other in self._directory.replica.neighbours.values():
            metrics.out_of_step.labels(other.site).set_function(other.is_out_of_step)

        arrivals = Arrivals()
        executor = Executor(self._objects, peers, config.agent.repair_after_seconds, arrivals)
        self._queue = CommandQueue(executor, peers.others, config.agent.workers, metrics, arrivals)
        self._conversation = Conversation(
            self._objects, self._ownership, self._clock, config.trash_seconds, self._usage
        )
        self._link = Link(config.mqtt, name, self._conversation, self._queue, metrics)
        write_peers = HttpWritePeers(peers, name, config.agent.peer_timeout_seconds)
        self._folder = database_path(name, config.sites[name], state.store).parent
        self._spreader = Spreader(
            self._objects,
            self._directory,
            write_peers,
            FolderSpool(self._folder),
            config.terms().prices,
        )
        self._writes = Writes(self._objects, peers, self._directory, self._spreader)
        self._answers = Answers(name, config.agent.peer_timeout_seconds)
        self._tunnel = Tunnel(
            self._objects, self._spreader, write_peers, self._answers, peers.remote_read_bytes
        )
        self._pump = EventPump(config.kafka, self._writes, metrics)
        finder = Finder(self._objects, self._directory, peers, _read_prices(config, name))
        copying = Copying.under(config.policy)
        misses = Misses(self._objects, arrivals, copying, config.agent.miss_wait_seconds)
        reports = ToController(self._publish_read, self._queue.report_missing)
        self._reads = Reads(self._objects, peers, finder, arrivals, misses, reports, metrics)
        self._has_s3 = any(section.s3_url for section in config.sites.values())
        has_buckets = self._has_s3 and config.s3.bucket is None
        self._namespace = SharedNamespace(
            self._reads, self._writes, self._directory, self._pump.wake, has_buckets
        )

    async def run(self, port: int, client_token: str | None) -> None:
        tls = self._config.agent.server_tls()
        await self._load()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._queue.run())
            tasks.create_task(self._link.run())
            await self._wait_to_be_told()
            async with (
                _listening(self._config.agent.host, port, tls, self._routes(client_token)),
                self._serving_s3() as serves_s3,
            ):
                fields = {"site": self._objects.site, "store": self._state.store.location, "port": port}
                # What start-up made stays, so collections need not go through it again and again.
                gc.freeze()
                gc.set_threshold(10_000)
                log.info("the agent is running", extra=fields)
                self._link.start_serving()
                tasks.create_task(
                    self._directory.run(self._has_s3, self._config.tombstone_seconds, time.time)
                )
                tasks.create_task(self._spreader.keep_finishing(self._ownership.check_serving))
                tasks.create_task(upkeep.tidy(self._objects, self._state.database))
                tasks.create_task(upkeep.clear_trash(self._objects, self._clock, self._ownership))
                tasks.create_task(upkeep.watch_machine(self._state.reserve, self._clock, self._metrics))
                tasks.create_task(upkeep.watch_versioning(self._state.store, self._conversation))
                if self._objects.rules:
                    tasks.create_task(upkeep.watch_store(self._state.store, self._conversation))
                tasks.create_task(upkeep.watch_peers(self._ownership, self._peers))
                await self._pump.run(always=serves_s3 or client_token is not None)

    @contextlib.asynccontextmanager
    async def _serving_s3(self) -> AsyncIterator[bool]:
        """Gives whether this site has the S3 API."""
        name = self._objects.site
        site = self._config.sites[name]
        may_get_uploads = self._has_s3 and bool(self._objects.rules) and self._config.s3.has_keys
        if site.s3_url is None and not may_get_uploads:
            yield False
            return
        check_serving = self._ownership.check_serving
        async with serving_s3(
            self._config,
            name,
            self._namespace,
            self._folder,
            check_serving,
            self._metrics.registry,
            self._tunnel,
        ):
            yield True

    async def _load(self) -> None:
        try:
            await self._ownership.load()
            await self._spreader.load()
            if self._state.database.were_lost:
                await Trash(self._objects).rebuild_index()
        except StoreError as error:
            raise DynrepError(f"cannot open the store {self._state.store.location}: {error}") from None

    async def _wait_to_be_told(self) -> None:
        """Before any client is served, let the others say whether this is the right store, and the time."""

        async def greeting() -> None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(GREETING_SECONDS):
                    await self._link.greeted_or_unreachable.wait()

        await asyncio.gather(greeting(), upkeep.ask_peers(self._ownership, self._peers))

    def _routes(self, client_token: str | None) -> list[web.RouteDef]:
        agent = self._config.agent
        admin = AdminRoutes(
            self._objects,
            self._state.database,
            self._ownership,
            self._clock,
            self._writes,
            agent,
            self._link.send_status_soon,
            self._queue.pending,
        )
        routes = admin.routes()
        routes += PeerRoutes(self._objects, self._directory, self._ownership, agent, self._metrics).routes()
        writing = WriteRoutes(
            self._writes, self._spreader.keeper, self._answers, self._peers.remote_read_bytes, self._pump.wake
        )
        routes += writing.routes(agent.peer_token(), self._ownership.check_serving)
        routes += self._tunnel.routes(agent.peer_token(), self._ownership.check_serving)
        routes += health_routes(self._objects, self._ownership, self._metrics)
        if client_token is not None:
            endpoint = Endpoint(self._reads, self._namespace)
            routes += endpoint.routes(client_token, self._ownership.check_serving)
        return routes

    def _publish_read(self, event: Event) -> bool:
        queued = self._pump.add_read(event)
        return queued and self._link.connected and not self._pump.failing

    def _usage(self) -> Usage:
        store = self._state.store.usage
        return Usage(
            process=self._process,
            gets=max(0, store.gets - self._objects.client_gets),
            puts=max(0, store.puts - self._objects.client_puts),
            lists=store.lists,
            deletes=store.deletes,
            bytes_read=store.bytes_read,
            remote_read_bytes=dict(self._peers.remote_read_bytes),
        )


def _unique() -> str:
    return secrets.token_hex(16)


def _read_prices(config: Config, name: str) -> dict[str, float]:
    prices = config.terms().prices
    return {source: prices.read_cost(source, name, 1) for source in prices.read_order[name]}


def _port(config: Config, name: str) -> int:
    if config.agent.port is not None:
        return config.agent.port
    if (url := config.sites[name].url) is None:
        raise UsageError(f"sites.{name}.url: needed to run this site's agent")
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


@contextlib.asynccontextmanager
async def _listening(
    host: str, port: int, tls: ssl.SSLContext | None, routes: list[web.RouteDef]
) -> AsyncIterator[None]:
    app = web.Application()
    app.add_routes(routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_SECONDS, auto_decompress=False)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
        except OSError as error:
            raise DynrepError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        yield
    finally:
        await runner.cleanup()
