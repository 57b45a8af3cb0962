"""Topics that hide events from their readers. tests/kafka has more of both kinds."""

import json
import time

from aiokafka import AIOKafkaProducer

from tests.mistakes.installation import assert_becomes, assert_stays
from tests.system.deployment import event


def test_case_10_check_fails_on_a_compacted_topic(install, kafka):
    live = install(sites={"a": 1}).start()
    kafka.set_cleanup_policy(live.topic, "compact")
    checked = live.command("check")
    assert checked.returncode == 1
    assert "cleanup.policy=delete" in checked.stdout


async def test_case_11_an_open_transaction_counts_as_lag(install, kafka):
    live = install(partitions=1)
    live.controller = live.start_controller("--dry-run")
    producer = AIOKafkaProducer(bootstrap_servers=kafka.bootstrap, transactional_id=live.topic)
    async with producer, producer.transaction():
        await producer.send_and_wait(live.topic, json.dumps(event("other", "a", 1)).encode())
        live.send(event("x", "a", 1, "write"))
        sent_at = time.time()
        assert_becomes(lambda: live.metric("consumer_lag", "0"), 2)
        assert_stays(lambda: live.metric("caught_up_timestamp_seconds", "0") < sent_at, True, seconds=1)
    live.wait_for_events(2)
