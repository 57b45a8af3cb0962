"""OAUTHBEARER against Kafka's own login, which here checks a token's claims but no signature."""

import asyncio
import base64
import json
import logging
import os
import ssl
import time
import traceback
from urllib.parse import parse_qs, urlsplit

import pytest
from aiohttp import web
from aiokafka import TopicPartition

from controller.errors import UsageError
from controller.kafka.connection import KAFKA_ERRORS, open_consumer, open_producer
from controller.kafka.tokens import TokenError, token_provider
from tests.security.test_kafka_login import assert_carries_an_event, assert_refused
from tests.servers.process import HOST, free_port
from tests.servers.server import clean_environment

CLIENT = "dynrep client"
SECRET = "5ecret:&+"


def web_token(life_seconds=3600):
    claims = {"sub": "dynrep", "iat": time.time() - 7200, "exp": time.time() + life_seconds}
    parts = [base64.urlsafe_b64encode(json.dumps(part).encode()) for part in ({"alg": "none"}, claims)]
    return ".".join(part.decode().rstrip("=") for part in parts) + "."


@pytest.fixture
def oauth(section, authority):
    return lambda **keys: section("OAUTH", ca_file=authority.ca_file, sasl_mechanism="OAUTHBEARER", **keys)


class Endpoint:
    """A token endpoint. It gives the `answers` first, and good tokens after them."""

    def __init__(self):
        self.url = f"https://{HOST}:{free_port()}/token"
        self.forms = []
        self.answers = []

    async def answer(self, request):
        self.forms.append(dict(await request.post()))
        login = base64.b64encode(b"dynrep+client:5ecret%3A%26%2B").decode()
        if request.headers["Authorization"] != f"Basic {login}":
            return web.json_response({"error": "invalid_client"}, status=401)
        if self.answers:
            return self.answers.pop(0)
        return web.json_response({"access_token": web_token(), "expires_in": "3600"})


@pytest.fixture
async def endpoint(authority):
    endpoint = Endpoint()
    app = web.Application()
    app.router.add_post("/token", endpoint.answer)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(authority.issue_joined(HOST))
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, HOST, urlsplit(endpoint.url).port, ssl_context=tls).start()
    yield endpoint
    await runner.cleanup()


@pytest.fixture
def from_endpoint(oauth, endpoint):
    usual = {"oauth_token_url": endpoint.url, "username": CLIENT, "password": SECRET}
    return lambda **keys: oauth(**usual | keys)


async def test_a_token_file_is_read_again_when_the_broker_ends_the_session(broker, oauth, tmp_path):
    path = tmp_path / "token"
    path.write_text(f"{web_token()}\n")
    kafka = oauth(oauth_token_file=path).model_copy(update={"oauth_extensions": {"logicalCluster": "lkc-1"}})
    partition = TopicPartition(broker.create_topic(), 0)
    async with asyncio.timeout(60), open_consumer(kafka, fetch_max_wait_ms=20) as consumer:
        consumer.assign([partition])
        consumer.seek(partition, 0)
        async with open_producer(kafka) as producer:
            await producer.send_and_wait(partition.topic, b"first")
            assert (await consumer.getone()).value == b"first"

            path.write_text(web_token(life_seconds=-3600))
            await asyncio.sleep(1.1)  # the session's length
            sent = asyncio.create_task(producer.send_and_wait(partition.topic, b"second"))
            assert not await consumer.getmany(timeout_ms=500)
            path.write_text(web_token())
            await sent
        assert (await consumer.getone()).value == b"second"


