import asyncio

import pytest
from msgspec.structs import replace

from controller.agent import command_queue, events
from controller.agent.answers import answer
from controller.agent.arrivals import Arrivals
from controller.agent.metrics import Metrics
from controller.config.model import KafkaSection
from policies.events import Event
from tests.agent.scene import Scene


def test_a_full_queue_of_reads_drops_and_counts(monkeypatch):
    monkeypatch.setattr(events, "MAX_QUEUED_READS", 2)
    metrics = Metrics([])
    pump = events.EventPump(KafkaSection(), Scene().a.writes, metrics)
    assert [pump.add_read(Event(1.0, "x", "a", 1)) for _ in range(3)] == [True, True, False]
    assert metrics.registry.get_sample_value("dynrep_agent_dropped_events_total") == 1


def test_a_full_lane_leaves_room_in_the_others(monkeypatch):
    monkeypatch.setattr(command_queue, "MAX_LANE_COMMANDS", 2)
    s, metrics = Scene(), Metrics([])
    dispatcher = command_queue.CommandQueue(s.c.executor, "ab", 1, metrics, Arrivals())
    for source in "aaab":
        dispatcher.submit(s.command("transfer", source=source), 0)
    assert metrics.registry.get_sample_value("dynrep_agent_pending_commands") == 3
    assert metrics.registry.get_sample_value("dynrep_agent_skipped_total", {"reason": "queue_full"}) == 1


@pytest.mark.parametrize("size", [10, 2**30])
@pytest.mark.parametrize(("action", "mark"), [("transfer", {"reason": "miss"}), ("create", {"urgent": True})])
async def test_a_miss_waits_for_no_bulk_work(monkeypatch, size, action, mark):
    class StuckOnBulk:
        async def handle(self, command):
            running.append(command.reason)
            if command.reason == "drain":
                await asyncio.Event().wait()
            return answer(command, "held")

    monkeypatch.setattr(command_queue, "MAX_LANE_COMMANDS", 100)
    running = []
    s = Scene()
    queue = command_queue.CommandQueue(StuckOnBulk(), "a", 2, Metrics([]), Arrivals())
    async with asyncio.TaskGroup() as tasks:
        working = tasks.create_task(queue.run())
        for _ in range(200):
            queue.submit(replace(s.command(action, size=size), reason="drain"), 0)
        miss = replace(s.command(action, size=size), **{"reason": "born"} | mark)
        queue.submit(miss, 0)
        assert (await queue.acks.get())[1].seq == miss.seq
        working.cancel()
    assert running.count("drain") == (2 * command_queue.SMALL_PER_WORKER if size == 10 else 2)
