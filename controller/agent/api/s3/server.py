"""Listens on a site's `s3_url`, lets in only signed requests, and answers every failure as Amazon does."""

import asyncio
import contextlib
import itertools
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client import CollectorRegistry

from controller.agent.api.s3.call import Call
from controller.agent.api.s3.documents import error_document, xml_response
from controller.agent.api.s3.errors import S3Error, as_s3_error
from controller.agent.api.s3.metrics import NO_CALL, S3Metrics
from controller.agent.api.s3.old_urls import authenticate_old_url, is_old_url
from controller.agent.api.s3.request import parse_request
from controller.agent.api.s3.routing import find_route, is_change
from controller.agent.api.s3.signature import authenticate
from controller.agent.api.s3.tunnel import RequestHead, Tunnel
from controller.agent.api.s3.uploads import Uploads
from controller.agent.namespace import Namespace
from controller.agent.stores.base import StoreError
from controller.config.model import Config
from controller.errors import DynrepError

log = logging.getLogger(__name__)

MAX_REQUESTS = 1000
MAX_LINE_BYTES = 16 * 1024  # room for a prefix, a marker and a signature, all escaped
SHUTDOWN_SECONDS = 2.0
SWEEP_SECONDS = 600.0


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Anyone can send what is not HTTP. The client is told, and the line at fault may hold a signature."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


_http_log = log.getChild("http")
_http_log.addFilter(_is_our_fault)


@contextlib.asynccontextmanager
async def serving_s3(
    config: Config,
    site_name: str,
    namespace: Namespace,
    state_dir: Path,
    check_serving: Callable[[], None],
    registry: CollectorRegistry,
    tunnel: Tunnel | None = None,
) -> AsyncIterator[None]:
    """Serves the site's S3 API. `check_serving` raises a `StoreError` while no client may be served.

    A site with no `s3_url` answers only what comes through the `tunnel`.
    """
    uploads = Uploads(state_dir / "dynrep-uploads")
    metrics = S3Metrics(registry)
    metrics.uploads.set_function(lambda: len(uploads))
    api = _Api(config, namespace, uploads, check_serving, metrics, tunnel)
    try:
        await uploads.load()
    except StoreError as error:
        raise DynrepError(f"cannot open the multipart uploads in {state_dir}: {error}") from None
    if tunnel is not None:
        tunnel.lead_to(api.answer, uploads)

    s3_url = config.sites[site_name].s3_url
    sweeper = asyncio.create_task(_abort_abandoned(uploads, config.s3.abandon_upload_seconds, metrics))
    try:
        async with contextlib.nullcontext() if s3_url is None else _listening(config, s3_url, api):
            yield
    finally:
        sweeper.cancel()
        await asyncio.gather(sweeper, return_exceptions=True)


@contextlib.asynccontextmanager
async def _listening(config: Config, s3_url: str, api: "_Api") -> AsyncIterator[None]:
    url = urlsplit(s3_url)
    # An https URL without a certificate is that of a proxy in front of the agent.
    tls = config.agent.server_tls() if url.scheme == "https" else None
    port = config.s3.port
    if port is None:
        port = url.port or (443 if url.scheme == "https" else 80)
    server = web.Server(
        api.answer, logger=_http_log, access_log=None, auto_decompress=False, max_line_size=MAX_LINE_BYTES
    )
    runner = web.ServerRunner(server, shutdown_timeout=SHUTDOWN_SECONDS)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, config.agent.host, port, ssl_context=tls).start()
        except OSError as error:
            address = f"{config.agent.host}:{port}"
            raise DynrepError(f"cannot listen on {address} for the S3 API: {error.strerror}") from None
        yield
    finally:
        await runner.cleanup()


class _Api:
    def __init__(
        self,
        config: Config,
        namespace: Namespace,
        uploads: Uploads,
        check_serving: Callable[[], None],
        metrics: S3Metrics,
        tunnel: Tunnel | None,
    ) -> None:
        self._tunnel = tunnel
        self._settings = config.s3
        self._keys = config.s3.access_keys()
        self._domains = _domains(config)
        self._namespace = namespace
        self._uploads = uploads
        self._check_serving = check_serving
        self._metrics = metrics
        self._request_ids = itertools.count(secrets.randbits(62))
        self._in_progress = 0

    async def answer(
        self,
        http: web.BaseRequest,
        tunnelled: RequestHead | None = None,
        headers: dict[str, str] | None = None,
    ) -> web.StreamResponse:
        """If another site has passed the request on, only its body is that of `http`."""
        began_at = time.monotonic()
        request_id = f"{next(self._request_ids):016X}"
        headers = {"x-amz-request-id": request_id} | (headers or {})
        call_name = NO_CALL
        self._in_progress += 1
        try:
            call = self._admit(http, tunnelled, request_id, headers)
            route = find_route(call.request)
            call_name = route.name
            self._check_allowed(call)
            if self._tunnel is None or not route.is_of_an_upload or not self._tunnel.is_needed_for(call):
                response = await route.handle(call)
            elif tunnelled is None:
                response = await self._tunnel.pass_on(call)
            else:
                raise StoreError("the agents' configs differ on which sites may hold this key")
            error = call.late_error
        except Exception as cause:
            error = as_s3_error(cause)
            response = xml_response(error_document(error, request_id), error.headers, error.status)
        finally:
            self._in_progress -= 1
        if not response.prepared:
            response.headers.update(headers)
            # A client that was never asked for its body may yet send it, or its next request. We cannot tell.
            if not http.content.is_eof() or (error is not None and "Expect" in http.headers):
                response.force_close()
        self._metrics.count(call_name, error, time.monotonic() - began_at)
        return response

    def _admit(
        self, http: web.BaseRequest, tunnelled: RequestHead | None, request_id: str, headers: dict[str, str]
    ) -> Call:
        if tunnelled is None:
            request = parse_request(http.method, http.raw_path, http.headers.items(), self._domains)
        else:
            request = parse_request(
                tunnelled.method, tunnelled.target, tunnelled.header_texts(), self._domains
            )
        check_signature = authenticate_old_url if is_old_url(request) else authenticate
        signed = check_signature(request, self._keys, time.time())
        return Call(
            http, request, signed, request_id, self._settings, self._namespace, self._uploads, headers
        )

    def _check_allowed(self, call: Call) -> None:
        if call.signed.key.read_only and is_change(call.request):
            raise S3Error("AccessDenied", "This access key is read-only.")
        if self._in_progress > MAX_REQUESTS:
            raise S3Error("SlowDown", f"{MAX_REQUESTS} requests are in progress.", {"Retry-After": "1"})
        self._check_serving()


def _domains(config: Config) -> list[str]:
    """The hosts under which a subdomain names a bucket, the longest first."""
    hosts = [urlsplit(site.s3_url).hostname for site in config.sites.values() if site.s3_url]
    others = ["localhost", *config.s3.domains]
    return sorted({host.lower() for host in [*hosts, *others] if host}, key=len, reverse=True)


async def _abort_abandoned(uploads: Uploads, idle_seconds: float, metrics: S3Metrics) -> None:
    while True:
        # Waiting first lets clients go on with uploads that lay idle only because the agent was down.
        await asyncio.sleep(min(SWEEP_SECONDS, idle_seconds))
        try:
            aborted = await uploads.abort_idle_since(time.time() - idle_seconds)
        except StoreError as error:
            log.warning("cannot clear abandoned multipart uploads", extra={"cause": str(error)})
            continue
        if aborted:
            metrics.abandoned.inc(aborted)
            log.info("aborted abandoned multipart uploads", extra={"count": aborted})
