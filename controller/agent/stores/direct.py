"""Sends a bucket the few requests that obstore cannot: plain HTTP, signed by a `Login`."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Callable, Mapping
from http import HTTPStatus
from http.client import responses
from urllib.parse import quote, urlencode
from xml.etree import ElementTree

import aiohttp
from msgspec import Struct
from yarl import URL

from controller.agent.stores.base import StoreError
from controller.agent.stores.cloud import REQUEST_SECONDS, USER_AGENT
from controller.agent.stores.errors import describe, error_code, refusal
from controller.agent.stores.logins import DirectRequest, Login

RETRY_SECONDS = (0.1, 0.5, 2.0)
MAX_HEADER_BYTES = 2**16
_BUSY = (429, 500, 502, 503, 504)
_TIMEOUT = aiohttp.ClientTimeout(total=REQUEST_SECONDS, connect=10)
# XML forbids most control characters, but some servers put them in a listing's keys all the same.
_NOT_XML = re.compile(
    rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#x0*([0-8bcefBCEF]|1[0-9a-fA-F]);|&#0*([0-8]|1[124-9]|2\d|3[01]);"
)


class Answer(Struct, frozen=True):
    status: int
    headers: dict[str, str]  # the names are in lower case
    body: bytes

    @property
    def code(self) -> str:
        return self.headers.get("x-ms-error-code") or error_code(self.body.decode(errors="replace"))

    def check(self) -> None:
        """Raises `StoreError` unless the request succeeded."""
        if self.status >= HTTPStatus.MULTIPLE_CHOICES:
            reason = responses.get(self.status, "")
            raise refusal(f"the server answered {self.status} {reason} {self.code}".rstrip(), self.code)

    def xml(self) -> ElementTree.Element:
        """The body of a success. Each control character that XML forbids reads as DEL."""
        self.check()
        with contextlib.suppress(ElementTree.ParseError):
            return ElementTree.fromstring(self.body)
        try:
            return ElementTree.fromstring(_NOT_XML.sub(b"\x7f", self.body))
        except ElementTree.ParseError as error:
            raise StoreError(f"the server's answer is not XML: {error}") from None


class DirectClient:
    def __init__(self, login: Login) -> None:
        self._login = login
        self._session: aiohttp.ClientSession | None = None

    @contextlib.asynccontextmanager
    async def keeping_connections(self) -> AsyncIterator[None]:
        """Outside this, each request has a connection of its own, so that nothing needs closing."""
        async with _new_session() as self._session:
            try:
                yield
            finally:
                self._session = None

    async def send(
        self,
        method: str,
        key: str,
        count: Callable[[], None],
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        span: tuple[int, int] | None = None,
    ) -> Answer:
        """Ask about `key`, or about the bucket if it is "". `count` is called for each try that is answered.

        With `span`, a success holds just those bytes. Raises `StoreError` if no answer comes.
        """
        sent = {"User-Agent": USER_AGENT, "Accept-Encoding": "identity", **(headers or {})}
        if span is not None:
            sent["Range"] = f"bytes={span[0]}-{span[1] - 1}"
        path = f"/{quote(key)}" if key else ""
        if query:
            path += f"?{urlencode(query, quote_via=quote)}"
        pauses = list(RETRY_SECONDS)
        while True:
            request = await asyncio.to_thread(self._signed, method, path, sent)
            try:
                async with self._some_session() as session:
                    answer = await _exchange(session, request, span)
            except (aiohttp.ClientError, OSError, ValueError) as error:
                if not pauses:
                    raise StoreError(describe(error) or type(error).__name__) from None
            else:
                count()
                if answer.status not in _BUSY or not pauses:
                    return answer
            await asyncio.sleep(pauses.pop(0))

    def _some_session(self) -> contextlib.AbstractAsyncContextManager[aiohttp.ClientSession]:
        return _new_session() if self._session is None else contextlib.nullcontext(self._session)

    def _signed(self, method: str, path: str, headers: dict[str, str]) -> DirectRequest:
        try:
            request = DirectRequest(method, self._login.bucket_url() + path, dict(headers))
            self._login.sign(request)
        except StoreError:
            raise
        except Exception as error:  # each provider's library has errors of its own, which may quote a secret
            raise StoreError(f"cannot log in to the bucket ({type(error).__name__})") from None
        return request


def _new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),  # callers bound their own requests
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=_TIMEOUT,
        auto_decompress=False,
        trust_env=True,
        max_field_size=MAX_HEADER_BYTES,
    )


async def _exchange(
    session: aiohttp.ClientSession, request: DirectRequest, span: tuple[int, int] | None
) -> Answer:
    url = URL(request.url, encoded=True)
    async with session.request(
        request.method, url, headers=request.headers, allow_redirects=False
    ) as response:
        headers = {name.decode("latin-1").lower(): _text(value) for name, value in response.raw_headers}
        if span is None or response.status != HTTPStatus.OK:
            return Answer(response.status, headers, await response.read())
        return Answer(response.status, headers, await _cut(response.content, *span))


async def _cut(whole: aiohttp.StreamReader, start: int, stop: int) -> bytes:
    """Google can ignore the range of a gzip-encoded object, and send all of it."""
    wanted = bytearray()
    position = 0
    while position < stop and (chunk := await whole.readany()):
        wanted += chunk[max(start - position, 0) : stop - position]
        position += len(chunk)
    return bytes(wanted)


def _text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeError:
        return value.decode("latin-1")
