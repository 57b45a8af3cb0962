"""Opens and closes Kafka clients. With the broker gone aiokafka blocks, so every step has a deadline."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import KafkaError

from controller.config.model import KafkaSection
from controller.config.section import read_secret
from controller.errors import UsageError

DEADLINE_SECONDS = 15.0
CLOSE_SECONDS = 3.0
# What a broker that is away, or not ready yet, looks like.
KAFKA_ERRORS = (KafkaError, TimeoutError, ConnectionError)


def client_options(kafka: KafkaSection) -> dict[str, Any]:
    context = kafka.tls_context("kafka")
    options: dict[str, Any] = {
        "bootstrap_servers": [server.strip() for server in kafka.bootstrap_servers.split(",")],
        "client_id": "dynrep",
        "ssl_context": context,
        "security_protocol": "SSL" if context else "PLAINTEXT",
    }
    if kafka.sasl_mechanism is not None:
        password = read_secret(kafka.password, kafka.password_file, "kafka.password")
        if password is None:
            raise UsageError("kafka.password: needed with kafka.sasl_mechanism")
        options |= {
            "security_protocol": f"SASL_{options['security_protocol']}",
            "sasl_mechanism": kafka.sasl_mechanism,
            "sasl_plain_username": kafka.username,
            "sasl_plain_password": password,
        }
    return options


def open_consumer(kafka: KafkaSection, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    """A consumer that commits nothing by itself, and fails on a lost offset instead of skipping."""
    fixed = {"enable_auto_commit": False, "auto_offset_reset": "none", "isolation_level": "read_committed"}
    return _running(AIOKafkaConsumer(**client_options(kafka), **fixed, **options))


def open_producer(kafka: KafkaSection, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    return _running(AIOKafkaProducer(**client_options(kafka), **{"enable_idempotence": True} | options))


@contextlib.asynccontextmanager
async def _running(client: Any) -> AsyncIterator[Any]:
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            await client.start()
        yield client
    finally:
        # In a task of its own, because `stop` can hang or raise CancelledError.
        stopping = asyncio.create_task(client.stop())
        await asyncio.wait([stopping], timeout=CLOSE_SECONDS)
        stopping.cancel()
        await asyncio.gather(stopping, return_exceptions=True)
        await (getattr(client, "client", None) or client._client).close()
