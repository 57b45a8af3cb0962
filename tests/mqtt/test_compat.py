"""Fails when a private part of aiomqtt or paho that `compat.py` uses has moved."""

import asyncio

import aiomqtt
import pytest

from controller.config.model import MqttSection
from controller.mqtt.connection import new_client
from tests.servers.process import HOST


async def test_the_private_parts_are_where_they_were(mosquitto):
    client = new_client(MqttSection(port=mosquitto.port), "test")
    assert (client._hostname, client._port) == (HOST, mosquitto.port)
    assert isinstance(client._connected, asyncio.Future)
    assert client._client.on_disconnect == client._on_disconnect
    assert callable(aiomqtt.Client._on_disconnect)
    assert callable(client._client._sock_close)


async def test_a_broker_that_hangs_up_is_reported_as_such_and_nothing_stays_open():
    async def hang_up(reader, writer):
        await reader.read(1)
        writer.close()

    async with await asyncio.start_server(hang_up, HOST, 0) as server:
        port = server.sockets[0].getsockname()[1]
        client = new_client(MqttSection(port=port), "test")
        with pytest.raises(aiomqtt.MqttError, match=f"{port}: closed the connection"):
            await client.__aenter__()
    assert client._client.socket() is None


async def test_messages_are_handed_over_and_not_queued(mosquitto):
    received = asyncio.Queue()
    client = new_client(MqttSection(port=mosquitto.port), "test", receive=received.put_nowait)
    async with asyncio.timeout(60), client:
        await client.subscribe("compat")
        await client.publish("compat", b"hello")
        assert (await received.get()).payload == b"hello"
        assert len(client.messages) == 0


async def test_messages_that_are_published_at_once_arrive_whole_and_in_order(mosquitto):
    received = asyncio.Queue()
    client = new_client(MqttSection(port=mosquitto.port), "test", receive=received.put_nowait)
    assert not client.publish_at_once("at-once", b"before it is connected")
    payloads = [b"small", b"x" * 16 * 2**20, b"behind one that the socket cannot take whole"]
    async with asyncio.timeout(60), client:
        await client.subscribe("at-once")
        assert [client.publish_at_once("at-once", payload) for payload in payloads] == [True, True, False]
        assert [(await received.get()).payload for _ in range(2)] == payloads[:2]
        await client.publish("at-once", payloads[2])
        for number in range(200):
            assert client.publish_at_once("at-once", b"%d" % number)
        rest = [(await received.get()).payload for _ in range(201)]
    assert rest == [payloads[2], *(b"%d" % number for number in range(200))]
