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
from controller.agent.metrics import Metrics
from controller.config.model import MqttSection
from controller.mqtt.connection import new_client
from controller.process.lifetime import Backoff

log = logging.getLogger(__name__)
GOODBYE_SECONDS = 1.0
_OFFLINE = msgspec.json.encode(wire.Status(wire.FORMAT, online=False))


class _Header(msgspec.Struct):
    format: int


class _Batch(msgspec.Struct):
    """`wire.Commands`, read so that one bad command does not take the others with it."""

    partition: int
    commands: list[msgspec.Raw]


class Link:
    def __init__(self, mqtt: MqttSection, site: str, dispatcher: CommandQueue, metrics: Metrics) -> None:
        self._mqtt, self._site, self._dispatcher, self._metrics = mqtt, site, dispatcher, metrics
        self._status_topic = wire.status_topic(mqtt.prefix, site)
        self.connected = False
        metrics.connected.set_function(lambda: self.connected)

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
            await backoff.failed(connection.result())

    async def _connect(self, backoff: Backoff) -> Exception:
        """Returns what ended the connection."""
        failure: Exception = ConnectionError()
        try:
            will = aiomqtt.Will(self._status_topic, _OFFLINE, qos=1)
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
                await client.publish(self._status_topic, _OFFLINE, qos=1, timeout=GOODBYE_SECONDS)
            raise

    async def _listen(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self.receive(message.payload)

    def receive(self, payload: bytes) -> None:
        try:
            if (found := msgspec.json.decode(payload, type=_Header).format) > wire.FORMAT:
                self._skip("newer_format", f"format {found}; upgrade this agent")
                return
            batch = msgspec.json.decode(payload, type=_Batch)
        except (ValueError, RecursionError) as error:
            self._skip("malformed", str(error))
            return
        for raw in batch.commands:
            try:
                command = msgspec.json.decode(raw, type=wire.Command)
            except (ValueError, RecursionError) as error:
                self._skip("malformed", str(error))
            else:
                self._dispatcher.submit(command, batch.partition)

    def _skip(self, reason: str, cause: str) -> None:
        self._metrics.skipped.labels(reason).inc()
        log.warning("skipped a message", extra={"reason": reason, "cause": cause[:200]})

    async def _send_status(self, client: aiomqtt.Client) -> None:
        status = msgspec.json.encode(wire.Status(wire.FORMAT, online=True, started=secrets.token_hex(8)))
        while True:
            await _publish(client, self._status_topic, status)
            await asyncio.sleep(wire.STATUS_SECONDS)

    async def _send_acks(self, client: aiomqtt.Client) -> None:
        """The first ack leaves at once; those that finish meanwhile make the next batch."""
        queue = self._dispatcher.acks
        while True:
            ready = [await queue.get()]
            ready += [queue.get_nowait() for _ in range(min(queue.qsize(), wire.MAX_BATCH - 1))]
            batches = defaultdict(list)
            for partition, ack in ready:
                batches[partition].append(ack)
            for partition, acks in batches.items():
                topic = wire.acks_topic(self._mqtt.prefix, self._site, partition)
                await _publish(client, topic, msgspec.json.encode(wire.Acks(wire.FORMAT, acks)))


async def _publish(client: aiomqtt.Client, topic: str, payload: bytes) -> None:
    await client.publish(topic, payload, qos=1)
    # Before Python 3.12, the `wait_for` in aiomqtt swallows a cancellation that comes with the answer.
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
