"""A user who may read the topic's records, but not its config."""

import asyncio

from controller.admin.check import _check_topic
from controller.daemon.health import Health
from controller.daemon.topic_watch import TopicWatch
from controller.process.lifetime import first_done
from tests.kafka.asking import until
from tests.security.brokers import PASSWORD, USER


async def test_check_and_the_controller_say_that_they_cannot_tell(broker, section, caplog):
    topic = broker.create_topic(cleanup_policy="compact")
    kafka = section("SASL", topic=topic, sasl_mechanism="PLAIN", username=USER, password=PASSWORD)
    broker.deny_reading_config(topic, USER)
    async with asyncio.timeout(60):
        while (findings := await _check_topic(kafka))["topic cleanup"].result == "failed":
            await asyncio.sleep(0.05)  # the broker applies an ACL a moment after it accepts it
    assert findings["topic cleanup"].result == "warning"
    assert "DescribeConfigs" in findings["topic cleanup"].detail
    assert findings["topic transactions"].result == "ok"

    health = Health(600, [])
    watch = TopicWatch(kafka, health)
    await first_done(watch.run(), until(lambda: health.readiness() is None))
    assert "cannot read the topic's settings" in caplog.text
    assert not next(watch.collect()).samples
