"""Makes obstore clients, and turns their failures into ours."""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
from obstore.store import AzureStore, GCSStore, S3Store

from controller.agent.stores.base import ChangedError, StoreError, StoreFullError
from controller.config.section import read_secret
from controller.config.site import SiteSection
from controller.errors import UsageError

Client = S3Store | GCSStore | AzureStore

# Log sources know the agents' own requests by this.
USER_AGENT = "dynrep"
_FULL = re.compile(
    r"507 Insufficient Storage|<Code>\w*(StorageFull|QuotaExceeded|InsufficientStorage)</Code>"
)
_CREDENTIALS = {
    "s3": ("access_key_id", "secret_access_key", "session_token"),
    "az": ("account_name", "account_key", "sas_key", "tenant_id", "client_id", "client_secret"),
}


def connect(name: str, site: SiteSection, scheme: str, bucket: str) -> Client:
    config: dict[str, Any] = _credentials(f"sites.{name}.store_credentials", site, scheme)
    client: dict[str, Any] = {"user_agent": USER_AGENT, "timeout": timedelta(seconds=120)}
    if site.store_endpoint is not None:
        config["base_url" if scheme == "gs" else "endpoint"] = site.store_endpoint.rstrip("/")
        client["allow_http"] = site.store_endpoint.startswith("http://")
    if site.store_region is not None:
        if scheme != "s3":
            raise UsageError(f"sites.{name}.store_region: only for an s3:// store")
        config["region"] = site.store_region
    if scheme == "s3":
        config["disable_bulk_delete"] = True  # Amazon logs a bulk delete without its User-Agent
    retry = {"max_retries": 4, "retry_timeout": timedelta(seconds=30)}
    kinds: dict[str, Any] = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}
    try:
        store: Client = kinds[scheme](bucket, config=config, client_options=client, retry_config=retry)
    except (BaseError, ValueError) as error:
        raise UsageError(f"sites.{name}.store: {describe(error)}") from None
    return store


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


def describe(error: Exception) -> str:
    """Without obstore's debug dump, a server's XML, or a URL's query, which can hold a signature."""
    line = str(error).partition("\n")[0]
    code = re.search(r"<Code>(\w+)</Code>", str(error))
    return re.sub(r"\?\S+", "", line.partition("<")[0]).strip()[:1500] + (f" {code[1]}" if code else "")


@contextlib.contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except (AlreadyExistsError, PreconditionError):
        raise ChangedError("other bytes took the name") from None
    except (BaseError, OSError, ValueError) as error:
        kind = StoreFullError if _FULL.search(str(error)) else StoreError
        raise kind(describe(error)) from None
