"""Every use of the private parts of aiomqtt and paho. `tests/mqtt/test_compat.py` fails when one moves."""

import asyncio
import ssl
from collections.abc import Callable
from typing import Any, Self

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode

_CLOSED = "closed the connection"
MAX_MESSAGES_PER_TURN = 64

Receive = Callable[[aiomqtt.Message], None]


class TidyClient(aiomqtt.Client):
    """A quicker client, which also says why a connection failed, and leaves nothing of it open."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._messages_read = 0
        self._read_packet = self._client.loop_read
        self._client.loop_read = self._read_waiting_packets  # type: ignore[method-assign]

    def _read_waiting_packets(self, max_packets: int = 1) -> MQTTErrorCode:
        """paho reads one in each turn of the event loop, so acks would queue up behind a busy loop's work."""
        for _ in range(MAX_MESSAGES_PER_TURN):
            before = self._messages_read
            outcome = self._read_packet(max_packets)
            if outcome or self._messages_read == before:
                break
        return outcome

    def _on_message(self, *args: Any, **kwargs: Any) -> None:
        self._messages_read += 1
        super()._on_message(*args, **kwargs)

    def publish_at_once(self, topic: str, payload: bytes) -> bool:
        """Write a message of QoS 0 to the socket now. False means that it is closed or full, and none was.

        `publish` takes several turns of the event loop, and builds objects for a callback that cost more than
        the write. Without these two callbacks paho does neither.
        """
        paho = self._client
        if paho.want_write() or paho.socket() is None:
            return False
        paho._on_publish = paho._on_socket_register_write = None
        try:
            paho.publish(topic, payload)
        finally:
            paho._on_publish = self._on_publish
            paho._on_socket_register_write = self._on_socket_register_write
        if paho.want_write() and (sock := paho.socket()) is not None:  # the event loop writes the rest
            self._on_socket_register_write(paho, None, sock)
        return True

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


def handing_to(receive: Receive) -> type[asyncio.Queue[aiomqtt.Message]]:
    """A `queue_type` that keeps no message, and calls `receive` with each. aiomqtt adds by `put_nowait`."""

    class Handover(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            receive(item)

    return Handover
