"""The keys that agents read."""

import re
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field, PlainValidator, SecretStr, ValidationInfo, model_validator

from controller.config.pricing import SitePrices
from controller.config.section import (
    ConfigPath,
    Count,
    NotNegative,
    Port,
    Positive,
    Section,
    beside_config,
    read_secret,
    tls_context,
)
from controller.errors import UsageError

_AZURE_ONLINE_TIERS = ("Hot", "Cool", "Cold")
_S3_OFFLINE_CLASSES = ("GLACIER", "DEEP_ARCHIVE")


def _location(value: Any, info: ValidationInfo) -> Path | str:
    """A folder as a path, or a bucket as its URL."""
    if not isinstance(value, str | Path) or value == "" or "\0" in str(value):
        raise ValueError("must be a path or a URL")
    if isinstance(value, Path) or "://" not in value:
        return beside_config(Path(value), info)
    if value.startswith("file:///"):
        return Path(unquote(value.removeprefix("file://")))
    if not re.fullmatch(r"(s3|gs|az)://[\w.-]+(/[^/\x00-\x1f\x7f]+)*/?", value):
        raise ValueError("must be a path, file:///PATH, or s3://, gs:// or az:// with BUCKET[/PREFIX]")
    return value.rstrip("/")


def _has_address(url: str) -> str:
    parts = urlsplit(url)
    if not parts.hostname or parts.port == 0:  # `port` raises for one that is no number
        raise ValueError("needs a host, and a port other than 0")
    return url


def _has_no_path(url: str) -> str:
    if urlsplit(url).path not in ("", "/"):
        raise ValueError("must have no path, because S3 clients put the bucket there")
    return url


HttpUrl = Annotated[str, Field(pattern=r"^https?://[^/@\s?#]+(/[^\s?#]*)?$"), AfterValidator(_has_address)]


class SiteSection(SitePrices):
    store: Annotated[Path | str, PlainValidator(_location)] | None = None
    """Where the site's objects are: a folder, or `s3://`, `gs://` or `az://` with `BUCKET[/PREFIX]`."""
    store_endpoint: HttpUrl | None = None
    """The bucket's server, if it is not the provider's own."""
    store_region: str | None = None
    """The region of an S3 bucket."""
    store_credentials_file: ConfigPath | None = None
    """A file with the bucket's credentials. Without it they come from the environment."""
    storage_class: Annotated[str, Field(pattern=r"^\w+$")] | None = None
    """The class or tier of the copies made in the bucket, such as `STANDARD_IA`, `NEARLINE` or `Cool`."""
    trust_store_checksums: bool | None = None
    """Whether an S3 server's checksums spare reading copies before a drop. By default only Amazon's do."""
    state: ConfigPath | None = None
    """The folder for the agent's records. Needed with a bucket; by default `.dynrep` in a folder store."""
    url: HttpUrl | None = None
    """Where other agents reach this site's agent."""
    s3_url: Annotated[HttpUrl, AfterValidator(_has_no_path)] | None = None
    """Where clients reach this site's S3 API. Setting it turns the API on."""
    max_fetch_bytes_per_second: Count | None = None
    """Caps the bytes that this site fetches from the others. Those that a reader waits for go first."""

    @model_validator(mode="after")
    def _check_store(self) -> Self:
        for key in ("store_endpoint", "store_region", "store_credentials_file", "storage_class"):
            if getattr(self, key) is not None and isinstance(self.store, Path):
                raise ValueError(f"{key} is only for a bucket, and store is a folder")
        if self.trust_store_checksums and self.store is not None and not str(self.store).startswith("s3://"):
            raise ValueError("trust_store_checksums is only for an s3:// store")
        if self.storage_class is not None:
            self._check_storage_class(self.storage_class)
        return self

    def _check_storage_class(self, storage_class: str) -> None:
        if str(self.store).startswith("az://") and storage_class not in _AZURE_ONLINE_TIERS:
            raise ValueError(f"storage_class must be one of {', '.join(_AZURE_ONLINE_TIERS)} on Azure")
        if storage_class.upper() in _S3_OFFLINE_CLASSES:
            raise ValueError(f"storage_class cannot be {storage_class}, whose objects cannot be read at once")


def find_site(sites: Mapping[str, SiteSection], wanted: str) -> tuple[str, SiteSection]:
    """The site that `--site` names, in any letter case."""
    for name, site in sites.items():
        if name.lower() == wanted.strip().lower():
            return name, site
    raise UsageError(f"--site: {wanted!r} is not in the config, which has {', '.join(sites)}")


class AgentSection(Section):
    token: SecretStr | None = None
    """The secret that agents show each other. Set it in the environment, or use `token_file`."""
    token_file: ConfigPath | None = None
    """A file that holds the token."""
    client_token: SecretStr | None = None
    """The secret that clients show the read-through endpoint. Setting it turns the endpoint on."""
    client_token_file: ConfigPath | None = None
    """A file that holds the client token."""
    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Port | None = None
    """The port to listen on. The default is the one in the site's `url`."""
    cert_file: ConfigPath | None = None
    """A certificate, to serve over TLS."""
    key_file: ConfigPath | None = None
    """Its key, unless `cert_file` holds that too."""
    ca_file: ConfigPath | None = None
    """The authorities to trust for other agents, in place of the system's."""
    workers: Count = 8
    """How many commands run at once for each other site that they depend on, and how many local ones."""
    peer_timeout_seconds: Positive = 15.0
    """How long another agent may stay silent before a command fails."""
    repair_after_seconds: NotNegative = 30.0
    """How long a copy that changed waits for its write event before it is set aside and made again."""
    miss_wait_seconds: NotNegative = 5.0
    """How long the bytes that a miss fetched are kept for a transfer to take them over."""

    def peer_token(self) -> str:
        token = _token(self.token, self.token_file, "agent.token")
        if token is None:
            raise UsageError("agent.token: needed; set DYNREP_AGENT__TOKEN or agent.token_file")
        return token

    def endpoint_token(self) -> str | None:
        token = _token(self.client_token, self.client_token_file, "agent.client_token")
        if token == self.peer_token():
            raise UsageError("agent.client_token: must differ from agent.token")
        return token

    def client_tls(self) -> ssl.SSLContext:
        return tls_context(ssl.Purpose.SERVER_AUTH, "agent", self.ca_file, None, None)

    def server_tls(self) -> ssl.SSLContext | None:
        if self.cert_file is None:
            if self.key_file is not None:
                raise UsageError("agent.cert_file: needed with agent.key_file")
            return None
        return tls_context(ssl.Purpose.CLIENT_AUTH, "agent", None, self.cert_file, self.key_file)


def _token(value: SecretStr | None, file: Path | None, key: str) -> str | None:
    token = read_secret(value, file, key)
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise UsageError(f"{key}: must be printable ASCII without spaces, and not empty")
    return token
