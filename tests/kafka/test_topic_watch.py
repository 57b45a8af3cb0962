from controller.config.model import KafkaSection
from controller.daemon import topic_watch
from controller.daemon.health import Health
from controller.process.lifetime import first_done
from tests.kafka.asking import until


async def test_a_change_of_the_cleanup_policy_is_noticed_both_ways(kafka, monkeypatch):
    monkeypatch.setattr(topic_watch, "SETTINGS_SECONDS", 0.05)
    monkeypatch.setattr(topic_watch, "TRANSACTIONS_SECONDS", 0.05)
    topic = kafka.create_topic()
    health = Health(600, [])
    watch = topic_watch.TopicWatch(KafkaSection(bootstrap_servers=kafka.bootstrap, topic=topic), health)
    assert health.readiness() == "waiting for: topic settings"

    def exported():
        return [sample.value for sample in next(watch.collect()).samples]

    async def change():
        await until(lambda: health.readiness() is None)
        assert exported() == [0]
        kafka.set_cleanup_policy(topic, "compact")
        await until(health.readiness)
        assert exported() == [1]
        kafka.set_cleanup_policy(topic, "delete")
        await until(lambda: health.readiness() is None)

    assert await first_done(watch.run(), change()) == 1
