"""The routes that need no token: health and metrics."""

import asyncio
import contextlib
import logging

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from controller.agent.local_objects import LocalObjects
from controller.agent.metrics import Metrics
from controller.agent.ownership import Ownership
from controller.agent.stores.base import StoreError

log = logging.getLogger(__name__)
HEALTH_SECONDS = 5.0


def health_routes(objects: LocalObjects, ownership: Ownership, metrics: Metrics) -> list[web.RouteDef]:
    async def liveness(_: web.Request) -> web.Response:
        """A full or wrong store passes, because the way out of either needs the agent to be reachable."""
        try:
            async with asyncio.timeout(HEALTH_SECONDS):
                await objects.store.check_identity()
                await objects.records.outbox_size()
        except (StoreError, TimeoutError) as error:
            log.warning("the store is not usable", extra={"cause": str(error) or "it does not answer"})
            return web.Response(status=503, text="the store is not usable; see the log\n")
        return web.Response(text="ok\n")

    async def health(request: web.Request) -> web.Response:
        if refusal := ownership.refusal:
            return web.Response(status=503, text=f"{refusal}\n")
        if objects.space.full:
            return web.Response(status=503, text="the disk is full: the site takes only deletes and drops\n")
        return await liveness(request)

    async def exposition(_: web.Request) -> web.Response:
        with contextlib.suppress(StoreError):
            metrics.outbox.set(await objects.records.outbox_size())
        return web.Response(
            body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    return [web.get("/livez", liveness), web.get("/healthz", health), web.get("/metrics", exposition)]
