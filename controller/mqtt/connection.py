"""Makes MQTT clients."""

import secrets
import socket

import aiomqtt

from controller.config.model import MqttSection
from controller.config.section import read_secret

MAX_QUEUED_MESSAGES = 10_000


def new_client(mqtt: MqttSection, role: str, will: aiomqtt.Will | None = None) -> aiomqtt.Client:
    """Use each client for one connection: a reused one sends again the publishes that had failed.

    Sessions are clean, since whatever is lost is sent again until it is acknowledged.
    """
    client = aiomqtt.Client(
        mqtt.host,
        mqtt.port,
        identifier=f"dynrep-{role}-{secrets.token_hex(4)}",
        username=mqtt.username,
        password=read_secret(mqtt.password, mqtt.password_file, "mqtt.password"),
        tls_context=mqtt.tls_context("mqtt"),
        will=will,
        keepalive=10,
        timeout=10,
        max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = MAX_QUEUED_MESSAGES
    return client
