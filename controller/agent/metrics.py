"""What an agent counts. No label carries an object's name."""

from collections.abc import Iterable
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector

from controller.wire import Outcome
from policies.events import Action


class Metrics:
    def __init__(self, peers: Iterable[str]) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.commands = self._counter(
            "commands", "Acknowledgements, repeated ones included.", "command", "outcome"
        )
        self.skipped = self._counter("skipped", "Messages and commands that were not taken up.", "reason")
        self.received_bytes = self._counter(
            "received_bytes", "Bytes of objects fetched from other agents.", "source", "purpose"
        )
        self.sent_bytes = self._counter("sent_bytes", "Bytes of objects sent to other agents.")
        self.reads = self._counter(
            "reads", "GET requests at the endpoint, by how they were served.", "result"
        )
        self.dropped_events = self._counter(
            "dropped_events", "Read events that were given up because Kafka was away."
        )
        self.pending = self._gauge("pending_commands", "Commands that wait or run.")
        self.outbox = self._gauge("outbox_events", "Write and delete events that wait for Kafka.")
        self.connected = self._gauge("mqtt_connected", "1 while the agent is subscribed to its commands.")
        self.refusing = self._gauge("wrong_store", "1 while the store is not the one known for this site.")
        self.full = self._gauge("disk_full", "1 while the disk is too full to take new bytes.")
        self.out_of_step = self._gauge(
            "directory_out_of_step", "1 while that site's directory is out of reach, or far ahead.", "peer"
        )
        for action in get_args(Action):
            for outcome in get_args(Outcome):
                self.commands.labels(action, outcome)
        for reason in ("malformed", "newer_format", "queue_full", "foreign"):
            self.skipped.labels(reason)
        for result in ("hit", "transfer", "peer", "not_found", "unavailable"):
            self.reads.labels(result)
        for peer in peers:
            self.out_of_step.labels(peer)
            for purpose in ("copy", "read"):
                self.received_bytes.labels(peer, purpose)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"dynrep_agent_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"dynrep_agent_{name}", meaning, labels, registry=self.registry)
