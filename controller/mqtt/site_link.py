"""A controller's connection to the sites. It only carries messages: the core judges who sent them."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Collection
from typing import NamedTuple

import aiomqtt
import msgspec

from controller import wire
from controller.config.model import MqttSection
from controller.core.ports import Changes
from controller.mqtt.compat import TidyClient
from controller.mqtt.connection import new_client
from controller.process.lifetime import Backoff, first_done
from controller.wire import Acks, Command, Commands, Status

log = logging.getLogger(__name__)

# Past these the oldest are lost, which only delays them: a command is sent until it is acknowledged.
MAX_INCOMING = 10_000
MAX_OUTGOING = 10_000

_encode = msgspec.json.Encoder().encode
_decode_acks = msgspec.json.Decoder(Acks).decode
_decode_status = msgspec.json.Decoder(Status).decode


class Heard(NamedTuple):
    """What has come since the last look, each message with its site."""

    statuses: list[tuple[str, Status]]
    acks: list[tuple[str, Acks]]
    connected: bool | None  # None if the connection is as it was


class SiteLink:
    def __init__(
        self, mqtt: MqttSection, sites: Collection[str], on_connected: Callable[[bool], None]
    ) -> None:
        self._mqtt = mqtt
        self._sites = sites
        self._on_connected = on_connected
        self.news = asyncio.Event()
        self._route = 0
        self._routes: Collection[str] = ()
        self._acks: deque[tuple[str, Acks]] = deque(maxlen=MAX_INCOMING)
        self._statuses: deque[tuple[str, Status]] = deque(maxlen=MAX_INCOMING)
        self._outgoing: deque[tuple[str, bytes]] = deque(maxlen=MAX_OUTGOING)
        self._queued = asyncio.Event()
        self._client: TidyClient | None = None  # while it is connected
        self._connection_is_news = True

    def serve(self, partitions: Collection[int]) -> None:
        """Take the acks for these from now on. What a former owner was waiting for is sent again."""
        self._route = min(partitions, default=0)
        self._routes = {str(number) for number in [*partitions, wire.UNASKED]}
        self._connection_is_news = True
        self._statuses.clear()  # they may be old, and the new core asks for fresh ones

    def take(self) -> Heard:
        connected = self._client is not None if self._connection_is_news else None
        heard = Heard(list(self._statuses), list(self._acks), connected)
        self._statuses.clear()
        self._acks.clear()
        self._connection_is_news = False
        return heard

    def send(self, changes: Changes) -> None:
        for site, greeting in changes.greetings:
            self._queue(site, changes.greeting_message(greeting, self._route))
        # Any partition of ours brings the acks back, so one message can serve them all.
        by_site: dict[str, list[Command]] = {}
        for (site, _), commands in changes.commands.items():
            by_site.setdefault(site, []).extend(commands)
        for site, commands in by_site.items():
            for batch in wire.in_batches(commands, self._mqtt.max_message_bytes):
                self._queue(site, changes.command_message(site, self._route, batch))
            if log.isEnabledFor(logging.DEBUG):
                _log_commands(site, commands)

    def _queue(self, site: str, message: Commands) -> None:
        topic = wire.commands_topic(self._mqtt.prefix, site)
        payload = _encode(message)
        if self._outgoing or self._client is None or not self._client.publish_at_once(topic, payload):
            self._outgoing.append((topic, payload))
            self._queued.set()

    async def run(self) -> None:
        backoff = Backoff("mqtt")
        prefix = self._mqtt.prefix
        topics = [(wire.acks_topic(prefix, "+", "+"), 0), (wire.status_topic(prefix, "+"), 0)]
        while True:
            try:
                async with new_client(self._mqtt, "controller", receive=self._receive) as client:
                    await client.subscribe(topics)
                    backoff.succeeded()
                    self._outgoing.clear()  # they may be out of date; what still holds is sent again
                    self._note_connection(client)
                    await first_done(self._listen(client), self._publish(client))
            except aiomqtt.MqttError as error:
                self._note_connection(None)
                await backoff.failed(error)

    async def _listen(self, client: aiomqtt.Client) -> None:
        await anext(client.messages)  # messages bypass this, but it raises when the connection ends

    def _note_connection(self, client: TidyClient | None) -> None:
        self._client = client
        self._connection_is_news = True
        self._on_connected(client is not None)
        self.news.set()

    async def _publish(self, client: TidyClient) -> None:
        """Send what the socket had no room for."""
        while await self._queued.wait():
            self._queued.clear()
            while self._outgoing:
                # QoS 0, because a broker's acknowledgement would confirm nothing.
                await client.publish(*self._outgoing.popleft())

    def _receive(self, message: aiomqtt.Message) -> None:
        # The site is the one in the topic, which the broker's ACL vouches for.
        site, kind, *partition = message.topic.value[len(self._mqtt.prefix) :].split("/")[2:]
        if site not in self._sites or not message.payload:
            return
        if partition and partition[0] not in self._routes:  # another controller's acks
            return
        try:
            body = (_decode_acks if kind == "acks" else _decode_status)(message.payload)
            if body.format > wire.FORMAT:
                raise ValueError(f"format {body.format} needs a newer controller")
        except (ValueError, RecursionError) as error:
            log.warning("skipping a message from a site", extra={"site": site, "cause": str(error)[:200]})
            return
        if isinstance(body, Acks):
            self._acks.append((site, body))
        else:
            self._statuses.append((site, body))
        self.news.set()


def _log_commands(site: str, commands: list[Command]) -> None:
    for sent in commands:
        fields = {"command": sent.command, "site": site, "object": sent.object, "reason": sent.reason}
        log.debug("sending a command", extra=fields)
