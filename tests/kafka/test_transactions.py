"""Kafka gives a reader nothing past the first record of a transaction that is still open."""

import asyncio
import json
import time

from controller.kafka.connection import open_producer
from tests.kafka.asking import findings, readiness, until
from tests.system.deployment import content, event, scrape


def transactional(live):
    return open_producer(live.config().kafka, transactional_id=live.topic, transaction_timeout_ms=600_000)


async def send(producer, live, message):
    await producer.send_and_wait(live.topic, json.dumps(message).encode(), message["object"].encode())


async def test_an_open_transaction_is_not_taken_for_being_caught_up(live):
    # The copy at b would be dropped 3 s after its last read.
    live.configure(prices={"transfer": 6}, kafka={"stuck_transaction_seconds": 1})
    live.start_agents()
    controller = live.start_controller()
    live.seed("a", 1)
    both = {(site, "o0"): content("o0", 10) for site in "ab"}
    async with transactional(live) as producer:
        await producer.begin_transaction()
        # Ahead of the clock, so that the copy's time is not up before the transaction opens.
        read_at = time.time() + 2
        live.send(event("o0", "a", 10, at=read_at), event("o0", "b", 10, at=read_at))
        live.wait_for_files(both)
        await send(producer, live, event("other", "a", 10))
        opened_at = time.time()
        live.send(event("o0", "a", 10))

        await until(lambda: scrape(controller.port)["dynrep_consumer_lag", "0"] == 2)
        await until(lambda: "open transaction" in readiness(controller))
        finding = findings(live)["topic transactions"]
        assert finding["result"] == "failed"
        assert "partition 0" in finding["detail"]
        assert "2 records" in live.command("record", "-").stderr

        await until(lambda: time.time() > read_at + 7)
        metrics = scrape(controller.port)
        assert metrics["dynrep_caught_up_timestamp_seconds", "0"] < opened_at
        assert metrics["dynrep_open_transaction_seconds", "0"] >= 1
        assert live.desired() == set(both)
        assert live.files() == both
        assert live.probe(controller, "healthz") == 200
        await producer.abort_transaction()
    await until(lambda: readiness(controller) == "ok\n")
    await until(lambda: len(live.files()) == 1)
    assert scrape(controller.port)["dynrep_open_transaction_seconds", "0"] == 0


async def test_stop_at_end_waits_for_an_open_transaction_and_ordinary_ones_disturb_nothing(live):
    live.configure(kafka={"stuck_transaction_seconds": 2})
    async with transactional(live) as producer:
        for number in range(6):
            await producer.begin_transaction()
            await send(producer, live, event(f"o{number}", "a", 10))
            await (producer.commit_transaction if number % 2 else producer.abort_transaction)()
        async with producer.transaction():
            await send(producer, live, event("last", "a", 10))
            run = live.start_controller("--dry-run", "--stop-at-end", ready=False)
            await until(lambda: run.poll() is not None or "open transaction" in run.output())
            assert run.poll() is None
    await until(lambda: run.poll() is not None)
    assert (run.poll(), live.status()["events"]) == (0, 4)


async def test_a_stream_of_short_transactions_leaves_the_controller_ready_and_caught_up(live):
    controller = live.start_controller("--dry-run")
    started_at = time.time()
    sent = 0
    async with asyncio.timeout(60), transactional(live) as producer:
        while scrape(controller.port).get(("dynrep_caught_up_timestamp_seconds", "0"), 0) < started_at + 1.5:
            async with producer.transaction():
                await send(producer, live, event("o", "a", 10))
                await asyncio.sleep(0.1)
                assert readiness(controller) == "ok\n"
            sent += 1
    live.wait_for_events(sent)
    assert "transaction" not in controller.output()
