"""Serves metrics and health from threads of its own, so that it answers when the event loop does not."""

import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from controller.errors import UsageError

log = logging.getLogger(__name__)

# Returns what is wrong, or None.
Check = Callable[[], str | None]


class _Reply(NamedTuple):
    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


def _reply(path: str, accept: str, registry: CollectorRegistry, checks: Mapping[str, Check]) -> _Reply:
    if path == "/metrics":
        encoder, content_type = choose_encoder(accept)
        return _Reply(200, encoder(registry), content_type)
    if path not in checks:
        return _Reply(404, f"try /metrics, {', '.join(checks)}\n".encode())
    if (problem := checks[path]()) is not None:
        return _Reply(503, f"{problem}\n".encode())
    return _Reply(200, b"ok\n")


@contextlib.contextmanager
def serve_metrics(
    host: str, port: int, registry: CollectorRegistry, checks: Mapping[str, Check]
) -> Iterator[None]:
    """Serve `/metrics`, and each of the `checks` under its path, such as `/healthz`."""

    class ScrapeHandler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            reply = _reply(path, self.headers.get("Accept", ""), registry, checks)
            with contextlib.suppress(ConnectionError):
                self.send_response(reply.status)
                self.send_header("Content-Type", reply.content_type)
                self.send_header("Content-Length", str(len(reply.body)))
                self.end_headers()
                self.wfile.write(reply.body)

        def log_message(self, format: str, *args: object) -> None:
            """Scrapes and probes would flood the log."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), ScrapeHandler)
    except OSError as error:
        raise UsageError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.2], name="metrics", daemon=True).start()
        log.info("serving metrics", extra={"url": f"http://{host}:{server.server_port}/metrics"})
        try:
            yield
        finally:
            server.shutdown()
