"""Opens and closes Kafka clients. With the broker gone aiokafka blocks, so every step has a deadline."""

import asyncio
import contextlib
import re
import ssl
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.conn import create_conn, get_ip_port_afi
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from controller.config.model import KafkaSection
from controller.config.section import read_secret
from controller.errors import UsageError
from controller.kafka.compat import cluster_client
from controller.kafka.tokens import token_provider

DEADLINE_SECONDS = 15.0
CLOSE_SECONDS = 3.0
# What a broker that is unreachable, or not ready yet, looks like.
KAFKA_ERRORS = (KafkaError, TimeoutError, ConnectionError)
_SERVER = re.compile(r"(\[[\w:.%]+\]|[\w-]{1,63}(\.[\w-]{1,63})*\.?)(:(?P<port>[0-9]{1,5}))?")


def _servers(kafka: KafkaSection) -> list[str]:
    """The bootstrap servers. Raises `UsageError` for one that is not `host:port`."""
    servers = [server.strip() for server in kafka.bootstrap_servers.split(",")]
    for number, server in enumerate(servers, 1):
        match = _SERVER.fullmatch(server)
        if match is None or (match["port"] and not 0 < int(match["port"]) < 2**16):
            # Not quoted: a pasted URL may hold a password.
            raise UsageError(f"kafka.bootstrap_servers: entry {number} is not host:port")
    return servers


def client_options(kafka: KafkaSection) -> dict[str, Any]:
    """The arguments with which any aiokafka client finds the brokers and logs in."""
    context = kafka.tls_context("kafka")
    options: dict[str, Any] = {
        "bootstrap_servers": _servers(kafka),
        "client_id": "dynrep",
        "ssl_context": context,
        "security_protocol": "SSL" if context else "PLAINTEXT",
    }
    if kafka.sasl_mechanism is not None:
        options["security_protocol"] = "SASL_SSL" if context else "SASL_PLAINTEXT"
        options["sasl_mechanism"] = kafka.sasl_mechanism
        options |= _credentials(kafka)
    return options


def _credentials(kafka: KafkaSection) -> dict[str, Any]:
    if kafka.sasl_mechanism == "OAUTHBEARER":
        return {"sasl_oauth_token_provider": token_provider(kafka)}
    password = read_secret(kafka.password, kafka.password_file, "kafka.password")
    if password is None:
        raise UsageError("kafka.password: needed with kafka.sasl_mechanism")
    return {"sasl_plain_username": kafka.username, "sasl_plain_password": password}


def open_consumer(kafka: KafkaSection, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    """A consumer that commits nothing by itself, and fails on a lost offset instead of skipping."""
    fixed = {"enable_auto_commit": False, "auto_offset_reset": "none", "isolation_level": "read_committed"}
    return _running(AIOKafkaConsumer(**client_options(kafka), **fixed, **options), kafka)


def open_producer(kafka: KafkaSection, **options: Any) -> contextlib.AbstractAsyncContextManager[Any]:
    """A producer whose retries neither repeat nor reorder records, unless `options` say otherwise."""
    options = {"enable_idempotence": True} | options
    return _running(AIOKafkaProducer(**client_options(kafka), **options), kafka)


@contextlib.asynccontextmanager
async def _running(client: Any, kafka: KafkaSection) -> AsyncIterator[Any]:
    """Start the client, and close its connections afterwards even if the broker is gone."""
    try:
        await _start(client, kafka)
        yield client
    finally:
        # In a task of its own, because `stop` can hang or raise CancelledError.
        stopping = asyncio.create_task(client.stop())
        await asyncio.wait([stopping], timeout=CLOSE_SECONDS)
        stopping.cancel()
        await asyncio.gather(stopping, return_exceptions=True)
        await cluster_client(client).close()


async def _start(client: Any, kafka: KafkaSection) -> None:
    """Start the client, or raise an error that says why no broker serves it."""
    try:
        async with asyncio.timeout(DEADLINE_SECONDS):
            try:
                await client.start()
            except KafkaConnectionError:
                # aiokafka gives this for a wrong password and for an unreachable broker, so ask again.
                causes = [await _refusal(server, kafka) for server in _servers(kafka)]
                if not all(causes):
                    raise
                raise KafkaConnectionError("; ".join(causes)) from None
    except TimeoutError:
        raise TimeoutError(f"{kafka.bootstrap_servers}: no answer in {DEADLINE_SECONDS:g} s") from None


async def _refusal(server: str, kafka: KafkaSection) -> str:
    """Why this broker does not serve us, or "" if it does."""
    options = client_options(kafka)
    del options["bootstrap_servers"]
    host, port, _ = get_ip_port_afi(server)
    try:
        with contextlib.closing(await create_conn(host, port, **options)) as connection:
            await connection.send(MetadataRequest([]))
    except ssl.SSLCertVerificationError as error:
        return f"{server}: certificate verify failed: {error.verify_message} (see kafka.ca_file)"
    except (KafkaConnectionError, ssl.SSLError, ConnectionResetError, ConnectionAbortedError):
        keys = "kafka.tls, kafka.cert_file and kafka.sasl_mechanism"
        return f"{server} closed the connection; if it is up, check {keys}"
    except KafkaError as error:
        return f"{server}: {error}"
    except OSError as error:
        return f"{server}: {type(error).__name__}: {error}"
    return ""
