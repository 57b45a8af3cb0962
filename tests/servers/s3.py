"""An S3 server: SeaweedFS."""

import contextlib
import json
import secrets
import signal
import subprocess
from datetime import timedelta
from pathlib import Path

from obstore.exceptions import BaseError
from obstore.store import S3Store

from tests.servers.process import HOST, find_program, free_port, http_request
from tests.servers.server import Server

PROBE_BUCKET = "probe"


class S3(Server):
    region = "us-east-1"
    stop_signal = signal.SIGKILL  # it takes 15 s over SIGTERM, and keeps its data either way

    def __init__(self, port=None):
        super().__init__(port)
        self.endpoint = f"http://{HOST}:{self.port}"
        self.access_key = "dynrep-test"
        self.secret_key = secrets.token_hex(16)
        # Unless it is told, each part takes its port + 10000 for gRPC.
        parts = ("master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port")
        self._ports = {part: free_port() for part in (*parts, "filer.port.grpc", "s3.port.grpc")}

    def prepare(self):
        identity = {
            "name": "dynrep",
            "credentials": [{"accessKey": self.access_key, "secretKey": self.secret_key}],
            "actions": ["Admin", "Read", "Write", "List", "Tagging"],
        }
        (self.folder / "s3.json").write_text(json.dumps({"identities": [identity]}))

    def command(self):
        flags = self._ports | {
            "dir": self.folder,
            "ip": HOST,
            "ip.bind": HOST,
            "master.telemetry": "false",
            "master.resumeState": "false",  # or a restart waits 10 s for an election
            "master.volumeSizeLimitMB": 256,
            "volume.max": 5000,  # each bucket takes one or more
            "volume.minFreeSpace": "100MiB",
            "volume.preStopSeconds": 0,
            "filer.localSocket": self.folder / "filer.sock",
            "s3.localSocket": self.folder / "s3.sock",
            "s3.config": self.folder / "s3.json",
            "s3.port": self.port,
            "s3.port.iceberg": 0,
        }
        weed = find_program("weed")
        if "s3.port.lance" in subprocess.run([weed, "server", "-h"], capture_output=True, text=True).stderr:
            flags["s3.port.lance"] = 0  # only newer releases open this port
        return [weed, "server", "-filer", "-s3", *(f"-{k}={v}" for k, v in flags.items())]

    def options(self):
        options = super().options()
        options["env"]["WEED_MASTER_VOLUME_GROWTH_COPY_1"] = "1"
        return options

    def is_ready(self):
        """The port opens before bytes can be stored."""
        with contextlib.suppress(OSError, BaseError):
            if super().is_ready():
                with contextlib.suppress(OSError):  # it exists after a restart
                    self.create_bucket(PROBE_BUCKET)
                store = self.store(PROBE_BUCKET)
                store.put("probe", b"probe")
                return store.get("probe").bytes() == b"probe"
        return False

    def create_bucket(self, name=None):
        """Returns its name, a fresh one by default."""
        name = name or f"bucket-{secrets.token_hex(6)}"
        http_request(self._ports["filer.port"], f"/buckets/{name}/", "POST")
        return name

    def store(self, bucket):
        """An obstore client, to put and inspect objects."""
        return S3Store(
            bucket,
            endpoint=self.endpoint,
            region=self.region,
            access_key_id=self.access_key,
            secret_access_key=self.secret_key,
            client_options={"allow_http": True},
            retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=30)},
        )

    def close(self):
        super().close()
        # No flag moves these.
        for part in ("master", "volume", "filer", "s3"):
            with contextlib.suppress(OSError):
                Path(f"/tmp/seaweedfs-{part}-grpc-{self._ports[f'{part}.port.grpc']}.sock").unlink()