async def test_a_refused_token_is_named_and_stays_secret(oauth, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    token = web_token(life_seconds=-3600)
    (tmp_path / "token").write_text(token)
    shown = await assert_refused(oauth(oauth_token_file="token"), "refused the OAuth token.*invalid_token")
    assert token not in shown + caplog.text


@pytest.mark.parametrize("content", [None, b"", b"two words", b"a\x01b=c", b"\xff"])
async def test_a_bad_token_file_is_named(oauth, tmp_path, content):
    if content is not None:
        (tmp_path / "token").write_bytes(content)
    await assert_refused(oauth(oauth_token_file="token"), "kafka.oauth_token_file")


async def test_client_credentials_with_one_token_for_each_client(broker, from_endpoint, endpoint):
    await assert_carries_an_event(broker, from_endpoint(oauth_scope="events"))
    assert endpoint.forms == [{"grant_type": "client_credentials", "scope": "events"}] * 2


async def test_a_token_is_renewed_before_it_expires_and_once_it_is_refused(from_endpoint, endpoint):
    endpoint.answers = [
        web.json_response({"access_token": "brief", "expires_in": 1e-6}),
        web.json_response({"access_token": "lasting", "expires_in": 3600}),
        web.json_response({"access_token": "next"}),
    ]
    provider = token_provider(from_endpoint())
    assert [await provider.token() for _ in range(3)] == ["brief", "lasting", "lasting"]
    provider.forget()
    assert await provider.token() == "next"


async def test_a_wrong_client_secret_is_named_and_stays_secret(from_endpoint, caplog):
    kafka = from_endpoint(password="wrong-5ecret")
    with pytest.raises(KAFKA_ERRORS, match=r"kafka.oauth_token_url.*401.*invalid_client") as caught:
        async with open_consumer(kafka):
            pass
    assert "5ecret" not in "".join(traceback.format_exception(caught.value)) + caplog.text


async def test_an_endpoint_that_gives_no_token(from_endpoint, endpoint):
    moved = web.Response(status=307, headers={"Location": endpoint.url})
    endpoint.answers = [web.Response(text="<html>"), web.json_response({"access_token": 7}), moved]
    for status in (200, 200, 307):
        with pytest.raises(TokenError, match=f"status {status} and no token"):
            await token_provider(from_endpoint()).token()
    with pytest.raises(TokenError, match="Cannot connect"):
        await token_provider(from_endpoint(oauth_token_url=f"https://{HOST}:{free_port()}")).token()


@pytest.fixture
def no_aws_login(monkeypatch, tmp_path):
    """An environment in which botocore finds no credentials, and asks no server for them."""
    for name in os.environ.keys() - clean_environment().keys():
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("BOTO_CONFIG", str(tmp_path / "none"))


@pytest.mark.usefixtures("no_aws_login")
async def test_msk_tokens_are_signed_by_amazons_library_and_sent_to_the_broker(oauth, monkeypatch):
    kafka = oauth(msk_region="eu-west-1")
    with pytest.raises(TokenError, match="found no AWS credentials"):
        await token_provider(kafka).token()

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "AKIDTEST")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "5ecret")
    signed = urlsplit(base64.urlsafe_b64decode(await token_provider(kafka).token() + "==").decode())
    query = parse_qs(signed.query)
    assert query["Action"] == ["kafka-cluster:Connect"]
    assert query["X-Amz-Credential"][0].startswith("AKIDTEST/")
    assert query["X-Amz-Credential"][0].endswith("/eu-west-1/kafka-cluster/aws4_request")
    await assert_refused(kafka, "refused the OAuth token")  # only MSK can verify it


OAUTH = {"sasl_mechanism": "OAUTHBEARER"}
URL = f"https://{HOST}:1/token"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (OAUTH, "exactly one of"),
        (OAUTH | {"oauth_token_file": "token", "msk_region": "eu-west-1"}, "exactly one of"),
        (OAUTH | {"oauth_token_url": URL}, "oauth_token_url and username"),
        (OAUTH | {"oauth_token_url": URL, "username": "a"}, "kafka.password: needed"),
        (OAUTH | {"oauth_token_file": "token", "oauth_scope": "a"}, "oauth_scope"),
        (OAUTH | {"msk_region": "eu-west-1"}, "needs tls"),
        ({"oauth_token_file": "token"}, "needs sasl_mechanism"),
    ],
)
async def test_keys_that_do_not_go_together(load_section, keys, message):
    with pytest.raises(UsageError, match=message):
        open_consumer(load_section("kafka", bootstrap_servers=f"{HOST}:1", **keys))
