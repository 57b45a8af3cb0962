"""`publish`, `record` and `replay --topic` against real Kafka."""

import asyncio
import json
import time
import tomllib
from base64 import b64decode
from collections import defaultdict

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.partitioner import DefaultPartitioner

from controller.config.model import KafkaSection
from controller.config.source import SourceSection
from controller.kafka.connection import open_consumer
from controller.kafka.reading import OffsetsLostError, list_partitions, read_records, stored_offsets
from controller.sources import make_parser
from tests.replay.workload import CONFIG, START, mixed_events, replay_json
from tests.servers.process import free_port
from tests.sources.samples import s3_line


@pytest.fixture
def folder(folder, kafka):
    (folder / "c.toml").write_text(f'{CONFIG}[kafka]\nbootstrap_servers = "{kafka.bootstrap}"\n')
    return folder


def section(kafka):
    return KafkaSection(bootstrap_servers=kafka.bootstrap)


def message(time, name="a", site="us"):
    return json.dumps({"time": time, "object": name, "site": site, "size": 1}).encode()


async def send(kafka, topic, values, partition=0):
    async with AIOKafkaProducer(bootstrap_servers=kafka.bootstrap) as producer:
        await asyncio.gather(*[await producer.send(topic, v, b"key", partition=partition) for v in values])


async def read_all(kafka, topic):
    async with open_consumer(section(kafka)) as consumer:
        batches = read_records(consumer, topic, await stored_offsets(consumer, topic), 60)
        return [record async for batch in batches for record in batch]


async def list_groups(kafka):
    admin = AIOKafkaAdminClient(bootstrap_servers=kafka.bootstrap)
    await admin.start()
    try:
        return set(await admin.list_consumer_groups())
    finally:
        await admin.close()


def costs(result):
    return [result["events"], result["optimum"], *(policy["total"] for policy in result["policies"].values())]


async def test_a_trace_its_topic_and_its_recording_cost_the_same(dynrep, kafka, folder):
    topic, groups = f"{kafka.create_topic()}-new", await list_groups(kafka)
    published = dynrep.run("publish", "t.csv", "-c", "c.toml", "--topic", topic, "--partitions", "3")
    assert published.returncode == 0, published.stderr

    times = defaultdict(list)
    for record in await read_all(kafka, topic):
        event = json.loads(record.value)
        assert record.key == event["object"].encode()
        assert record.partition == DefaultPartitioner()(record.key, [0, 1, 2], [0, 1, 2])
        times[record.partition].append(event["time"])
    assert [sorted(seen) == seen for seen in times.values()] == [True] * 3

    expected = pytest.approx(costs(replay_json(dynrep, "t.csv")), rel=1e-12)
    assert costs(replay_json(dynrep, "--topic", topic)) == expected
    assert dynrep.run("record", "r.jsonl.zst", "-c", "c.toml", "--topic", topic).returncode == 0
    assert costs(replay_json(dynrep, "r.jsonl.zst")) == expected
    assert await list_groups(kafka) <= groups


async def test_publish_and_record_lose_nothing_of_a_log(dynrep, kafka, folder):
    """Ranges, the serving bucket, the second transfer, and deletes that only a replay may count."""
    topic = kafka.create_topic(2)
    other = next(site for site in tomllib.loads(CONFIG)["sites"] if site != "us")
    with (folder / "c.toml").open("a") as config:
        config.write(f'[source]\nnetworks.us = ["10.0.0.0/8"]\nbuckets.{other} = ["media"]\n')
    lines = [
        s3_line(status="206 -", sizes="100 4096"),
        s3_line(key="b").replace("13:00:00", "13:00:10"),
        s3_line(key="c", operation="REST.PUT.OBJECT").replace("13:00:00", "13:00:20"),
        s3_line(operation="S3.EXPIRE.OBJECT", status="- -").replace("13:00:00", "13:00:30"),
        s3_line(key="b").replace("13:00:00", "13:30:00"),
    ]
    (folder / "s3.log").write_text("\n".join(lines))
    assert dynrep.run("publish", "s3.log", "-c", "c.toml", "--topic", topic).returncode == 0
    assert dynrep.run("record", "r.jsonl", "-c", "c.toml", "--topic", topic).returncode == 0

    expected = replay_json(dynrep, "s3.log", "--baselines")
    assert expected["policies"]["zuo"]["second_transfer"] > 0
    for source in (["--topic", topic], ["r.jsonl"]):
        result = replay_json(dynrep, *source, "--baselines")
        assert (result["events"], result["policies"]) == (5, expected["policies"])

    parse = make_parser(SourceSection(), ["us", other])
    live = [parse(record.value) for record in await read_all(kafka, topic)]
    assert sorted(event.op for event in live if event) == ["read", "read", "read", "write"]
    recorded = [json.loads(line) for line in (folder / "r.jsonl").read_text().splitlines()]
    assert {line.get("via") for line in recorded} == {None, "log", "log_of_client"}
    assert {line["format"] for line in recorded} == {2}


