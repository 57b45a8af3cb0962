"""Tokens for Kafka's OAUTHBEARER login: from a file, from an OAuth endpoint, or signed for Amazon MSK.

aiokafka asks for a token each time that it opens a connection, and it opens a new one when a broker closes
a connection whose token has expired. No message here quotes a token or a client secret.
"""

import asyncio
import base64
import re
import ssl
import time
from abc import abstractmethod
from importlib import import_module
from importlib.util import find_spec
from math import inf
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote_plus

import msgspec
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from controller.config.model import KafkaSection
from controller.config.section import read_secret
from controller.errors import UsageError

ENDPOINT_SECONDS = 6.0  # a failed start asks twice, within its deadline
REUSE_SHARE = 0.5  # of a token's life, so that no connection starts with one that is about to expire
_PRINTABLE = re.compile(r"[!-~]+")


class TokenError(KafkaError):  # type: ignore[misc]
    """No token could be had. It is a `KafkaError`, so that daemons try again as for an unreachable broker."""


class Token(NamedTuple):
    text: str
    life_seconds: float  # 0 if it is not known, and the token is then not reused


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Gives aiokafka a token for each login. A subclass says where tokens come from."""

    key: str  # the config key that chooses this source, for messages

    def __init__(self, kafka: KafkaSection) -> None:
        self._extensions = kafka.oauth_extensions
        self._text = ""
        self._reuse_until = -inf

    @abstractmethod
    async def _obtain(self) -> Token: ...

    async def token(self) -> str:
        # By the wall clock, which also runs while the machine is suspended.
        asked_at = time.time()
        if asked_at >= self._reuse_until:
            token = await self._obtain()
            if not _PRINTABLE.fullmatch(token.text):
                raise TokenError(f"{self.key}: the token is empty, or is not one word of printable ASCII")
            self._text = token.text
            self._reuse_until = asked_at + token.life_seconds * REUSE_SHARE if token.life_seconds else -inf
        return self._text

    def forget(self) -> None:
        """The broker refused the token, so the next login needs a new one."""
        self._reuse_until = -inf

    def extensions(self) -> dict[str, str]:
        return self._extensions


class _FromFile(TokenProvider):
    key = "kafka.oauth_token_file"

    def __init__(self, kafka: KafkaSection, path: Path) -> None:
        super().__init__(kafka)
        self._path = path

    async def _obtain(self) -> Token:
        try:
            text = await asyncio.to_thread(read_secret, None, self._path, "kafka.oauth_token")
        except UsageError as error:  # whoever renews the file may be replacing it just now
            raise TokenError(str(error)) from None
        return Token((text or "").strip(), 0)


class _Answer(msgspec.Struct):
    """What a token endpoint says (RFC 6749, section 5)."""

    access_token: str | None = None
    expires_in: float | None = None
    error: str | None = None


class _FromEndpoint(TokenProvider):
    """The client credentials grant (RFC 6749, section 4.4)."""

    key = "kafka.oauth_token_url"

    def __init__(self, kafka: KafkaSection, url: str) -> None:
        super().__init__(kafka)
        secret = read_secret(kafka.password, kafka.password_file, "kafka.password")
        if secret is None:
            raise UsageError(f"kafka.password: needed with {self.key}, as the client's secret")
        self._url = url
        self._client_id = kafka.username or ""
        self._secret = secret
        self._form = {"grant_type": "client_credentials"}
        if kafka.oauth_scope is not None:
            self._form["scope"] = kafka.oauth_scope
        # The endpoint is often a public one, even where the brokers have a private authority.
        self._tls = ssl.create_default_context()
        if kafka.ca_file is not None:
            self._tls.load_verify_locations(kafka.ca_file)

    async def _obtain(self) -> Token:
        status, body = await self._ask()
        try:
            answer = msgspec.json.decode(body, type=_Answer, strict=False)
        except (ValueError, RecursionError):
            answer = _Answer()
        if status != 200 or answer.access_token is None:
            reason = "no token" if answer.error is None else f"the error {answer.error[:60]!r}"
            raise TokenError(f"{self.key}: the endpoint answered with status {status} and {reason}")
        return Token(answer.access_token, answer.expires_in or 0)

    async def _ask(self) -> tuple[int, bytes]:
        """The answer's status and body."""
        import aiohttp  # slow to import, and a controller has no other use for it

        login = f"{quote_plus(self._client_id)}:{quote_plus(self._secret)}"
        headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(ENDPOINT_SECONDS)) as session,
                session.post(
                    self._url, data=self._form, headers=headers, ssl=self._tls, allow_redirects=False
                ) as response,
            ):
                return response.status, await response.read()
        except TimeoutError:
            raise TokenError(f"{self.key}: no answer in {ENDPOINT_SECONDS:g} s") from None
        except aiohttp.ClientError as error:
            # Other errors can quote the answer, which may hold a token.
            cause = error if isinstance(error, aiohttp.ClientConnectorError) else type(error).__name__
            raise TokenError(f"{self.key}: {cause}") from None


class _ForMsk(TokenProvider):
    """Amazon's signer makes the token from the credentials that AWS's own tools would find."""

    key = "kafka.msk_region"

    def __init__(self, kafka: KafkaSection, region: str) -> None:
        super().__init__(kafka)
        if find_spec("aws_msk_iam_sasl_signer") is None:
            raise UsageError(
                f"{self.key}: Amazon MSK's IAM login needs dynrep installed with the extra `msk`"
            )
        self._region = region

    async def _obtain(self) -> Token:
        return await asyncio.to_thread(self._sign)

    def _sign(self) -> Token:
        signer = import_module("aws_msk_iam_sasl_signer.MSKAuthTokenProvider")
        try:
            text, _expires_at_ms = signer.generate_auth_token(self._region)
        except AttributeError:  # how the signer fails when it finds no credentials
            raise TokenError(f"{self.key}: found no AWS credentials") from None
        except Exception as error:  # botocore's errors have no common base
            raise TokenError(f"{self.key}: cannot sign a token: {type(error).__name__}: {error}") from None
        # Not reused: temporary credentials can expire sooner than the token that they signed.
        return Token(text, 0)


def token_provider(kafka: KafkaSection) -> TokenProvider:
    """The provider that the config asks for. Raises `UsageError` if it lacks something."""
    if kafka.oauth_token_file is not None:
        return _FromFile(kafka, kafka.oauth_token_file)
    if kafka.oauth_token_url is not None:
        return _FromEndpoint(kafka, kafka.oauth_token_url)
    if kafka.msk_region is not None:
        return _ForMsk(kafka, kafka.msk_region)
    raise UsageError("kafka.sasl_mechanism: OAUTHBEARER needs a source of tokens")
