"""Makes MQTT clients."""

import asyncio
import secrets
import socket
import ssl
from collections.abc import Callable
from typing import Any, Self

import aiomqtt

from controller.config.model import MqttSection
from controller.config.section import read_secret
from controller.errors import UsageError

MAX_QUEUED_MESSAGES = 10_000
TIMEOUT_SECONDS = 10
_CLOSED = "closed the connection"

Receive = Callable[[aiomqtt.Message], None]


class _Client(aiomqtt.Client):
    """Says why a connection failed, and leaves nothing of it open."""

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except aiomqtt.MqttError as error:
            # A late CONNACK would otherwise keep alive a connection, and a will, that nobody owns.
            self._client._sock_close()
            cause = str(error)
            if cause == _CLOSED or isinstance(error.__context__, ConnectionResetError | ssl.SSLEOFError):
                cause = f"{_CLOSED}; if it is up, check mqtt.tls and mqtt.cert_file"
            raise aiomqtt.MqttError(f"{self._hostname}:{self._port}: {cause}") from None

    def _on_disconnect(self, *args: Any, **kwargs: Any) -> None:
        if not self._connected.done():
            # aiomqtt would wait out its timeout, and report that.
            self._connected.set_exception(aiomqtt.MqttError(_CLOSED))
        elif not self._connected.cancelled():
            super()._on_disconnect(*args, **kwargs)


def _handing_to(receive: Receive) -> type[asyncio.Queue[aiomqtt.Message]]:
    class Handover(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            receive(item)

    return Handover


def new_client(
    mqtt: MqttSection, role: str, will: aiomqtt.Will | None = None, receive: Receive | None = None
) -> aiomqtt.Client:
    """Use each client for one connection: a reused one sends again the publishes that had failed.

    Sessions are clean, since whatever is lost is sent again until it is acknowledged.
    `receive` gets each message as it is read, where `messages` takes three turns of the event loop for each.
    """
    password = read_secret(mqtt.password, mqtt.password_file, "mqtt.password")
    if password is not None and mqtt.username is None:
        raise UsageError("mqtt.username: needed with mqtt.password")
    if mqtt.port == 0:
        raise UsageError("mqtt.port: must not be 0")
    client = _Client(
        mqtt.host,
        mqtt.port,
        identifier=f"dynrep-{role}-{secrets.token_hex(4)}",
        username=mqtt.username,
        password=password,
        tls_context=mqtt.tls_context("mqtt"),
        will=will,
        queue_type=receive and _handing_to(receive),
        keepalive=10,
        timeout=TIMEOUT_SECONDS,
        max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = MAX_QUEUED_MESSAGES
    return client