async def test_bad_messages_are_counted_and_recorded_raw(dynrep, kafka, folder):
    topic = kafka.create_topic()
    bad = [b"\xff{", None, message(START, site="mars"), message(START * 1000), message(9e9), b"x" * 70_000]
    await send(kafka, topic, [message(START + 5), *bad, message(START)])
    result = replay_json(dynrep, "--topic", topic)
    assert (result["events"], result["rejected"], result["optimum"]) == (2, len(bad), 5)

    record = ("record", "r.jsonl", "-c", "c.toml", "--topic", topic)
    assert dynrep.run(*record).returncode == 0
    lines = [json.loads(line) for line in (folder / "r.jsonl").read_text().splitlines()]
    assert [(line["format"], line["partition"], line["offset"]) for line in lines] == [
        (1, 0, n) for n in range(8)
    ]
    assert [line["raw"] and b64decode(line["raw"]) for line in lines[1:-1]] == bad
    assert replay_json(dynrep, "r.jsonl") == result
    again = dynrep.run(*record)
    assert (again.returncode, "--force" in again.stderr) == (2, True)


async def test_a_stretch_by_offsets_and_times(dynrep, kafka, folder):
    topic = kafka.create_topic(2)
    for partition in (0, 1):
        await send(kafka, topic, [message(START + n, f"p{partition}") for n in range(10)], partition)
    stretch = ("--topic", topic, "--from-offset", "2", "--to-offset", "1:5", "--until", str(START + 7))
    done = dynrep.run("record", "-", "-c", "c.toml", *stretch)
    places = [(line["partition"], line["offset"]) for line in map(json.loads, done.stdout.splitlines())]
    assert places == [(0, n) for n in range(2, 8)] + [(1, n) for n in range(2, 5)]
    assert replay_json(dynrep, *stretch, "--since", str(START + 4))["events"] == 5


async def test_a_paced_trace_bears_the_times_at_which_it_is_due(dynrep, kafka, folder):
    topic, before = kafka.create_topic(), time.time()
    done = dynrep.run("publish", "t.csv", "-c", "c.toml", "--topic", topic, "--speed", "5000", "--now")
    assert done.returncode == 0, done.stderr
    records, events = await read_all(kafka, topic), mixed_events(2000)
    times = [json.loads(record.value)["time"] for record in records]
    assert times[0] >= before
    scaled = [(event.time - events[0].time) / 5000 for event in events]
    assert [shifted - times[0] for shifted in times] == pytest.approx(scaled, abs=1e-5)
    assert all(record.timestamp / 1000 >= due - 0.05 for record, due in zip(records, times, strict=True))


async def test_a_missing_topic_is_an_error_and_is_not_made(dynrep, kafka, folder):
    done = dynrep.run("record", "r.jsonl", "-c", "c.toml", "--topic", "never-made")
    assert (done.returncode, "does not exist" in done.stderr) == (2, True)
    assert sorted(path.name for path in folder.iterdir()) == ["c.toml", "t.csv"]
    async with open_consumer(section(kafka)) as consumer:
        assert await list_partitions(consumer, "never-made") == []


def test_a_dead_broker_is_no_empty_topic(dynrep, folder):
    dead = {"DYNREP_KAFKA__BOOTSTRAP_SERVERS": f"127.0.0.1:{free_port()}"}
    done = dynrep.run("replay", "--topic", "any", "-c", "c.toml", "--json", env=dead)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("dynrep: Kafka at 127.0.0.1")


async def test_offsets_that_are_gone_or_never_come_are_errors(kafka):
    topic = kafka.create_topic()
    await send(kafka, topic, [message(START)] * 5)
    await asyncio.to_thread(kafka.delete_records, topic, 0, 3)
    async with open_consumer(section(kafka)) as consumer:
        with pytest.raises(OffsetsLostError, match="offset 1 of partition 0"):
            await anext(read_records(consumer, topic, {0: range(1, 5)}, 60))
        assert [r.offset for r in await anext(read_records(consumer, topic, {0: range(3, 4)}, 60))] == [3]
        with pytest.raises(TimeoutError):
            await anext(read_records(consumer, topic, {0: range(5, 6)}, 0.3))
