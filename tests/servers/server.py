"""What all servers share."""

import os
import shutil
import signal

from tests.servers.process import (
    Process,
    ServerError,
    can_bind,
    free_port,
    is_listening,
    scratch_folder,
    wait_until,
)

START_SECONDS = 180


def clean_environment():
    """This process's environment, without dynrep's settings, proxies or anything that leads to a cloud."""
    prefixes = (
        "DYNREP_",
        "AWS_",
        "AZURE_",
        "GOOGLE_",
        "GCS_",
        "GCE_",
        "CLOUDSDK_",
        "IDENTITY_",
        "MSI_",
        "PG",
    )
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith(prefixes) and not name.upper().endswith(("_PROXY", "SERVICE_ACCOUNT"))
    }
    return kept | {"AWS_EC2_METADATA_DISABLED": "true"}


class Server:
    """Entering starts it, and leaving removes its data. In between, ports and data survive restarts."""

    stop_signal = signal.SIGTERM

    def __init__(self, port=None):
        self.name = type(self).__name__
        self.port = port or free_port()
        self.folder = scratch_folder(self.name.lower())
        self._process = None
        self._prepared = False

    def prepare(self):
        """Writes what the first start needs."""

    def command(self):
        raise NotImplementedError

    def options(self):
        """Arguments for `Popen`."""
        return {"cwd": self.folder, "env": clean_environment()}

    def is_ready(self):
        return is_listening(self.port)

    @property
    def pid(self):
        return self._process.pid

    @property
    def running(self):
        return self._process is not None and self._process.poll() is None

    def output(self):
        """What it has written since it last started."""
        return self._process.output()

    def start(self):
        """Returns once it serves clients. Does nothing if it is running."""
        if self.running:
            return
        if not can_bind(self.port):
            raise ServerError(f"{self.name} cannot start: port {self.port} is taken")
        if not self._prepared:
            self.prepare()
            self._prepared = True
        self._process = Process(self.command(), self.folder / "output.log", **self.options())
        try:
            wait_until(lambda: not self.running or self.is_ready(), self.name, START_SECONDS)
        except TimeoutError:
            self.kill()
        if not self.running:
            self.kill()
            raise ServerError(f"{self.name} did not start:\n{self.output()[-4000:]}")

    def stop(self):
        if self._process is not None:
            self._process.stop(how=self.stop_signal)
            self._process.close()

    def kill(self):
        if self._process is not None:
            self._process.close()

    def close(self):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()
