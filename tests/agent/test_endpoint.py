"""The read-through endpoint, over real Kafka, Mosquitto and S3."""

import asyncio
import os
import signal

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition
from yarl import URL

from controller.agent.api.conditions import byte_range
from controller.agent.stores.base import SMALL_BYTES
from controller.sources.event_json import EventParser
from tests.agent.stand_in import CLIENT_TOKEN, TOKEN, Fleet, bucket_keys, until
from tests.agent.stores import raw_s3
from tests.servers.process import HOST, free_port

BYTES = os.urandom(300_000)


async def call(fleet, method, site, key, data=None, token=CLIENT_TOKEN, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers["Authorization"] = f"Bearer {token}"
    url = URL(f"{fleet.urls[site]}/objects/{key}", encoded=True)
    async with fleet.http.request(method, url, data=data, headers=headers) as response:
        response.body = await response.read()
        return response


async def got(fleet, site, key, **headers):
    response = await call(fleet, "GET", site, key, **headers)
    return response.body if response.ok else response.status


class Topic:
    def __init__(self, kafka):
        self.config = {"bootstrap_servers": kafka.bootstrap, "topic": kafka.create_topic()}

    async def __aenter__(self):
        self._consumer = AIOKafkaConsumer(
            bootstrap_servers=self.config["bootstrap_servers"], auto_offset_reset="earliest"
        )
        await self._consumer.start()
        self._consumer.assign([TopicPartition(self.config["topic"], 0)])
        return self

    async def __aexit__(self, *_):
        await self._consumer.stop()

    async def next(self):
        record = await asyncio.wait_for(self._consumer.getone(), 60)
        event = EventParser(None).parse(record.value)
        assert record.key == event.object.encode()
        return event

    async def expect(self, op, name, site):
        event = await self.next()
        assert (event.op, event.object, event.site) == (op, name, site)
        return event


async def confirm(fleet, event, content, version="v1"):
    fields = {"written": True, "tag": event.version, "written_at": event.time, "version": version}
    assert (await fleet.adopt(event.site, event.object, content, **fields)).outcome == "held"


async def test_an_objects_life_at_a_folder_and_a_bucket(dynrep, mosquitto, kafka, s3, tmp_path):
    bucket, name, key = s3.create_bucket(), "p/a b%2F+é", "p/a%20b%252F+%C3%A9"
    sites = {"a": {}, "b": bucket_keys(s3, tmp_path / "b", bucket)}
    agent = {"client_token": CLIENT_TOKEN, "miss_wait_seconds": 600}
    async with (
        Topic(kafka) as topic,
        Fleet(dynrep, tmp_path, mosquitto.port, sites, agent=agent, kafka=topic.config) as fleet,
    ):
        await fleet.start("a", "b")
        assert await got(fleet, "b", key) == 404
        assert (await call(fleet, "PUT", "a", key, BYTES, Content_Type="image/png")).status == 200
        write = await topic.expect("write", name, "a")  # so the 404 published nothing
        await confirm(fleet, write, BYTES)
        head = await call(fleet, "HEAD", "b", key)
        assert (head.status, head.content_length, head.content_type) == (200, len(BYTES), "image/png")
        assert await got(fleet, "b", key, Range="bytes=300000-") == 416

        # No copy will come.
        assert await got(fleet, "b", key, Range="bytes=10-19") == BYTES[10:20]
        assert (await topic.expect("read", name, "b")).size == len(BYTES)
        await fleet.send("b", fleet.command("transfer", name, BYTES, source="a"))
        await until(lambda: asyncio.to_thread(lambda: not any((tmp_path / "b/state/dynrep-spool").iterdir())))
        assert raw_s3.keys(s3, bucket) == [".dynrep/store.json"]

        # Many readers, one transfer.
        assert await asyncio.gather(*(got(fleet, "b", key) for _ in range(20))) == [BYTES] * 20
        for _ in range(20):
            await topic.expect("read", name, "b")
        assert (await fleet.transfer("b", name, BYTES, "a", written_at=write.time)).moved
        assert await fleet.metric("b", "received_bytes_total") == len(BYTES) + 10
        assert raw_s3.request(s3, "HEAD", f"{bucket}/{name}")[0].headers["Content-Type"] == "image/png"

        tail = await call(fleet, "GET", "b", key, Range="bytes=-5", If_Range=head.headers["ETag"])
        assert (tail.status, tail.body) == (206, BYTES[-5:])
        assert tail.headers["Content-Range"] == "bytes 299995-299999/300000"
        assert await got(fleet, "b", key, Range="bytes=-5", If_Range='"other"') == BYTES
        for _ in range(2):
            await topic.expect("read", name, "b")
        served = {r: await fleet.metric("b", "reads_total", result=r) for r in ("peer", "transfer", "hit")}
        assert served == {"peer": 0, "transfer": 21, "hit": 2}

        # The bucket vouches, is written to, and is a source.
        assert (await fleet.drop("a", name, BYTES, "b")).outcome == "dropped"
        await call(fleet, "PUT", "b", key, b"", Content_Type="text/plain")
        assert (await fleet.drop("b", name, BYTES, deleted=True)).outcome == "dropped"
        second = await topic.expect("write", name, "b")
        await confirm(fleet, second, b"", "v2")
        await fleet.transfer("a", name, b"", "b", version="v2", written_at=second.time)
        empty = await call(fleet, "GET", "a", key)
        assert (empty.status, empty.body, empty.content_type) == (200, b"", "text/plain")
        await topic.expect("read", name, "a")

        assert (await call(fleet, "DELETE", "b", key)).status == 204
        assert await got(fleet, "b", key) == 404
        await topic.expect("delete", name, "b")
        assert name in raw_s3.keys(s3, bucket)
        assert (await fleet.drop("b", name, b"", deleted=True, version="v2")).outcome == "dropped"
        assert (raw_s3.keys(s3, bucket), await got(fleet, "b", key)) == ([".dynrep/store.json"], 404)
        assert [process.stop() for process in fleet.agents.values()] == [0, 0]
        assert not any("Traceback" in process.output() for process in fleet.agents.values())


async def test_without_a_controller_a_miss_gets_the_newest_and_keeps_nothing(
    dynrep, mosquitto, kafka, tmp_path
):
    agent = {"client_token": CLIENT_TOKEN, "miss_wait_seconds": 0.05}
    kafka_keys, sites = Topic(kafka).config, {"a": {}, "b": {}, "c": {}}
    async with Fleet(dynrep, tmp_path, mosquitto.port, sites, agent=agent, kafka=kafka_keys) as fleet:
        await fleet.start(*sites)
        for site in "aba":
            content = os.urandom(10)
            await call(fleet, "PUT", site, "x", content)
            assert await got(fleet, "c", "x") == content
        assert not (tmp_path / "c/x").exists()

        await call(fleet, "DELETE", "a", "x")
        assert await got(fleet, "c", "x") == 404  # although b has not heard
        await call(fleet, "PUT", "b", "x", b"after the delete")
        assert await got(fleet, "a", "x") == b"after the delete"

        fleet.agents["a"].send_signal(signal.SIGSTOP)
        assert await got(fleet, "c", "x") == b"after the delete"
        fleet.agents["a"].kill()
        assert await got(fleet, "c", "unknown") == 503
        await call(fleet, "DELETE", "c", "x")
        assert await got(fleet, "c", "x") == 404


async def test_with_both_brokers_away_reads_work_and_changes_wait(dynrep, kafka, tmp_path):
    agent = {"client_token": CLIENT_TOKEN, "miss_wait_seconds": 600}
    away = {"bootstrap_servers": f"{HOST}:{free_port()}"}
    fleet = Fleet(dynrep, tmp_path, free_port(), {"a": {}, "b": {}}, agent=agent, kafka=away)
    async with fleet.without_mqtt("a", "b"), Topic(kafka) as topic:
        for method, key, data in [("PUT", "x", b"1"), ("DELETE", "x", None), ("PUT", "x", BYTES)]:
            assert (await call(fleet, method, "a", key, data)).ok
        assert await got(fleet, "a", "x") == await got(fleet, "b", "x") == BYTES
        assert await fleet.metric("a", "outbox_events") == 3

        assert await got(fleet, "a", "x", token=TOKEN) == await got(fleet, "a", "x", token="") == 401
        for key in ["", "a%00b", "%FF", "n" * 1025]:
            assert (await call(fleet, "PUT", "a", key, b"bad")).status == 400, key
        assert await got(fleet, "a", ".dynrep%2Fagent.db") == 404
        for key in ["../x", "/x", "x/", "x//y", ".dynrep/agent.db", "x/below", "a%0Ab"]:
            assert (await call(fleet, "PUT", "a", key, key.encode())).status == 200, key
            assert await got(fleet, "b", key) == key.encode()
        assert (await call(fleet, "DELETE", "a", "x?y")).status == 400
        assert (await call(fleet, "PUT", "a", "x", b"bad", If_None_Match='"x"')).status == 501
        half = bytes(SMALL_BYTES + 1)  # less would wait in memory, where this test cannot see it
        for framing in [
            b"Content-Length: %d\r\n\r\n%b" % (2 * len(half), half),
            b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n" % (len(half), half),
        ]:
            _, writer = await asyncio.open_connection(HOST, URL(fleet.urls["a"]).port)
            head = f"PUT /objects/x HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {CLIENT_TOKEN}\r\n"
            writer.write(head.encode() + framing)
            await until(lambda: asyncio.to_thread(os.listdir, tmp_path / "a/.dynrep/tmp"))
            writer.close()
            await until(lambda: asyncio.to_thread(lambda: not any((tmp_path / "a/.dynrep/tmp").iterdir())))
        assert await got(fleet, "a", "x") == BYTES
        assert "Traceback" not in fleet.agents["a"].output()

        fleet.agents["a"].kill()
        assert fleet.agents["b"].stop() == 0
        fleet.config.write_text(fleet.config.read_text().replace("client_token", "# client_token"))
        kafka_keys = {f"DYNREP_KAFKA__{key.upper()}": value for key, value in topic.config.items()}
        dynrep.start("agent", "--config", fleet.config, "--site", "a", env=kafka_keys)
        assert [(await topic.expect(op, "x", "a")).size for op in ("write", "delete", "write")] == [
            1,
            0,
            300_000,
        ]


async def test_headers_and_conditions_hold_at_every_site(dynrep, tmp_path):
    away = {"bootstrap_servers": f"{HOST}:{free_port()}"}
    sites = {"a": {}, "b": {}}
    fleet = Fleet(dynrep, tmp_path, free_port(), sites, agent={"client_token": CLIENT_TOKEN}, kafka=away)

    async def status(method, site, data=None, **headers):
        return (await call(fleet, method, site, "x", data, **headers)).status

    async def answers():
        return [await status("PUT", site, b"", If_Match="*") for site in sites] == [412, 412]

    async with fleet.without_mqtt(*sites):
        await until(answers)
        kept = {"Cache-Control": "no-cache", "Content-Language": "de", "x-amz-meta-a": "b"}
        racing = [status("PUT", site, site.encode(), If_None_Match="*", **kept) for site in sites]
        assert sorted(await asyncio.gather(*racing)) == [200, 412]
        first, second = [await call(fleet, "GET", site, "x") for site in sites]
        for name in (*kept, "ETag", "Last-Modified"):
            assert first.headers[name] == second.headers[name] == kept.get(name, first.headers[name])

        assert await status("GET", "b", If_Modified_Since=first.headers["Last-Modified"]) == 304
        assert await status("GET", "b", If_Unmodified_Since="Mon, 01 Jan 2001 00:00:00 GMT") == 412
        assert await status("GET", "b", If_Modified_Since="no date") == 200
        assert await status("PUT", "a", b"new", If_Match=first.headers["ETag"]) == 200
        assert await status("DELETE", "b", If_Match=first.headers["ETag"]) == 412
        assert [await got(fleet, site, "x") for site in sites] == [b"new"] * 2


@pytest.mark.parametrize(
    ("header", "span"),
    [
        *[("bytes=0-0", (0, 1)), ("bytes=3-", (3, 10)), ("bytes=3-99", (3, 10)), ("bytes=-99", (0, 10))],
        *[("bytes=-0", (10, 10)), ("bytes=10-", (10, 10)), ("bytes=5-4", None), ("bytes=-", None)],
        *[("bytes=0-1,3-4", None), ("lines=1-2", None), ("bytes=٣-", None), ("", None)],
    ],
)
def test_ranges(header, span):
    assert byte_range(header, 10) == (span and range(*span))
