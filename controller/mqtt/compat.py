"""Every use of the private parts of aiomqtt and paho. `tests/mqtt/test_compat.py` fails when one moves."""

import asyncio
import ssl
from collections.abc import Callable
from typing import Any, Self

import aiomqtt

_CLOSED = "closed the connection"

Receive = Callable[[aiomqtt.Message], None]


class TidyClient(aiomqtt.Client):
    """A client that says why a connection failed, and leaves nothing of it open."""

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
