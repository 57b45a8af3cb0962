"""Addresses and signs direct requests, with the settings and environment variables that obstore reads.

obstore does not lend out its credentials, so the providers' own libraries find them again. Those are slow to
import, and two are optional, so each is imported when it is first needed. `sign` may block.
"""

import base64
import email.utils
import functools
import hmac
import json
import os
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import parse_qsl, urlsplit

from msgspec import Struct

from controller.agent.stores.base import StoreError
from controller.agent.stores.errors import NoLoginError

AZURE_API_VERSION = "2023-11-03"


class DirectRequest(Struct):
    method: str
    url: str  # already percent-encoded
    headers: dict[str, str]


class Login(Protocol):
    def bucket_url(self) -> str: ...

    def sign(self, request: DirectRequest) -> None:
        """Add the proof of who is asking to `request`."""


class _Settings:
    def __init__(self, bucket: str, settings: dict[str, str]) -> None:
        self._bucket = bucket
        self._settings = settings

    def _get(self, key: str, *variables: str) -> str:
        """The config's value, or else the first of the environment's, or else ""."""
        values = [self._settings.get(key), *map(os.environ.get, variables)]
        return next(filter(None, values), "")


def _is_on(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "on", "yes", "y", "requester")


def _refuse(*variables: str) -> None:
    """These switches send obstore to another server, and a direct request must not ask the wrong one."""
    for variable in filter(_is_on, variables):
        raise NoLoginError(f"this request cannot be made while {variable} is set")


class S3Login(_Settings):
    def bucket_url(self) -> str:
        _refuse("AWS_S3_EXPRESS")
        endpoint = self._get("endpoint", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT").rstrip(
            "/"
        )
        if _is_on("AWS_VIRTUAL_HOSTED_STYLE_REQUEST"):
            return endpoint if endpoint else f"https://{self._bucket}.s3.{self._region}.amazonaws.com"
        if not endpoint:
            endpoint = f"https://s3.{self._region}.amazonaws.com"
        return f"{endpoint}/{self._bucket}"

    def sign(self, request: DirectRequest) -> None:
        from botocore.auth import S3SigV4Auth
        from botocore.awsrequest import AWSRequest

        if _is_on("AWS_REQUEST_PAYER"):
            request.headers["x-amz-request-payer"] = "requester"
        if _is_on("AWS_SKIP_SIGNATURE"):
            return
        signed = AWSRequest(request.method, request.url, request.headers)
        S3SigV4Auth(self._credentials.get_frozen_credentials(), "s3", self._region).add_auth(signed)
        request.headers = dict(signed.headers.items())

    @property
    def _region(self) -> str:
        return self._get("region", "AWS_REGION", "AWS_DEFAULT_REGION") or "us-east-1"

    @functools.cached_property
    def _credentials(self) -> Any:
        from botocore.credentials import Credentials

        if key_id := self._get("access_key_id", "AWS_ACCESS_KEY_ID"):
            secret = self._get("secret_access_key", "AWS_SECRET_ACCESS_KEY")
            token = self._get("session_token", "AWS_SESSION_TOKEN", "AWS_TOKEN")
            return Credentials(key_id, secret, token or None)

        from botocore.session import Session

        # obstore reads no profile, and both must act as the same user.
        session = Session(session_vars={"profile": (None, None, None, None)})
        session.set_config_variable("config_file", os.devnull)
        session.set_config_variable("credentials_file", os.devnull)
        if (found := session.get_credentials()) is None:
            raise StoreError("no AWS credentials were found")
        return found


