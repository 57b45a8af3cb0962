"""Makes the clients for a site's bucket from its config."""

import contextlib
import os
import tomllib
from datetime import timedelta
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import AzureStore, GCSStore, S3Store

from controller.agent.stores.errors import describe
from controller.config.section import read_secret
from controller.config.site import SiteSection
from controller.errors import UsageError

Client = S3Store | GCSStore | AzureStore

# Log sources know the agents' own requests by this.
USER_AGENT = "dynrep"
REQUEST_SECONDS = 120
_CLIENTS: dict[str, Any] = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}
_CREDENTIALS = {
    "s3": ("access_key_id", "secret_access_key", "session_token"),
    "az": ("account_name", "account_key", "sas_key", "tenant_id", "client_id", "client_secret"),
}


def bucket_settings(name: str, site: SiteSection, scheme: str) -> dict[str, str]:
    """The credentials, endpoint and region that the config gives, under obstore's names for them."""
    settings = _credentials(f"sites.{name}.store_credentials", site, scheme)
    if site.store_endpoint is not None:
        settings["base_url" if scheme == "gs" else "endpoint"] = site.store_endpoint.rstrip("/")
    if site.store_region is not None:
        if scheme != "s3":
            raise UsageError(f"sites.{name}.store_region: only for an s3:// store")
        settings["region"] = site.store_region
    return settings


def is_trusted(site: SiteSection) -> bool:
    """Whether the server's own checksums may stand in for reading a copy through."""
    if site.trust_store_checksums is not None:
        return site.trust_store_checksums
    has_endpoint = site.store_endpoint or any(name.startswith("AWS_ENDPOINT") for name in os.environ)
    return str(site.store).startswith("s3://") and not has_endpoint


def connect(name: str, site: SiteSection, scheme: str, bucket: str) -> Client:
    """An obstore client. It takes from the environment whatever the config leaves out."""
    config = bucket_settings(name, site, scheme)
    options: dict[str, Any] = {"user_agent": USER_AGENT, "timeout": timedelta(seconds=REQUEST_SECONDS)}
    if site.store_endpoint is not None:
        options["allow_http"] = site.store_endpoint.startswith("http://")
    if scheme == "s3":
        config["disable_bulk_delete"] = "true"  # Amazon logs a bulk delete without its User-Agent
        if is_trusted(site):
            config["unsigned_payload"] = "false"  # the server must verify each upload
        if "endpoint" in config:
            config["aws_endpoint_url_s3"] = config["endpoint"]  # or AWS_ENDPOINT_URL_S3 would win
    retry = {"max_retries": 4, "retry_timeout": timedelta(seconds=30)}
    try:
        client: Client = _CLIENTS[scheme](bucket, config=config, client_options=options, retry_config=retry)
    except (BaseError, ValueError) as error:
        raise UsageError(f"sites.{name}.store: {describe(error)}") from None
    return client


def _credentials(key: str, site: SiteSection, scheme: str) -> dict[str, str]:
    text = read_secret(None, site.store_credentials_file, key)
    if text is None:
        return {}
    if scheme == "gs":
        return {"service_account_key": text}
    allowed = _CREDENTIALS[scheme]
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        values = tomllib.loads(text)
        if values and all(name in allowed and isinstance(value, str) for name, value in values.items()):
            return values
    raise UsageError(f'{key}_file: must hold lines of key = "value", with keys among {", ".join(allowed)}')
