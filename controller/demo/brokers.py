"""Brokers that need no Java or system package. They suit a demo, and nothing else."""

import asyncio
import contextlib
import logging
import sys
from collections.abc import Iterator
from importlib.util import find_spec

from controller.errors import DynrepError, UsageError

HOST = "127.0.0.1"
START_SECONDS = 30


def require_extra() -> None:
    """Raises `UsageError` unless the embedded brokers are installed."""
    if missing := [module for module in ("amqtt", "confluent_kafka") if find_spec(module) is None]:
        raise UsageError(
            f"the demo needs dynrep's extra `demo` (missing: {', '.join(missing)}). "
            "Install dynrep again with it; in a checkout that is: pip install '.[demo]'"
        )


@contextlib.contextmanager
def embedded_kafka(topic: str) -> Iterator[str]:
    """The address of librdkafka's mock cluster, which lives in this process for as long as its client."""
    from confluent_kafka import KafkaException, Producer

    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    try:
        # Asking for a topic makes it.
        (broker,) = owner.list_topics(topic, timeout=START_SECONDS).brokers.values()
    except KafkaException as error:
        raise DynrepError(f"the embedded Kafka broker did not start: {error}") from None
    yield f"{broker.host}:{broker.port}"


async def _serve_mqtt(port: int) -> None:
    from amqtt.broker import Broker

    listeners = {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Future()


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    asyncio.run(_serve_mqtt(int(sys.argv[1])))
