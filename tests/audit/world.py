"""The real core, catalog and audit around a topic in memory."""

import json
import random
import zlib
from contextlib import closing
from math import fsum

from controller.audit.as_run import find_runs
from controller.audit.report import read_report
from controller.audit.rounds import catch_up, new_worker
from controller.catalog.catalog import Catalog
from controller.catalog.connect import connect
from controller.config import Config
from controller.core.core import Core
from controller.core.ports import Changes, Message, Settings
from controller.core.state import decode_progress, encode
from controller.kafka.reading import OffsetsLostError
from offline_audit.journal import Baseline, Checkpoint
from offline_audit.optimum import Optimum
from policies.lifecycle import judge

START = 1_700_000_000
SITES = {"a": 1, "b": 2, "c": 5}


def event(at, name, site, size=10, op="read"):
    return {"time": START + at, "object": name, "site": site, "size": size, "op": op}


def workload(seed, count, start=0, sites=SITES, objects=25, lateness=0):
    """Events in order of arrival, with ties, pauses and empty objects."""
    rng, now, events = random.Random(seed), start, []
    for _ in range(count):
        now += rng.choice([0, 0, 0.5, 1, 1, rng.uniform(0, 4)]) + (rng.random() < 0.01) * rng.uniform(50, 400)
        at = now - (rng.uniform(0, lateness) if rng.random() < 0.2 else 0)
        op = rng.choices(["read", "write", "delete", "import"], [20, 3, 1, 1])[0]
        name = f"o {int(objects * rng.random() ** 2)}"
        events.append(event(at, name, rng.choice(list(sites)), rng.choice([0, 1, 10, 1000]), op))
    return events


class World:
    def __init__(self, folder, partitions=2, url=None, **values):
        self.folder, self.wall = folder, START + 10**6
        self.topic = {number: [] for number in range(partitions)}
        self.first_offsets = dict.fromkeys(self.topic, 0)
        self.values = {
            "origin": "b",
            "tombstone_seconds": 30,
            "fixed_lifetime_seconds": 15,
            "prices": {"per_size": "byte", "per_time": "second", "transfer": 20},
            "audit": {"window_seconds": 20, "shadow": ["home", "everywhere", "fixed"]},
            "catalog": {"url": url},
        }
        self.configure(**{"sites": SITES} | values)

    def configure(self, sites=None, **values):
        """As a restart of the controller and the audit with another config."""
        if sites is not None:
            self.values["sites"] = {s: p if isinstance(p, dict) else {"storage": p} for s, p in sites.items()}
        for key, value in values.items():
            self.values[key] = self.values.get(key, {}) | value if isinstance(value, dict) else value
        self.config = Config.model_validate(self.values, context={"folder": self.folder})
        self.worker = new_worker(self.config, self.read)

    def send(self, events, partition=None):
        """Bytes go as they are, and None takes an offset as a transaction's marker does."""
        for sent in events:
            plain = isinstance(sent, dict)
            number = zlib.crc32(sent["object"].encode()) % len(self.topic) if partition is None else partition
            self.topic[number].append(json.dumps(sent).encode() if plain else sent)

    def records(self, partition, offsets):
        messages = self.topic[partition]
        return [Message(offset, messages[offset]) for offset in offsets if messages[offset] is not None]

    async def read(self, partition, offsets):
        if offsets.start < self.first_offsets[partition]:
            raise OffsetsLostError(f"offset {offsets.start} is gone")
        records = self.records(partition, offsets)
        for start in range(0, len(records), 37):
            yield records[start : start + 37]

    def catalog(self):
        return closing(Catalog(connect(self.config.catalog)))

    def run(self, stop=True, idle_to=None, steps=None, step_size=200):
        """Start a controller, and let it apply the topic. `idle_to` has it follow the wall clock that far."""
        config = self.config
        settings = Settings(
            config.terms(),
            config.run,
            config.source,
            config.audit.window_seconds,
            cache_objects=1000,
            dry_run=True,
            follow_wall_clock=idle_to is not None,
            stop_at_end=stop,
            step_size=step_size,
        )
        wall = self.wall if idle_to is None else START + idle_to + config.run.lateness_seconds
        with self.catalog() as catalog:
            catalog.prepare(config.kafka.topic, dry_run=True)
            epochs, rows = catalog.claim(self.topic, "test")
            core = Core(settings, catalog, rows, wall)
            for number, messages in self.topic.items():
                progress, first = core.partitions[number].progress, self.first_offsets[number]
                if progress.offset is None or progress.offset < first:
                    core.start_at(number, first)
                core.feed(
                    number, self.records(number, range(progress.offset, len(messages))), len(messages), wall
                )
                core.probe(number, len(messages), wall)
            for step in range(steps or 100_000):
                changes = core.step(wall + step / 4)
                catalog.commit(epochs, changes)
                if changes.finished or not (stop or changes.busy or any(f.lag for f in core.feeds.values())):
                    break

    def progress(self):
        with self.catalog() as catalog:
            return {state.partition: state.progress for state in catalog.partitions()}

    def ledger_total(self):
        return fsum(progress.ledger.total for progress in self.progress().values())

    async def audit(self, restart=False):
        if restart:
            self.worker = new_worker(self.config, self.read)
        await catch_up(self.worker)
        return read_report(self.config)

    async def steps(self):
        """By partition: the terms of its baselines, and its steps."""
        with self.catalog() as catalog:
            runs = find_runs(catalog, self.read)
            return {run.partition: (run.terms, [step async for step in run.steps()]) for run in runs}


