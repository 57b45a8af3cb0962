"""Apache Kafka as one KRaft node."""

import asyncio
import contextlib
import secrets
import subprocess

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, for_code

from tests.servers.kafka_jars import kafka_jars
from tests.servers.process import HOST, ServerError, find_program, free_port, run_blocking
from tests.servers.server import Server

QUICK_JVM = ("-Xms128m", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")
SETTINGS = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 100,
    # After a kill, the broker cannot register again until its old session has run out.
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 250,
    # Tests write events with old timestamps.
    "log.retention.ms": -1,
    "log.cleaner.dedupe.buffer.size": 2**21,
    "log.cleaner.backoff.ms": 200,
    "log.index.size.max.bytes": 2**20,
    "num.network.threads": 1,
    "num.io.threads": 4,
}


class Kafka(Server):
    """`settings` are laid over the broker's properties. Benchmarks may want other `jvm` flags."""

    def __init__(self, port=None, settings=None, jvm=QUICK_JVM):
        super().__init__(port)
        self.bootstrap = f"{HOST}:{self.port}"
        self.listeners = {"PLAINTEXT": ("PLAINTEXT", self.port), "CONTROLLER": ("PLAINTEXT", free_port())}
        self.settings = SETTINGS | (settings or {})
        self.format_arguments = []
        self._jvm = jvm
        self._properties = self.folder / "server.properties"

    def prepare(self):
        addresses = ",".join(f"{name}://{HOST}:{port}" for name, (_, port) in self.listeners.items())
        protocols = ",".join(f"{name}:{protocol}" for name, (protocol, _) in self.listeners.items())
        settings = self.settings | {
            "listeners": addresses,
            "advertised.listeners": addresses,
            "listener.security.protocol.map": protocols,
            "controller.quorum.voters": f"1@{HOST}:{self.listeners['CONTROLLER'][1]}",
            "log.dirs": self.folder / "data",
        }
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        command = self._java("kafka.tools.StorageTool", "format", "-c", self._properties)
        command += ["-t", "ZHlucmVwLXRlc3Qta2Fma2", *self.format_arguments]
        result = subprocess.run(command, capture_output=True, text=True, **self.options())
        if result.returncode:
            raise ServerError(f"Kafka, which needs Java 17 or later, did not start:\n{result.stderr}")

    def command(self):
        return self._java("kafka.Kafka", self._properties)

    def _java(self, *arguments):
        logging = "-Dorg.slf4j.simpleLogger"
        quiet = [f"{logging}.defaultLogLevel=warn", f"{logging}.log.kafka.server.KafkaRaftServer=info"]
        return [find_program("java"), *self._jvm, *quiet, "-cp", kafka_jars() / "*", *arguments]

    def is_ready(self):
        return "Kafka Server started" in self.output()

    def create_topic(self, partitions=1, name=None, **topic_config):
        """Returns its name, a fresh one by default. In `topic_config`, `retention_ms` is `retention.ms`."""
        name = name or f"topic-{secrets.token_hex(6)}"
        config = {key.replace("_", "."): str(value) for key, value in topic_config.items()}
        topic = NewTopic(name, partitions, 1, topic_configs=config)
        response = self._administer(lambda admin: admin.create_topics([topic]))
        for _, code, *message in response.topic_errors:
            if code:
                raise for_code(code)(*message)
        run_blocking(self._until_served(name, partitions))
        return name

    def add_partitions(self, topic, total):
        self._administer(lambda admin: admin.create_partitions({topic: NewPartitions(total)}))
        run_blocking(self._until_served(topic, total))

    def set_cleanup_policy(self, topic, policy):
        """Also puts the topic's other settings back to their defaults."""
        resource = ConfigResource(ConfigResourceType.TOPIC, topic, {"cleanup.policy": policy})
        self._administer(lambda admin: admin.alter_configs([resource]))

    def delete_records(self, topic, partition, before_offset):
        """What retention does."""
        records = {TopicPartition(topic, partition): RecordsToDelete(before_offset)}
        self._administer(lambda admin: admin.delete_records(records))

    def _administer(self, call):
        async def run():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.bootstrap)
            async with asyncio.timeout(60), contextlib.AsyncExitStack() as stack:
                stack.push_async_callback(admin.close)
                await admin.start()
                return await call(admin)

        return run_blocking(run())

    async def _until_served(self, topic, total):
        """The broker answers the request before it leads the new partitions."""
        consumer = AIOKafkaConsumer(bootstrap_servers=self.bootstrap, retry_backoff_ms=10)
        async with asyncio.timeout(60), consumer:
            while True:
                with contextlib.suppress(KafkaError):
                    await consumer.end_offsets([TopicPartition(topic, n) for n in range(total)])
                    return
                await asyncio.sleep(0.02)
