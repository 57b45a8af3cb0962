import asyncio
import base64
import logging
import socket
import traceback

import pytest
from aiokafka import TopicPartition

from controller.errors import UsageError
from controller.kafka.connection import KAFKA_ERRORS, open_consumer, open_producer
from tests.security.brokers import PASSWORD, USER
from tests.servers.process import HOST, free_port

WRONG = "wrong-5ecret"
MECHANISMS = ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"]


async def assert_carries_an_event(broker, kafka):
    topic = broker.create_topic()
    partition = TopicPartition(topic, 0)
    async with asyncio.timeout(60):
        async with open_producer(kafka) as producer:
            await producer.send_and_wait(topic, b"event")
        async with open_consumer(kafka, group_id=topic, fetch_max_wait_ms=20) as consumer:
            consumer.assign([partition])
            consumer.seek(partition, 0)
            assert (await consumer.getone()).value == b"event"
            await consumer.commit()
            assert await consumer.committed(partition) == 1


async def assert_refused(kafka, cause):
    """Returns the errors, with their tracebacks."""
    shown = ""
    for open_client in (open_consumer, open_producer):
        with pytest.raises(KAFKA_ERRORS, match=cause) as caught:
            async with open_client(kafka):
                pass
        assert kafka.bootstrap_servers in str(caught.value)
        shown += "".join(traceback.format_exception(caught.value))
    return shown


async def test_tls(broker, section, authority):
    await assert_carries_an_event(broker, section("TLS", ca_file=authority.ca_file))


async def test_client_certificate(broker, section, authority):
    kafka = section("MUTUAL", ca_file=authority.ca_file, **authority.issue("controller"))
    await assert_carries_an_event(broker, kafka)


async def test_client_certificate_and_key_in_one_file(broker, section, authority):
    kafka = section("MUTUAL", ca_file=authority.ca_file, cert_file=authority.issue_joined("controller"))
    await assert_carries_an_event(broker, kafka)


@pytest.mark.parametrize("source", ["environment", "file"])
@pytest.mark.parametrize("mechanism", MECHANISMS)
async def test_sasl_over_tls(broker, section, authority, mechanism, source):
    login = {"sasl_mechanism": mechanism, "username": USER, "password": PASSWORD, "source": source}
    await assert_carries_an_event(broker, section("SASLTLS", ca_file=authority.ca_file, **login))


@pytest.mark.parametrize("mechanism", MECHANISMS[:2])
async def test_sasl_without_tls(broker, section, mechanism):
    kafka = section("SASL", sasl_mechanism=mechanism, username=USER, password=PASSWORD)
    await assert_carries_an_event(broker, kafka)


@pytest.mark.parametrize(("user", "password"), [(USER, WRONG), ("unknown", PASSWORD)])
@pytest.mark.parametrize("mechanism", MECHANISMS)
async def test_a_wrong_login_is_named_and_stays_secret(section, authority, caplog, mechanism, user, password):
    caplog.set_level(logging.INFO)
    login = {"sasl_mechanism": mechanism, "username": user, "password": password}
    kafka = section("SASLTLS", ca_file=authority.ca_file, **login)
    shown = await assert_refused(kafka, "Authentication failed") + caplog.text + repr(kafka)
    assert password not in shown
    assert base64.b64encode(password.encode()).decode() not in shown


async def test_a_mechanism_that_the_broker_lacks(section):
    kafka = section("SASL", sasl_mechanism="SCRAM-SHA-512", username=USER, password=PASSWORD)
    await assert_refused(kafka, "UnsupportedSaslMechanism")


async def test_an_untrusted_broker(section, stranger):
    await assert_refused(section("TLS", ca_file=stranger.ca_file), "certificate verify failed")
    await assert_refused(section("TLS", tls=True), "certificate verify failed")


async def test_a_certificate_for_another_host(section, authority):
    await assert_refused(section("MISNAMED", ca_file=authority.ca_file), "mismatch")


async def test_a_missing_or_untrusted_client_certificate(section, authority, stranger):
    for certificate in ({}, stranger.issue("controller")):
        await assert_refused(section("MUTUAL", ca_file=authority.ca_file, **certificate), "kafka.cert_file")


async def test_no_tls_where_the_broker_wants_it(section):
    await assert_refused(section("TLS"), "kafka.tls")


async def test_tls_where_the_broker_has_none(section):
    await assert_refused(section("PLAINTEXT", tls=True), "kafka.tls")


async def test_no_login_where_the_broker_wants_one(section):
    await assert_refused(section("SASL"), "kafka.sasl_mechanism")


async def test_a_broker_that_is_away(load_section):
    await assert_refused(load_section("kafka", bootstrap_servers=f"{HOST}:{free_port()}"), "Refused")


async def test_a_broker_that_is_silent(load_section, monkeypatch):
    monkeypatch.setattr("controller.kafka.connection.DEADLINE_SECONDS", 0.1)
    with socket.create_server((HOST, 0)) as silent:
        kafka = load_section("kafka", bootstrap_servers=f"{HOST}:{silent.getsockname()[1]}")
        await assert_refused(kafka, "no answer in 0.1 s")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sasl_mechanism": "PLAIN", "username": USER}, "kafka.password: needed"),
        ({"sasl_mechanism": "PLAIN", "username": USER, "password_file": "none"}, "kafka.password_file"),
        ({"ca_file": "none"}, "kafka.ca_file"),
        ({"cert_file": "dynrep.toml"}, "kafka.cert_file"),
        ({"bootstrap_servers": f"{HOST}:port"}, "kafka.bootstrap_servers"),
        ({"bootstrap_servers": f"{HOST}:99999"}, "kafka.bootstrap_servers"),
        ({"bootstrap_servers": f"kafka://{HOST}:1"}, "kafka.bootstrap_servers"),
        ({"bootstrap_servers": ","}, "kafka.bootstrap_servers"),
    ],
)
async def test_a_bad_key_is_named(load_section, keys, message):
    kafka = load_section("kafka", **{"bootstrap_servers": f"{HOST}:{free_port()}"} | keys)
    with pytest.raises(UsageError, match=message):
        open_consumer(kafka)
