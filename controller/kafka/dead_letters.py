"""Sends rejected events to the dead-letter topic."""

import asyncio
import base64
import contextlib
import json
from collections.abc import Sequence
from typing import Any

from aiokafka.errors import KafkaError

from controller.config.model import KafkaSection
from controller.core.ports import DeadLetter
from controller.kafka.connection import DEADLINE_SECONDS, open_producer
from controller.kafka.publishing import ensure_topic
from controller.sources.event_json import MAX_EVENT_BYTES

FORMAT = 1


def describe(topic: str, letter: DeadLetter) -> bytes:
    """The dead letter as JSON: why and where a message of `topic` was rejected, and the message itself."""
    message = (letter.message or b"")[:MAX_EVENT_BYTES]
    fields: dict[str, Any] = {
        "format": FORMAT,
        "reason": letter.reason,
        "detail": letter.detail,
        "topic": topic,
        "partition": letter.partition,
        "offset": letter.offset,
    }
    try:
        fields["message"] = message.decode()
    except UnicodeDecodeError:
        fields["message_base64"] = base64.b64encode(message).decode()
    if len(message) < len(letter.message or b""):
        fields["truncated"] = True
    return json.dumps(fields).encode()


class DeadLetters(contextlib.AsyncExitStack):
    """A producer for the dead-letter topic, which connects on first use.

    Letters are sent before the catalog's commit, so a crash in between repeats them and never loses them.
    """

    def __init__(self, kafka: KafkaSection) -> None:
        super().__init__()
        self._kafka = kafka
        self._producer: Any = None

    async def send(self, letters: Sequence[DeadLetter]) -> None:
        """Send the letters, and return once the broker has them all."""
        kafka = self._kafka
        topic = kafka.dead_letters
        if self._producer is None:
            self._producer = await self.enter_async_context(open_producer(kafka))
            # We may lack the right to make the topic. The broker may still make it on first use.
            with contextlib.suppress(KafkaError):
                await ensure_topic(kafka.model_copy(update={"topic": topic}), self._producer, 1)
        try:
            async with asyncio.timeout(DEADLINE_SECONDS):
                sent = [
                    await self._producer.send(
                        topic, describe(kafka.topic, letter), headers=[("reason", letter.reason.encode())]
                    )
                    for letter in letters
                ]
                await asyncio.gather(*sent)
        except TimeoutError:
            raise TimeoutError(f"cannot write to the dead-letter topic {topic}; does it exist?") from None
