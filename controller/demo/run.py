"""Starts the demo's parts, plays the workload, and says how it went."""

import asyncio
import time
from collections.abc import Awaitable, Callable

import aiohttp
from rich.console import Console

from controller.config import Config
from controller.demo import brokers
from controller.demo.load import Load, open_load
from controller.demo.parts import Parts, open_parts
from controller.demo.scene import TOPIC, choose_ports, s3_invitation, write_config
from controller.demo.scrape import Scrape, fetch
from controller.demo.view import Frame, Output, print_summary, watching
from controller.errors import DynrepError
from controller.process.lifetime import first_done

CONFIG_NAME = "dynrep.toml"
START_SECONDS = 120.0
AUDIT_SECONDS = 60.0
SCRAPE_SECONDS = 10.0
FRAME_SECONDS = 0.5
POLL_SECONDS = 0.1


async def run_demo(duration: float, metrics_port: int | None) -> None:
    ports = choose_ports(metrics_port)
    console = Output()
    with brokers.embedded_kafka(TOPIC) as kafka, open_parts() as parts:
        config = write_config(parts.folder / CONFIG_NAME, kafka, ports)
        console.out(f"Starting a controller, its audit and {len(config.sites)} agents on embedded brokers.")
        timeout = aiohttp.ClientTimeout(total=SCRAPE_SECONDS)
        async with aiohttp.ClientSession(timeout=timeout) as session, open_load(config) as load:
            await Demo(config, parts, session, load, console, duration).run()


class Demo:
    """One run of the demo, from starting its parts to printing its summary."""

    def __init__(
        self,
        config: Config,
        parts: Parts,
        session: aiohttp.ClientSession,
        load: Load,
        console: Console,
        duration: float,
    ) -> None:
        self._config = config
        self._parts = parts
        self._session = session
        self._load = load
        self._console = console
        self._duration = duration
        self._url = f"http://{brokers.HOST}:{config.metrics.port}"
        self._scrape = Scrape()
        self._seconds = 0.0  # for which the workload has run

    async def run(self) -> None:
        await self._start()
        self._console.out(s3_invitation(self._config))
        self._console.out(f"Metrics: {self._url}/metrics")
        try:
            with watching(self._console) as show:
                await first_done(self._load.run(), self._watch(show))
                await self._let_the_audit_finish(show)
        except asyncio.CancelledError:
            print_summary(self._console, self._frame())
            raise
        print_summary(self._console, self._frame())
        if self._scrape.total("audit_bound_exceeded"):
            raise DynrepError("the audit found the cost above the proven bound")

    async def _start(self) -> None:
        start = self._parts.start
        config = ["--config", str(self._parts.folder / CONFIG_NAME)]
        start("MQTT broker", brokers.__name__, str(self._config.mqtt.port))
        start("controller", "controller", "run", *config)
        # The embedded Kafka holds a new group back for 3 s. The other parts start during that wait.
        await self._wait_for("controller", f"{self._url}/healthz", "ok")
        start("audit", "controller", "audit", *config)
        for name in self._config.sites:
            start(f"agent of {name}", "controller", "agent", *config, "--site", name)
        await self._wait_for("controller", f"{self._url}/readyz", "ok")
        for name, site in self._config.sites.items():
            await self._wait_for(f"agent of {name}", f"{site.url}/metrics", "dynrep_agent_mqtt_connected 1")

    def _frame(self) -> Frame:
        return Frame(self._scrape, self._seconds, self._duration, self._load.describe())

    async def _refresh(self) -> None:
        text = await fetch(self._session, f"{self._url}/metrics")
        self._parts.check()
        if text is not None:
            self._scrape = Scrape(text)

    async def _watch(self, show: Callable[[Frame], None]) -> None:
        started_at = time.monotonic()
        while self._seconds < self._duration:
            await asyncio.sleep(min(FRAME_SECONDS, self._duration - self._seconds))
            await self._refresh()
            self._seconds = min(time.monotonic() - started_at, self._duration)
            show(self._frame())

    async def _let_the_audit_finish(self, show: Callable[[Frame], None]) -> None:
        """Wait for the last window, so that the summary covers the whole workload, however short."""
        ended_at = time.time()

        async def audited() -> bool:
            await self._refresh()
            show(self._frame())
            return self._scrape.total("audit_end_timestamp_seconds", window="last") >= ended_at

        if self._load.counts["write"] and not await self._until(audited, AUDIT_SECONDS):
            part = "audit" if await fetch(self._session, f"{self._url}/readyz") else "controller"
            raise self._parts.failure(part, f"the last window was not audited within {AUDIT_SECONDS:g} s")

    async def _wait_for(self, part: str, url: str, words: str) -> None:
        """Wait until the part's page at `url` holds these words."""

        async def ready() -> bool:
            return words in (await fetch(self._session, url) or "")

        if not await self._until(ready, START_SECONDS):
            raise self._parts.failure(part, f"the {part} was not ready within {START_SECONDS:g} s")

    async def _until(self, condition: Callable[[], Awaitable[bool]], seconds: float) -> bool:
        """Whether the condition came true in time. Raises if a part ends meanwhile."""
        deadline = time.monotonic() + seconds
        while not await condition():
            self._parts.check()
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(POLL_SECONDS)
        return True
