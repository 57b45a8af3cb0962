"""Drives the core straight over a catalog, with no brokers."""

import json
from dataclasses import replace

from controller.config.model import RunSection
from controller.config.source import SourceSection
from controller.core.core import Core
from controller.core.ports import Message, Settings
from policies.prices import Prices
from policies.terms import Terms

TERMS = Terms(Prices({"a": 1, "b": 2, "c": 4}, 12), "a", tombstone_seconds=20)
SETTINGS = Settings(TERMS, RunSection(), SourceSection(), 7, 1000, dry_run=True, follow_wall_clock=False)


class Driver:
    """`topic` is a list of messages for each partition."""

    def __init__(self, catalog, topic, **settings):
        self.catalog, self.topic, self.wall = catalog, topic, 2e9
        self.settings = replace(SETTINGS, **settings)
        catalog.prepare("events", self.settings.dry_run)
        self.restart()

    def restart(self, **settings):
        self.settings = replace(self.settings, **settings)
        self._epochs, rows = self.catalog.claim(range(len(self.topic)), "test")
        self.core = Core(self.settings, self.catalog, rows, self.wall)
        for number, partition in self.core.partitions.items():
            if partition.progress.offset is None:
                self.core.start_at(number, 0)

    def step(self, most=10**9):
        self.wall += 0.25
        for number, messages in enumerate(self.topic):
            start = self.core.feeds[number].position
            records = [
                Message(start + n, json.dumps(m).encode())
                for n, m in enumerate(messages[start : start + most])
            ]
            self.core.feed(number, records, start + len(records), self.wall)
            self.core.probe(number, len(messages), self.wall)
        changes = self.core.step(self.wall)
        self.catalog.commit(self._epochs, changes)
        return changes

    def finish(self, **settings):
        self.restart(stop_at_end=True, **settings)
        assert any(self.step().finished for _ in range(5000))
        return [state.progress for state in self.catalog.partitions()]
