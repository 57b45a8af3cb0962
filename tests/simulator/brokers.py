"""Kafka and MQTT, as far as dynrep can tell."""

import json
import zlib
from typing import NamedTuple

from msgspec.json import decode, encode

from controller import wire
from policies.events import Event
from tests.simulator.timeline import START


class Message(NamedTuple):
    at: float
    body: bytes | None  # None is a transaction marker, which takes an offset and is never delivered
    event: Event | None  # None unless the body is valid


class Topic:
    def __init__(self, world, partitions):
        self._world, self._time = world, world.time
        self.logs = [[] for _ in range(partitions)]
        self.away = False  # for controllers and agents
        self.unkeyed_share = 0.0
        self.on_their_way = []  # the events of `produce_later`

    def produce_later(self, seconds, event):
        self.on_their_way.append(event)
        self._time.later(seconds, self._arrive, event)

    def _arrive(self, event):
        self.on_their_way.remove(event)
        self.produce(event)

    def produce(self, event, partition=None):
        if partition is None and self._time.random.random() < self.unkeyed_share:
            self._time.counts["unkeyed_event"] += 1
            partition = self._time.random.randrange(len(self.logs))
        elif partition is None:
            partition = zlib.crc32(event.object.encode()) % len(self.logs)
        place = f"{partition}-{len(self.logs[partition])}"
        what = f"{event.op} <{event.object}> at {event.site}, time {event.time - START:.3f}"
        self._time.note("topic", place, what, event.version or "", event.via or "")
        self.append(
            partition, json.dumps({key: getattr(event, key) for key in event.__struct_fields__}), event
        )

    def append(self, partition, text, event=None):
        self.logs[partition].append(Message(self._time.now(), None if text is None else text.encode(), event))
        for controller in self._world.controllers:
            if partition in controller.owned:
                controller.wake()


class Broker:
    """Every message travels as JSON, and may be lost, repeated or overtaken."""

    def __init__(self, world):
        self._world, self._time = world, world.time
        self.cut = set()  # the sites and controllers that cannot reach the broker
        self.intercept = lambda site, message: False  # lets a scenario take commands and acks off the wire
        self._brokers = [self]  # one for each deployment that hears our messages
        self._generation = 0

    def share_with(self, other):
        """Two deployments use one broker and one prefix."""
        self._brokers.append(other)
        other._brokers.append(self)

    def drain(self):
        """Nothing that is on its way now arrives."""
        self._generation += 1

    def send_commands(self, sender, site, message):
        message.commands = [command for command in message.commands if not self.intercept(site, command)]
        if sender not in self.cut:
            self._carry(Broker._deliver_commands, site, encode(message))

    def send_acks(self, site, partition, message):
        message.acks = [ack for ack in message.acks if not self.intercept(site, ack)]
        if site not in self.cut and message.acks:
            self._carry(Broker._deliver_acks, site, partition, encode(message))

    def send_status(self, site, status):
        self._carry(Broker._deliver_status, site, status)

    def _carry(self, deliver, *arguments):
        time = self._time
        if not time.strikes("message_lost"):
            for _ in range(2 if time.strikes("message_repeated") else 1):
                longest = time.random.choice([1, 5, 25]) if time.strikes("message_delayed") else 0.02
                time.later(
                    time.random.uniform(0.002, longest), self._arrive, self._generation, deliver, arguments
                )

    def _arrive(self, generation, deliver, arguments):
        if generation == self._generation:
            for broker in self._brokers:
                deliver(broker, *arguments)

    def _deliver_commands(self, site, payload):
        if site not in self.cut:
            self._world.agents[site].receive(decode(payload, type=wire.Commands))

    def _deliver_acks(self, site, partition, payload):
        for controller in self._world.controllers:
            if partition in controller.owned and controller.name not in self.cut:
                controller.acks.append((site, decode(payload, type=wire.Acks)))
                controller.wake()

    def _deliver_status(self, site, status):
        for controller in self._world.controllers:
            if controller.owned and controller.name not in self.cut:
                controller.statuses.append((site, decode(encode(status), type=wire.Status)))
                controller.wake()
