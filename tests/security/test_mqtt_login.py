import asyncio
import logging
import os
import signal
import traceback

import aiomqtt
import pytest

from controller.errors import UsageError
from controller.mqtt.connection import new_client
from controller.wire import commands_topic
from tests.security.brokers import DeployedMosquitto
from tests.servers.mosquitto import Mosquitto

PASSWORDS = {"controller": "controller-5ecret", "a": " pässword #$ "}
WRONG = "wrong-5ecret"


@pytest.fixture(scope="module")
def by_password(authority):
    with DeployedMosquitto(authority, PASSWORDS) as broker:
        yield broker


@pytest.fixture(scope="module")
def by_certificate(authority):
    with DeployedMosquitto(authority) as broker:
        yield broker


@pytest.fixture
def client(load_section, authority):
    def make(broker, **keys):
        keys = {"port": broker.port, "ca_file": authority.ca_file} | keys
        return new_client(load_section("mqtt", **{k: v for k, v in keys.items() if v is not None}), "test")

    return make


async def assert_carries_a_command(controller, site):
    async with asyncio.timeout(60), controller, site:
        await site.subscribe(commands_topic("dynrep", "a"), qos=1)
        await controller.publish(commands_topic("dynrep", "a"), b"command", qos=1)
        assert (await anext(site.messages)).payload == b"command"


async def assert_refused(client, cause):
    """Returns the error, with its traceback."""
    with pytest.raises(aiomqtt.MqttError, match=cause) as caught:
        async with client:
            pass
    return "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("source", ["environment", "file"])
async def test_passwords_over_tls(client, by_password, source):
    clients = [client(by_password, username=u, password=p, source=source) for u, p in PASSWORDS.items()]
    await assert_carries_a_command(*clients)


async def test_client_certificates(client, by_certificate, authority):
    controller = client(by_certificate, **authority.issue("controller"))
    await assert_carries_a_command(controller, client(by_certificate, cert_file=authority.issue_joined("a")))


@pytest.mark.parametrize(("user", "password"), [("controller", WRONG), ("unknown", PASSWORDS["controller"])])
async def test_a_wrong_login_is_named_and_stays_secret(client, by_password, caplog, user, password):
    caplog.set_level(logging.DEBUG)
    shown = await assert_refused(client(by_password, username=user, password=password), "Not authorized")
    assert password not in shown + caplog.text


@pytest.mark.parametrize("keys", [{}, {"username": "controller"}])
async def test_no_password(client, by_password, keys):
    await assert_refused(client(by_password, **keys), "Not authorized")


async def test_an_untrusted_broker(client, by_password, stranger):
    login = {"username": "controller", "password": PASSWORDS["controller"]}
    for trust in ({"ca_file": stranger.ca_file}, {"ca_file": None, "tls": True}):
        await assert_refused(client(by_password, **login, **trust), "certificate verify failed")


async def test_a_certificate_for_another_host(client, authority):
    with DeployedMosquitto(authority, PASSWORDS, host_name="other.example") as broker:
        await assert_refused(client(broker, username="a", password=PASSWORDS["a"]), "mismatch")


async def test_a_missing_or_untrusted_client_certificate(client, by_certificate, stranger):
    for certificate in ({}, stranger.issue("controller")):
        await assert_refused(client(by_certificate, **certificate), "mqtt.cert_file")


async def test_no_tls_where_the_broker_wants_it(client, by_password):
    await assert_refused(client(by_password, ca_file=None), "mqtt.tls")


async def test_tls_where_the_broker_has_none(client, mosquitto):
    await assert_refused(client(mosquitto), "mqtt.tls")


async def test_a_connection_that_timed_out_is_closed(client, monkeypatch):
    monkeypatch.setattr("controller.mqtt.connection.TIMEOUT_SECONDS", 0.1)
    with Mosquitto() as broker:
        os.kill(broker.pid, signal.SIGSTOP)
        stalled = client(broker, ca_file=None)
        await assert_refused(stalled, f"{broker.port}: Operation timed out")
        assert stalled._client.socket() is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"password": WRONG}, "mqtt.username: needed"),
        ({"username": "a", "password_file": "none"}, "mqtt.password_file"),
        ({"ca_file": "dynrep.toml"}, "mqtt.ca_file"),
        ({"cert_file": "none"}, "mqtt.cert_file"),
        ({"port": 0}, "mqtt.port"),
    ],
)
async def test_a_bad_key_is_named(client, by_password, keys, message):
    with pytest.raises(UsageError, match=message):
        client(by_password, **keys)
