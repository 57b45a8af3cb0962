"""An aiokafka loop that only validates each event, as dynrep does. Arguments: brokers, topic, events."""

import asyncio
import sys

from aiokafka import AIOKafkaConsumer

from controller.sources.event_json import EventParser


async def main(brokers, topic, total):
    parse = EventParser(None).parse
    async with AIOKafkaConsumer(topic, bootstrap_servers=brokers, auto_offset_reset="earliest") as consumer:
        while total > 0:
            for records in (await consumer.getmany(timeout_ms=500)).values():
                for record in records:
                    parse(record.value)
                total -= len(records)


asyncio.run(main(sys.argv[1], sys.argv[2], int(sys.argv[3])))
