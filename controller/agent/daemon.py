"""Puts an agent together and runs it."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import AsyncIterator
from urllib.parse import urlsplit

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from controller.agent.api.endpoint import Endpoint
from controller.agent.api.peer_routes import PeerRoutes
from controller.agent.arrivals import Arrivals
from controller.agent.command_queue import CommandQueue
from controller.agent.commands import Executor
from controller.agent.database import AgentDatabase
from controller.agent.events import EventPump
from controller.agent.link import Link
from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.peers import open_peers
from controller.agent.reads import Reads
from controller.agent.state import take_charge
from controller.agent.stores.base import ChangedError, StoreError
from controller.agent.writes import Writes
from controller.config.model import Config
from controller.config.site import find_site
from controller.errors import DynrepError, UsageError

log = logging.getLogger(__name__)
TIDY_SECONDS = 60.0
HEALTH_SECONDS = 5.0
SHUTDOWN_SECONDS = 2.0


async def run_agent(config: Config, name: str) -> None:
    """Runs until it is cancelled. If one of its tasks dies, so does the whole."""
    name, site = find_site(config.sites, name)
    port, client_token = _port(config, name), config.agent.endpoint_token()
    others = [other for other, section in config.sites.items() if other != name and section.url]
    metrics = Metrics(others)
    async with open_peers(config, metrics) as peers, take_charge(name, site) as (store, database):
        holdings = LocalObjects(name, store, database, time.time, lambda: secrets.token_hex(16))
        executor = Executor(holdings, peers, config.agent.repair_after_seconds)
        arrivals = Arrivals()
        dispatcher = CommandQueue(executor, others, config.agent.workers, metrics, arrivals)
        link = Link(config.mqtt, name, dispatcher, metrics)
        writes = Writes(holdings)
        pump = EventPump(config.kafka, writes, metrics)
        routes = PeerRoutes(holdings, config.agent, metrics).routes() + _open_routes(holdings, metrics)
        if client_token is not None:
            reads = Reads(holdings, peers, others, arrivals, dispatcher.report_missing)
            endpoint = Endpoint(name, reads, writes, pump, link, config.agent.miss_wait_seconds, metrics)
            routes += endpoint.routes(client_token)
        async with _listening(config, port, routes), asyncio.TaskGroup() as tasks:
            log.info("the agent is running", extra={"site": name, "store": store.location, "port": port})
            tasks.create_task(dispatcher.run())
            tasks.create_task(link.run())
            tasks.create_task(_tidy(holdings, database))
            tasks.create_task(pump.run(always=client_token is not None))


def _port(config: Config, name: str) -> int:
    if config.agent.port is not None:
        return config.agent.port
    if (url := config.sites[name].url) is None:
        raise UsageError(f"sites.{name}.url: needed to run this site's agent")
    parts = urlsplit(url)
    return parts.port or (443 if parts.scheme == "https" else 80)


def _open_routes(holdings: LocalObjects, metrics: Metrics) -> list[web.RouteDef]:
    async def health(_: web.Request) -> web.Response:
        try:
            async with asyncio.timeout(HEALTH_SECONDS):
                await holdings.store.check_identity()
                await holdings.records.outbox_size()
        except (StoreError, TimeoutError) as error:
            log.warning("the store is not usable", extra={"cause": str(error) or "it does not answer"})
            return web.Response(status=503, text="the store is not usable; see the log\n")
        return web.Response(text="ok\n")

    async def exposition(_: web.Request) -> web.Response:
        with contextlib.suppress(StoreError):
            metrics.outbox.set(await holdings.records.outbox_size())
        return web.Response(
            body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    return [web.get("/healthz", health), web.get("/metrics", exposition)]


@contextlib.asynccontextmanager
async def _listening(config: Config, port: int, routes: list[web.RouteDef]) -> AsyncIterator[None]:
    app, host, tls = web.Application(), config.agent.host, config.agent.server_tls()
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


async def _tidy(holdings: LocalObjects, database: AgentDatabase) -> None:
    while True:
        try:
            await holdings.recover()
            await database.forget_idle(time.time())
        except (StoreError, ChangedError) as error:
            log.warning("the store is not usable", extra={"cause": str(error)})
        await asyncio.sleep(TIDY_SECONDS)
