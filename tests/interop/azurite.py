"""Azurite, Microsoft's emulator of Azure Blob Storage. `make interop` installs it."""

import base64
import secrets

from azure.storage.blob import BlobServiceClient

from tests.servers.process import HOST, ROOT, find_program
from tests.servers.server import Server

SCRIPT = ROOT / ".cache/azurite/node_modules/.bin/azurite-blob"


class Azurite(Server):
    account = "dynreptest"

    def __init__(self, port=None):
        super().__init__(port)
        self.endpoint = f"http://{HOST}:{self.port}/{self.account}"
        self.key = base64.b64encode(secrets.token_bytes(32)).decode()

    def command(self):
        address = ["--blobHost", HOST, "--blobPort", self.port]
        flags = ["--location", self.folder, "--disableTelemetry", "--skipApiVersionCheck"]
        return [find_program("node"), SCRIPT, *address, *flags]

    def options(self):
        options = super().options()
        options["env"]["AZURITE_ACCOUNTS"] = f"{self.account}:{self.key}"
        return options

    def create_container(self):
        """Microsoft's own client for a fresh container, to put and inspect blobs."""
        login = {"account_name": self.account, "account_key": self.key}
        service = BlobServiceClient(self.endpoint, login, use_env_settings=False)
        return service.create_container(f"container-{secrets.token_hex(6)}")

    def site_keys(self, folder, container, prefix=""):
        """The config of a site in `container`."""
        folder.mkdir(parents=True, exist_ok=True)
        credentials = folder / "credentials.toml"
        credentials.write_text(f'account_name = "{self.account}"\naccount_key = "{self.key}"\n')
        return {
            "store": f"az://{container.container_name}/{prefix}",
            "store_endpoint": self.endpoint,
            "store_credentials_file": credentials,
            "state": folder / "state",
        }
