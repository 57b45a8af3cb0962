"""Queues commands in lanes, each with its own workers, so that no kind of work waits for another.

Commands that depend on one peer share lanes, so a slow peer holds up only its own. Commands for readers'
misses have lanes apart from bulk work. Commands for small objects have wide lanes, because most of what they
cost can be shared with the others that run at the same moment: see `stores/batching.py`.
"""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.agent.arrivals import Arrivals
from controller.agent.commands import Executor, is_notice
from controller.agent.metrics import Metrics
from controller.agent.stores.base import SMALL_BYTES
from controller.wire import UNASKED, Ack, Command

log = logging.getLogger(__name__)
MAX_LANE_COMMANDS = 5_000
MAX_QUEUED_ACKS = 20_000
SMALL_PER_WORKER = 32  # so many commands for small objects count as one


class _Kind(NamedTuple):
    peer: str | None
    is_miss: bool
    per_worker: int


@dataclass
class _Lane:
    waiting: deque[Command] = field(default_factory=deque)
    workers: int = 0


class CommandQueue:
    """What does not fit in a queue is let go: the controller sends a command until it has the ack."""

    def __init__(
        self,
        executor: Executor,
        peers: Iterable[str],
        workers: int,
        metrics: Metrics,
        arrivals: Arrivals,
    ) -> None:
        self.acks: asyncio.Queue[tuple[int, Ack]] = asyncio.Queue(MAX_QUEUED_ACKS)
        self._executor = executor
        self._peers = set(peers)
        self._workers = workers
        self._metrics = metrics
        self._arrivals = arrivals
        self._lanes: defaultdict[_Kind, _Lane] = defaultdict(_Lane)
        self._has_news = asyncio.Event()
        self._partitions: dict[tuple[str, int], int] = {}  # of the commands that wait or run
        metrics.pending.set_function(self.pending)

    def pending(self) -> int:
        return len(self._partitions)

    def submit(self, command: Command, partition: int) -> None:
        if is_notice(command):
            self._arrivals.note_no_copy(command.object)
            return
        key = (command.object, command.seq)
        if key not in self._partitions:
            lane = self._lanes[self._kind_of(command)]
            if len(lane.waiting) >= MAX_LANE_COMMANDS:
                self._metrics.skipped.labels("queue_full").inc()
                return
            lane.waiting.append(command)
            self._has_news.set()
            if command.command == "transfer":
                self._arrivals.note_order(command.object)
        self._partitions[key] = partition

    def _kind_of(self, command: Command) -> _Kind:
        peer = command.witnesses[0].site if command.witnesses else command.source
        is_small = max(command.size, command.successor.size if command.successor else 0) <= SMALL_BYTES
        if command.checksum is None and command.size == 0:  # a log may have left the size out
            is_small = False
        return _Kind(
            peer if peer in self._peers else None,
            is_miss=command.urgent or (command.command == "transfer" and command.reason == "miss"),
            per_worker=SMALL_PER_WORKER if is_small else 1,
        )

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                await self._has_news.wait()
                self._has_news.clear()
                for kind, lane in self._lanes.items():
                    width = self._workers * kind.per_worker
                    for _ in range(min(len(lane.waiting), width - lane.workers)):
                        lane.workers += 1
                        tasks.create_task(self._work(lane))

    async def _work(self, lane: _Lane) -> None:
        while lane.waiting:
            await self._carry_out(lane.waiting.popleft())
        lane.workers -= 1

    async def _carry_out(self, command: Command) -> None:
        ack = await self._executor.handle(command)
        if command.command == "transfer":
            self._arrivals.note_end(command.object)
        partition = self._partitions.pop((command.object, command.seq))
        if ack is None:
            return
        self._metrics.commands.labels(command.command, ack.outcome).inc()
        fields = {"command": command.command, "object": ack.object[:200], "seq": ack.seq}
        level = logging.WARNING if ack.detail else logging.DEBUG
        log.log(level, "answered a command", extra=fields | {"outcome": ack.outcome, "detail": ack.detail})
        self._answer(partition, ack)

    def report_missing(self, name: str, version: str) -> None:
        self._answer(UNASKED, Ack(object=name, version=version, seq=UNASKED, outcome="missing"))

    def _answer(self, partition: int, ack: Ack) -> None:
        if self.acks.full():
            self._metrics.skipped.labels("queue_full").inc()
        else:
            self.acks.put_nowait((partition, ack))
