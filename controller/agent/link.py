"""The agent's MQTT connection: commands in, acks and status out."""

import asyncio
import contextlib
import logging
import secrets
from collections import defaultdict

import aiomqtt
import msgspec

from controller import wire
from controller.agent.command_queue import CommandQueue
from controller.agent.conversation import Conversation
from controller.agent.metrics import Metrics
from controller.agent.ownership import Admission
from controller.agent.stores.base import StoreError
from controller.config.model import MqttSection
from controller.mqtt.connection import new_client
from controller.process.lifetime import Backoff

log = logging.getLogger(__name__)
GOODBYE_SECONDS = 1.0
MIN_STATUS_SECONDS = 0.1  # between two, however often controllers ask


class _Header(msgspec.Struct):
    format: int


class _Batch(msgspec.Struct):
    """`wire.Commands`, read so that one bad command does not take the others with it."""

    partition: int
    commands: list[msgspec.Raw]
    catalog: str | None = None
    store: str | None = None
    mark: int = 0
    greeting: wire.Greeting | None = None
    answered: int = 0


class Link:
    def __init__(
        self, mqtt: MqttSection, site: str, conversation: Conversation, queue: CommandQueue, metrics: Metrics
    ) -> None:
        self._mqtt = mqtt
        self._site = site
        self._conversation = conversation
        self._queue = queue
        self._metrics = metrics
        self._status_topic = wire.status_topic(mqtt.prefix, site)
        self._offline = msgspec.json.encode(conversation.bare_status(online=False))
        self._status_wanted = asyncio.Event()
        # Set once a controller has answered, or the broker has turned out to be unreachable.
        self.greeted_or_unreachable = asyncio.Event()
        self._serving = False
        self.connected = False
        metrics.connected.set_function(lambda: self.connected)

    def start_serving(self) -> None:
        """Until the agent's port is open it is no use as a source, so its statuses say that it is offline."""
        self._serving = True
        self.send_status_soon()

    def send_status_soon(self) -> None:
        self._status_wanted.set()

    async def run(self) -> None:
        backoff = Backoff("mqtt")
        while True:
            # In a task of its own, so that a failure while closing cannot hide the request to stop.
            connection = asyncio.create_task(self._connect(backoff))
            try:
                await asyncio.wait([connection])
            finally:
                while connection.cancel():
                    await asyncio.wait([connection], timeout=2 * GOODBYE_SECONDS)
            self.connected = False
            self.greeted_or_unreachable.set()
            await backoff.failed(connection.result())

    async def _connect(self, backoff: Backoff) -> Exception:
        """Returns what ended the connection."""
        failure: Exception = ConnectionError()
        try:
            will = aiomqtt.Will(self._status_topic, self._offline, qos=1)
            async with new_client(self._mqtt, "agent", will) as client:
                await self._serve(client, backoff)
        except* aiomqtt.MqttError as group:
            failure = group.exceptions[0]
        return failure

    async def _serve(self, client: aiomqtt.Client, backoff: Backoff) -> None:
        codes = await client.subscribe(wire.commands_topic(self._mqtt.prefix, self._site), qos=1)
        if any(getattr(code, "is_failure", code == 128) for code in codes):
            raise aiomqtt.MqttError("the broker refused the subscription to this site's commands")
        backoff.succeeded()
        self.connected = True
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._send_status(client))
                tasks.create_task(self._send_acks(client))
                tasks.create_task(self._listen(client))
        except asyncio.CancelledError:
            with contextlib.suppress(aiomqtt.MqttError):  # a clean disconnect discards the will
                await client.publish(self._status_topic, self._offline, qos=1, timeout=GOODBYE_SECONDS)
            raise

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            await self.receive(message.payload)

    async def receive(self, payload: bytes) -> None:
        if (message := self._decode(payload)) is None:
            return
        try:
            admission = await self._conversation.receive(message)
        except StoreError as error:
            log.warning("cannot note the store's owner", extra={"cause": str(error)})
            return
        if self._conversation.status_wanted:
            self.send_status_soon()
        if message.greeting is not None and message.greeting.heard is not None:
            self.greeted_or_unreachable.set()
        if admission is Admission.FOREIGN:
            self._metrics.skipped.labels("foreign").inc(max(1, len(message.commands)))
        elif admission is Admission.OBEY:
            for command in message.commands:
                self._queue.submit(command, message.partition)

    def _decode(self, payload: bytes) -> wire.Commands | None:
        try:
            if (found := msgspec.json.decode(payload, type=_Header).format) > wire.FORMAT:
                self._skip("newer_format", f"format {found}; upgrade this agent")
                return None
            batch = msgspec.json.decode(payload, type=_Batch)
        except (ValueError, RecursionError) as error:
            self._skip("malformed", str(error))
            return None
        commands = []
        for raw in batch.commands:
            try:
                commands.append(msgspec.json.decode(raw, type=wire.Command))
            except (ValueError, RecursionError) as error:
                self._skip("malformed", str(error))
        return wire.Commands(
            found,
            batch.partition,
            commands,
            batch.catalog,
            batch.store,
            batch.mark,
            batch.greeting,
            batch.answered,
        )

    def _skip(self, reason: str, cause: str) -> None:
        self._metrics.skipped.labels(reason).inc()
        log.warning("skipped a message", extra={"reason": reason, "cause": cause[:200]})

    async def _send_status(self, client: aiomqtt.Client) -> None:
        started = secrets.token_hex(8)
        while True:
            self._status_wanted.clear()
            try:
                status = await self._conversation.status(started)
                status.online = self._serving
            except StoreError:  # with its records unreadable, the agent can do nothing for a controller
                status = self._conversation.bare_status(online=False)
            await _publish(client, self._status_topic, msgspec.json.encode(status))
            await asyncio.sleep(MIN_STATUS_SECONDS)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wire.STATUS_SECONDS):
                    await self._status_wanted.wait()

    async def _send_acks(self, client: aiomqtt.Client) -> None:
        """The first ack leaves at once; those that finish meanwhile make the next batch."""
        queue = self._queue.acks
        while True:
            ready = [await queue.get()]
            ready += [queue.get_nowait() for _ in range(min(queue.qsize(), wire.MAX_BATCH - 1))]
            batches = defaultdict(list)
            for partition, ack in ready:
                batches[partition].append(ack)
            for partition, acks in batches.items():
                topic = wire.acks_topic(self._mqtt.prefix, self._site, partition)
                for encoded in wire.in_batches(acks, self._mqtt.max_message_bytes):
                    await _publish(client, topic, msgspec.json.encode(self._conversation.acks(encoded)))


async def _publish(client: aiomqtt.Client, topic: str, payload: bytes) -> None:
    await client.publish(topic, payload, qos=1)
    # Before Python 3.12, the `wait_for` in aiomqtt swallows a cancellation that comes with the answer.
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
