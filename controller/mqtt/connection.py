"""Makes MQTT clients."""

import secrets
import socket

import aiomqtt

from controller.config.model import MqttSection
from controller.config.section import read_secret
from controller.errors import UsageError
from controller.mqtt.compat import Receive, TidyClient, handing_to

MAX_QUEUED_MESSAGES = 10_000
TIMEOUT_SECONDS = 10


def new_client(
    mqtt: MqttSection, role: str, will: aiomqtt.Will | None = None, receive: Receive | None = None
) -> TidyClient:
    """A client for the broker, which connects when it is entered.

    Use each client for one connection: a reused one sends again the publishes that had failed.
    Sessions are clean, since whatever is lost is sent again until it is acknowledged.
    `receive` gets each message as it is read, which saves the three turns of the event loop that
    `messages` takes for each.
    """
    password = read_secret(mqtt.password, mqtt.password_file, "mqtt.password")
    if password is not None and mqtt.username is None:
        raise UsageError("mqtt.username: needed with mqtt.password")
    if mqtt.port == 0:
        raise UsageError("mqtt.port: must not be 0")
    client = TidyClient(
        mqtt.host,
        mqtt.port,
        identifier=f"dynrep-{role}-{secrets.token_hex(4)}",
        username=mqtt.username,
        password=password,
        tls_context=mqtt.tls_context("mqtt"),
        will=will,
        queue_type=None if receive is None else handing_to(receive),
        keepalive=10,
        timeout=TIMEOUT_SECONDS,
        max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = MAX_QUEUED_MESSAGES
    return client