def optimum_from_scratch(all_terms, steps):
    """By the baseline's number and the time of each checkpoint, looking at every object each time."""
    lives, frontiers, found, number = {}, {}, {}, -1
    for step in steps:
        if isinstance(step, Baseline):
            number += 1
            terms, ended = all_terms[number], 0.0
            optimum = Optimum(terms)
            frontiers = {n: optimum.inherit(n, f.size, step.time, f.first) for n, f in frontiers.items() if f}
        elif isinstance(step, Checkpoint):
            found[number, step.time] = ended + fsum(
                optimum.cost(f, step.time) for f in frontiers.values() if f
            )
        else:
            for seen, now in step:
                verdict, lives[seen.object] = judge(
                    lives.get(seen.object), seen, now, terms.tombstone_seconds
                )
                frontiers[seen.object], cost = optimum.apply(frontiers.get(seen.object), verdict, seen, now)
                ended += cost
    return found


def messy_run(world, seed, rounds=5, count=80):
    """Late, rejected and misdirected events, and idle spells. Yields after each start of the controller."""
    rng, now = random.Random(seed), 0
    for number in range(rounds):
        events = workload(rng.random(), count, max(0, now - 9), world.config.sites, lateness=40)
        now = max(sent["time"] for sent in events) - START
        for odd in b"{broken", None, event(now, "x", "mars"), event(10**9, "x", "a"):
            events.insert(rng.randrange(count + 1), odd)
        for sent in events:
            keyed = isinstance(sent, dict) and rng.random() < 0.8
            world.send([sent], None if keyed else rng.choice(list(world.topic)))
        now += rng.choice([0, 7, 150])
        last = number == rounds - 1
        world.run(stop=last or number % 4 == 1, idle_to=now if last or number % 2 == 0 else None)
        yield number


def inflate(config, partition, amount):
    """Add to the ledger of a controller that is not running."""
    with closing(Catalog(connect(config.catalog))) as catalog:
        epochs, (row,) = catalog.claim([partition], "test")
        progress = decode_progress(row.progress)
        next(iter(progress.ledger.accounts.values())).transfer += amount
        catalog.commit(epochs, Changes(partitions=[row._replace(progress=encode(progress))]))
