"""Opens the store that a site's config names."""

from pathlib import Path

from controller.agent.stores import names
from controller.agent.stores.base import BadNameError
from controller.agent.stores.bucket import BucketStore
from controller.agent.stores.bucket_client import BucketClient, needs_direct_request
from controller.agent.stores.cloud import bucket_settings, connect, is_trusted
from controller.agent.stores.direct import DirectClient
from controller.agent.stores.folder import FolderStore
from controller.agent.stores.logins import make_login
from controller.agent.stores.marker import MarkedStore
from controller.config.site import SiteSection
from controller.errors import UsageError


def open_store(name: str, site: SiteSection) -> MarkedStore:
    """The store of the site `name`. Opening it changes nothing in it."""
    if site.store is None:
        raise UsageError(f"sites.{name}.store: needed for this command")
    if isinstance(site.store, Path):
        return FolderStore(site.store)
    if site.state is None:
        raise UsageError(f"sites.{name}.state: a site with a bucket needs a folder for its agent's state")
    scheme, _, path = site.store.partition("://")
    try:
        names.check_name(path)
        if needs_direct_request(path) or names.leads_astray(path):
            raise BadNameError(path, f"a part is empty, '.', '..' or {names.OWN}, or has a control character")
    except BadNameError as error:
        raise UsageError(f"sites.{name}.store: {error}") from None
    # The name is one that no folder of the user's has, since each start empties it.
    spool = site.state / "dynrep-spool"
    bucket = path.partition("/")[0]
    direct = DirectClient(make_login(scheme, bucket, bucket_settings(name, site, scheme)))
    client = BucketClient(scheme, connect(name, site, scheme, bucket), direct)
    return BucketStore(client, site.store, spool, site.storage_class, is_trusted(site))
