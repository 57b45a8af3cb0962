"""A controller's connection to the sites."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping

import aiomqtt
import msgspec

from controller import wire
from controller.config.model import MqttSection
from controller.mqtt.connection import new_client
from controller.process.lifetime import Backoff, first_done
from controller.wire import SILENCE_SECONDS, Ack, Acks, Command, Commands, Status

log = logging.getLogger(__name__)

# Past these the oldest are lost, which only delays them: a command is sent until it is acknowledged.
MAX_ACKS = 100_000
MAX_OUTGOING = 10_000

_encode = msgspec.json.Encoder().encode
_decode_acks = msgspec.json.Decoder(Acks).decode
_decode_status = msgspec.json.Decoder(Status).decode


class SiteLink:
    def __init__(
        self, mqtt: MqttSection, sites: Collection[str], on_connected: Callable[[bool], None]
    ) -> None:
        self._mqtt, self._sites, self._on_connected = mqtt, sites, on_connected
        self.news = asyncio.Event()
        self._route = 0
        self._routes: Collection[str] = ()
        self.heard_at: dict[str, float] = {}
        self._acks: deque[tuple[str, Ack]] = deque(maxlen=MAX_ACKS)
        self._statuses: dict[str, Status] = {}
        self._outgoing: deque[tuple[str, bytes]] = deque(maxlen=MAX_OUTGOING)
        self._queued = asyncio.Event()
        self._connected_at: float | None = None

    def serve(self, partitions: Collection[int]) -> None:
        """Take the acks for these from now on. What a former owner was waiting for is sent again."""
        self._route = min(partitions, default=0)
        self._routes = {str(number) for number in [*partitions, wire.UNASKED]}

    def take_acks(self) -> list[tuple[str, Ack]]:
        acks = list(self._acks)
        self._acks.clear()
        return acks

    def statuses(self) -> dict[str, Status]:
        """A site never heard from counts as online. `started` changes when either end reconnects."""
        now, since, statuses = time.time(), self._connected_at, {}
        for site in self._sites:
            status = self._statuses.get(site)
            online = since is not None and (
                status is None
                or (status.online and now - max(since, self.heard_at.get(site, 0)) < SILENCE_SECONDS)
            )
            statuses[site] = Status(wire.FORMAT, online, f"{since} {status and status.started}")
        return statuses

    def send(self, commands: Mapping[tuple[str, int], list[Command]]) -> None:
        # Any partition of ours brings the acks back, so one message can serve them all.
        by_site: dict[str, list[Command]] = {}
        for (site, _), some in commands.items():
            by_site.setdefault(site, []).extend(some)
        for site, some in by_site.items():
            topic = wire.commands_topic(self._mqtt.prefix, site)
            for start in range(0, len(some), wire.MAX_BATCH):
                batch = Commands(wire.FORMAT, self._route, some[start : start + wire.MAX_BATCH])
                self._outgoing.append((topic, _encode(batch)))
            self._queued.set()
            if log.isEnabledFor(logging.DEBUG):
                for c in some:
                    fields = {"command": c.command, "site": site, "object": c.object, "reason": c.reason}
                    log.debug("sending a command", extra=fields)

    async def run(self) -> None:
        backoff, prefix = Backoff("mqtt"), self._mqtt.prefix
        topics = [(wire.acks_topic(prefix, "+", "+"), 0), (wire.status_topic(prefix, "+"), 0)]
        while True:
            try:
                async with new_client(self._mqtt, "controller", receive=self._receive) as client:
                    await client.subscribe(topics)
                    backoff.succeeded()
                    self._outgoing.clear()  # they may be out of date; what still holds is sent again
                    self._connect(time.time())
                    await first_done(self._listen(client), self._publish(client))
            except aiomqtt.MqttError as error:
                self._connect(None)
                await backoff.failed(error)

    async def _listen(self, client: aiomqtt.Client) -> None:
        await anext(client.messages)  # messages bypass this, but it raises when the connection ends

    def _connect(self, at: float | None) -> None:
        self._connected_at = at
        self._on_connected(at is not None)
        self.news.set()

    async def _publish(self, client: aiomqtt.Client) -> None:
        while await self._queued.wait():
            self._queued.clear()
            messages = list(self._outgoing)
            self._outgoing.clear()
            # QoS 0, because a broker's acknowledgement would confirm nothing.
            await asyncio.gather(*(client.publish(topic, payload) for topic, payload in messages))

    def _receive(self, message: aiomqtt.Message) -> None:
        # The site is the one in the topic, which the broker's ACL vouches for.
        site, kind, *partition = message.topic.value[len(self._mqtt.prefix) :].split("/")[2:]
        if site not in self._sites or not message.payload or (partition and partition[0] not in self._routes):
            return
        try:
            body = (_decode_acks if kind == "acks" else _decode_status)(message.payload)
            if body.format > wire.FORMAT:
                raise ValueError(f"format {body.format} needs a newer controller")
        except (ValueError, RecursionError) as error:
            log.warning("skipping a message from a site", extra={"site": site, "cause": str(error)[:200]})
            return
        if isinstance(body, Acks):
            self._acks.extend((site, ack) for ack in body.acks)
        else:
            self._statuses[site] = body
        if not message.retain and (isinstance(body, Acks) or body.online):
            self.heard_at[site] = time.time()
        self.news.set()
