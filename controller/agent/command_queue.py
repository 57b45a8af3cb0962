"""Queues commands. Those that depend on one peer share a lane, so a slow peer holds up only its own."""

import asyncio
import logging
from collections.abc import Iterable

from controller.agent.arrivals import Arrivals
from controller.agent.commands import Executor, is_notice
from controller.agent.metrics import Metrics
from controller.wire import UNASKED, Ack, Command

log = logging.getLogger(__name__)
MAX_LANE_COMMANDS = 5_000
MAX_QUEUED_ACKS = 20_000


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
        self._workers = workers
        self._metrics = metrics
        self._arrivals = arrivals
        self._lanes: dict[str | None, asyncio.Queue[Command]] = {
            lane: asyncio.Queue(MAX_LANE_COMMANDS) for lane in [None, *peers]
        }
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
            peer = command.witnesses[0].site if command.witnesses else command.source
            try:
                self._lanes.get(peer, self._lanes[None]).put_nowait(command)
            except asyncio.QueueFull:
                self._metrics.skipped.labels("queue_full").inc()
                return
            if command.command == "transfer":
                self._arrivals.note_order(command.object)
        self._partitions[key] = partition

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for lane in self._lanes.values():
                for _ in range(self._workers):
                    tasks.create_task(self._work(lane))

    async def _work(self, lane: asyncio.Queue[Command]) -> None:
        while True:
            command = await lane.get()
            ack = await self._executor.handle(command)
            if command.command == "transfer":
                self._arrivals.note_end(command.object)
            partition = self._partitions.pop((command.object, command.seq))
            if ack is None:
                continue
            self._metrics.commands.labels(command.command, ack.outcome).inc()
            fields = {"command": command.command, "object": ack.object[:200], "seq": ack.seq}
            level = logging.WARNING if ack.detail else logging.DEBUG
            log.log(
                level, "answered a command", extra=fields | {"outcome": ack.outcome, "detail": ack.detail}
            )
            self._answer(partition, ack)

    def report_missing(self, name: str, version: str) -> None:
        self._answer(UNASKED, Ack(object=name, version=version, seq=UNASKED, outcome="missing"))

    def _answer(self, partition: int, ack: Ack) -> None:
        if self.acks.full():
            self._metrics.skipped.labels("queue_full").inc()
        else:
            self.acks.put_nowait((partition, ack))
