"""Runs deploy/mosquitto/acl. A denied publish returns normally, so these judge by what arrives."""

import asyncio
import contextlib
import re
import socket

import aiomqtt
import pytest

from controller.config.pricing import SITE_NAME
from controller.mqtt.connection import new_client
from controller.wire import acks_topic, commands_topic, status_topic
from tests.security.brokers import DEPLOY, DeployedMosquitto

CONTROLLER = "controller@dynrep"
SITES = ["eu", "eu-2", "controller"]
USERS = [CONTROLLER, *SITES]
END = b"end"


def upward_topics(site):
    return [acks_topic("dynrep", site, 0), acks_topic("dynrep", site, 17), status_topic("dynrep", site)]


@pytest.fixture(params=["password", "certificate"])
def client(request, authority, load_section):
    passwords = {user: f"{user}-5ecret" for user in USERS} if request.param == "password" else None
    with DeployedMosquitto(authority, passwords, controller_login=None) as broker:

        def make(user, will=None):
            login = {"username": user, "password": passwords[user]} if passwords else authority.issue(user)
            mqtt = load_section("mqtt", port=broker.port, ca_file=authority.ca_file, **login)
            return new_client(mqtt, "test", will)

        yield make


async def received(client):
    """The topic and payload of each message before END. Mosquitto keeps their order."""
    seen = set()
    async for message in client.messages:
        if message.payload == END:
            return seen
        seen.add((str(message.topic), message.payload.decode()))


async def test_who_hears_whom_when_everyone_uses_every_topic(client):
    topics = [topic for site in SITES for topic in (commands_topic("dynrep", site), *upward_topics(site))]
    topics += ["dynrep/sites/eu/other", "dynrep/sites/eu/acks/0/more", "other/sites/eu/commands"]
    async with asyncio.timeout(60), contextlib.AsyncExitStack() as stack:
        clients = {user: await stack.enter_async_context(client(user)) for user in USERS}
        for connection in clients.values():
            await connection.subscribe([(topic, 1) for topic in ["#", "$SYS/#", *topics]])
        for user, connection in clients.items():
            for topic in topics:
                await connection.publish(topic, user, qos=1)
        await clients["eu"].publish(status_topic("dynrep", "eu"), END, qos=1)
        for site in SITES:
            await clients[CONTROLLER].publish(commands_topic("dynrep", site), END, qos=1)
        heard = {user: await received(connection) for user, connection in clients.items()}
    assert heard == {
        CONTROLLER: {(topic, site) for site in SITES for topic in upward_topics(site)},
        **{site: {(commands_topic("dynrep", site), CONTROLLER)} for site in SITES},
    }


async def test_a_site_can_leave_a_will_only_as_itself(client):
    async with asyncio.timeout(60), client(CONTROLLER) as controller:
        await controller.subscribe(status_topic("dynrep", "+"), qos=1)
        for site in reversed(SITES):
            will = aiomqtt.Will(status_topic("dynrep", site), b"offline", qos=1)
            # Some versions refuse the connection, and others drop the will.
            with contextlib.suppress(aiomqtt.MqttError):
                async with client("eu", will) as agent:
                    agent._client.socket().shutdown(socket.SHUT_RDWR)
                    await anext(agent.messages)
        assert str((await anext(controller.messages)).topic) == status_topic("dynrep", "eu")


def test_no_site_can_be_named_like_a_user_with_rights_of_its_own():
    users = re.findall(r"(?m)^user (.*)", (DEPLOY / "acl").read_text())
    assert users == [CONTROLLER]
    assert not SITE_NAME.fullmatch(CONTROLLER)
