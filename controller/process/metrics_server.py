"""Serves metrics and health from threads of its own, so that it answers when the event loop does not."""

import contextlib
import logging
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from controller.errors import UsageError

log = logging.getLogger(__name__)

# Returns what is wrong, or None.
Check = Callable[[], str | None]


@contextlib.contextmanager
def serve_metrics(
    host: str, port: int, registry: CollectorRegistry, checks: Mapping[str, Check]
) -> Iterator[None]:
    """`checks` are by path, such as `/healthz`."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, status, kind = self.path.partition("?")[0], 200, "text/plain; charset=utf-8"
            if path == "/metrics":
                encoder, kind = choose_encoder(self.headers.get("Accept", ""))
                body = encoder(registry)
            elif path not in checks:
                status, body = 404, f"try /metrics, {', '.join(checks)}\n".encode()
            elif (problem := checks[path]()) is not None:
                status, body = 503, f"{problem}\n".encode()
            else:
                body = b"ok\n"
            with contextlib.suppress(ConnectionError):
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise UsageError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.2], name="metrics", daemon=True).start()
        log.info("serving metrics", extra={"url": f"http://{host}:{server.server_port}/metrics"})
        try:
            yield
        finally:
            server.shutdown()
