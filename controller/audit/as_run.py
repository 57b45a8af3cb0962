"""The topic as the controller ran it: for a replay, and to check a ledger against the topic alone."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from math import inf

from controller.audit.following import ROWS_PER_QUERY, Follower, JournalStep
from controller.audit.position import Position, TrailLostError
from controller.audit.topic import ReadOffsets, open_topic
from controller.catalog.catalog import Catalog
from controller.catalog.connect import open_existing
from controller.config.model import Config
from controller.core.state import PartitionRecord, terms_from_json
from controller.errors import DynrepError, UsageError
from controller.kafka.reading import BATCH_RECORDS, reaching
from offline_audit.journal import Amendment, Baseline, Checkpoint
from policies.copies import Copies
from policies.ledger import Ledger
from policies.lifecycle import Life, judge
from policies.placer import Placer
from policies.terms import Terms


@dataclass(frozen=True)
class PartitionRun:
    """One partition from its start to its latest checkpoint, `final`."""

    partition: int
    terms: list[Terms]  # one for each baseline on the way
    final: Checkpoint
    _catalog: Catalog
    _read: ReadOffsets
    _progress: PartitionRecord
    _checkpoints: int

    async def steps(self) -> AsyncGenerator[JournalStep, None]:
        """What the controller did, in order. Read one partition at a time."""
        follower = Follower(
            self._catalog, self._read, self.partition, Position(), self._progress, BATCH_RECORDS
        )
        left = self._checkpoints
        try:
            async with contextlib.aclosing(follower.steps()) as steps:
                async for step in steps:
                    yield step
                    left -= isinstance(step, Checkpoint)
                    if not left:
                        return
        except TrailLostError as error:
            raise DynrepError(f"partition {self.partition} cannot be read as it was run: {error}") from None


def find_runs(catalog: Catalog, read: ReadOffsets) -> list[PartitionRun]:
    """A run for each partition that has a checkpoint."""
    runs = []
    for number, _, _, progress in catalog.partitions():
        terms: list[Terms] = []
        final = None
        checkpoints = 0
        baselines = 0  # before `final`
        after = 0
        while progress is not None and after < progress.journal_seq:
            rows = catalog.journal(number, after, min(ROWS_PER_QUERY, progress.journal_seq - after))
            if not rows or rows[0][0] != after + 1:
                raise DynrepError(
                    f"partition {number} cannot be read as it was run: the start of its journal is past "
                    "catalog.journal_days"
                )
            for entry in (entry for _, entries in rows for entry in entries):
                if isinstance(entry, Baseline):
                    terms.append(terms_from_json(entry.terms))
                elif isinstance(entry, Checkpoint):
                    final = entry
                    checkpoints += 1
                    baselines = len(terms)
            after = rows[-1][0]
        if progress is not None and final is not None:
            runs.append(PartitionRun(number, terms[:baselines], final, catalog, read, progress, checkpoints))
    return runs


@contextlib.asynccontextmanager
async def open_runs(config: Config) -> AsyncIterator[list[PartitionRun]]:
    """The runs of the config's catalog. This changes nothing in the catalog or in Kafka."""
    with contextlib.closing(open_existing(config.catalog)) as catalog, reaching(config.kafka):
        if (stamp := catalog.stamp()) is not None and stamp.topic != config.kafka.topic:
            raise UsageError(f"kafka.topic: {catalog.database.place} belongs to the topic {stamp.topic!r}")
        async with open_topic(config.kafka) as read:
            yield find_runs(catalog, read)


async def recompute(run: PartitionRun) -> tuple[Ledger, int]:
    """Run the policy again, with every object in memory. The ledger and events should match `run.final`."""
    ledger = Ledger()
    events = 0
    placer = Placer(run.terms[0], ledger)
    lives: dict[str, Life] = {}
    placed: dict[str, Copies | None] = {}

    def settle(now: float) -> dict[str, Copies]:
        live = {name: copies for name, copies in sorted(placed.items()) if copies is not None}
        for name, copies in live.items():
            placer.expire(name, copies, now)
        if now > -inf:
            ledger.accrue(placer.prices, now)
        return live

    async for step in run.steps():
        if isinstance(step, Baseline):
            now = -inf if step.time is None else step.time
            new = Placer(terms_from_json(step.terms), ledger)
            removed = [site for site in placer.prices.sites if site not in new.prices.sites]
            for name, copies in settle(now).items():
                placer.evacuate(name, copies, now, removed, new.terms)
                new.inherit(name, copies, now)
            placer = new
        elif isinstance(step, Amendment):
            learned = placer.policy.save()
            placer = Placer(terms_from_json(step.terms), ledger)
            if learned:
                placer.policy.restore(learned)
        elif isinstance(step, list):
            events += len(step)
            for event, now in step:
                name = event.object
                verdict, lives[name] = judge(lives.get(name), event, now, placer.terms.tombstone_seconds)
                placed[name] = placer.apply(placed.get(name), verdict, event, now)
    settle(run.final.time)
    return ledger, events