class GoogleLogin(_Settings):
    SCOPES = ("https://www.googleapis.com/auth/cloud-platform",)

    def bucket_url(self) -> str:
        server = self._get("base_url", "GOOGLE_BASE_URL") or self._key.get("gcs_base_url")
        return f"{server or 'https://storage.googleapis.com'}/{self._bucket}"

    def sign(self, request: DirectRequest) -> None:
        if self._key.get("disable_oauth") or _is_on("GOOGLE_SKIP_SIGNATURE"):
            return
        token = os.environ.get("GOOGLE_BEARER_TOKEN") or self._token()
        request.headers["Authorization"] = f"Bearer {token}"

    def _token(self) -> str:
        try:
            from google.auth.transport.requests import Request as Transport
        except ImportError:
            raise NoLoginError("this request needs Google's library: pip install 'dynrep[gcs]'") from None
        if not self._credentials.valid:
            self._credentials.refresh(Transport())
        return str(self._credentials.token)

    @functools.cached_property
    def _key(self) -> dict[str, Any]:
        """The service account's key, if one is given."""
        if text := self._get("service_account_key", "GOOGLE_SERVICE_ACCOUNT_KEY"):
            return dict(json.loads(text))
        if path := self._get("service_account", "GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH"):
            return dict(json.loads(Path(path).read_text()))
        return {}

    @functools.cached_property
    def _credentials(self) -> Any:
        import google.auth
        from google.oauth2.service_account import Credentials

        if self._key:
            return Credentials.from_service_account_info(self._key, scopes=self.SCOPES)
        return google.auth.default(self.SCOPES)[0]


class AzureLogin(_Settings):
    SCOPE = "https://storage.azure.com/.default"

    def bucket_url(self) -> str:
        _refuse("AZURE_STORAGE_USE_EMULATOR", "AZURE_USE_FABRIC_ENDPOINT")
        endpoint = self._get("endpoint", "AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT").rstrip("/")
        if not endpoint:
            endpoint = f"https://{self._account}.blob.core.windows.net"
        return f"{endpoint}/{self._bucket}"

    def sign(self, request: DirectRequest) -> None:
        request.headers["x-ms-version"] = AZURE_API_VERSION
        request.headers["x-ms-date"] = email.utils.formatdate(usegmt=True)
        if _is_on("AZURE_SKIP_SIGNATURE"):
            return
        key_variables = [f"AZURE_STORAGE_{kind}_KEY" for kind in ("ACCOUNT", "ACCESS", "MASTER")]
        if token := os.environ.get("AZURE_STORAGE_TOKEN"):
            request.headers["Authorization"] = f"Bearer {token}"
        elif key := self._get("account_key", *key_variables):
            request.headers["Authorization"] = f"SharedKey {self._account}:{self._signature(request, key)}"
        elif sas := self._get("sas_key", "AZURE_STORAGE_SAS_KEY", "AZURE_STORAGE_SAS_TOKEN"):
            request.url += ("&" if "?" in request.url else "?") + sas.removeprefix("?")
        else:
            request.headers["Authorization"] = f"Bearer {self._identity.get_token(self.SCOPE).token}"

    @property
    def _account(self) -> str:
        return self._get("account_name", "AZURE_STORAGE_ACCOUNT_NAME")

    def _signature(self, request: DirectRequest, key: str) -> str:
        """Azure's Shared Key signature, for a request that has no body."""
        url = urlsplit(request.url)
        lines = [
            request.method,
            *[""] * 10,  # the headers that describe a body or set a condition
            request.headers.get("Range", ""),
            *(
                f"{name}:{value}"
                for name, value in sorted(request.headers.items())
                if name.startswith("x-ms-")
            ),
            f"/{self._account}{url.path}",
            *(f"{name}:{value}" for name, value in sorted(parse_qsl(url.query))),
        ]
        digest = hmac.digest(base64.b64decode(key), "\n".join(lines).encode(), "sha256")
        return base64.b64encode(digest).decode()

    @functools.cached_property
    def _identity(self) -> Any:
        try:
            from azure.identity import ClientSecretCredential, DefaultAzureCredential
        except ImportError:
            raise NoLoginError(
                "this request needs Microsoft's library: pip install 'dynrep[azure]'"
            ) from None
        if secret := self._get("client_secret", "AZURE_STORAGE_CLIENT_SECRET", "AZURE_CLIENT_SECRET"):
            tenant = self._get("tenant_id", "AZURE_STORAGE_TENANT_ID", "AZURE_TENANT_ID")
            client = self._get("client_id", "AZURE_STORAGE_CLIENT_ID", "AZURE_CLIENT_ID")
            return ClientSecretCredential(tenant, client, secret)
        return DefaultAzureCredential()


def make_login(scheme: str, bucket: str, settings: dict[str, str]) -> Login:
    if scheme == "s3":
        return S3Login(bucket, settings)
    if scheme == "gs":
        return GoogleLogin(bucket, settings)
    return AzureLogin(bucket, settings)
