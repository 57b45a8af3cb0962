"""Stands in for containers and machines: each is a folder and a loopback address of its own.

Only addresses and paths are replaced in what a host is given.
"""

import contextlib
import os
import re
import sys

import pytest

from tests.deploy.image import image, outside_environment
from tests.s3.clients import client
from tests.servers.process import HOST, Process, free_port, wait_until

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's 127.0.0.0/8 and systemd")

_PATH = re.compile(r"""(?<=[\s"'=\[>])/(etc|run|var|opt|prometheus)\b""")
_PORT = re.compile(r"\b(8700|8883|9000|9090|9092|9093|9464|9465)\b")
_ADDRESS = re.compile(r"""(?:://|@|")([a-z0-9.-]+):\d+(?![\w@])|host = "(.*)\"""")


class Network(contextlib.ExitStack):
    """`fixed` replaces the addresses of servers that are already running."""

    def __init__(self, folder, names, fixed):
        super().__init__()
        self.folder, self._fixed, self._ports = folder, fixed, {}
        self.addresses = {name: f"127.0.7.{number}" for number, name in enumerate(names, 2)}
        self.processes = {}

    def port(self, number):
        if int(number) not in self._ports:
            self._ports[int(number)] = free_port()
        return self._ports[int(number)]

    def translate(self, text, own):
        text = re.sub(r"\b(0\.0\.0\.0|127\.0\.0\.1)\b", own, text)
        for old, new in self._fixed.items():
            text = text.replace(old, new)
        for name, address in self.addresses.items():
            text = re.sub(rf'(?<=[/"]){re.escape(name)}(?=:\d)|(?<=host = "){re.escape(name)}', address, text)
        text = _PORT.sub(lambda match: str(self.port(match[0])), text)
        for match in _ADDRESS.finditer(text):
            assert (match[1] or match[2]).startswith("127."), f"{match[0]} would leave this machine"
        return text

    def wait_until(self, condition, what):
        """Fails at once, with the logs, if a process ends."""

        def check():
            assert all(process.poll() is None for process in self.processes.values()), self.logs()
            return condition()

        try:
            return wait_until(check, what, 180)
        except TimeoutError as error:
            raise AssertionError(f"{error}\n{self.logs()}") from None

    def logs(self):
        return "\n".join(
            f"== {name} ({p.poll()})\n{p.output()[-2000:]}" for name, p in self.processes.items()
        )


class Host:
    def __init__(self, network, name):
        self.network, self.name = network, name
        self.address = network.addresses.get(name, HOST)
        self.root = network.folder / "hosts" / name
        self.root.mkdir(parents=True)
        self._environment = {}

    def translate(self, text):
        text = self.network.translate(f" {text}", self.address)
        return _PATH.sub(lambda match: f"{self.root}{match[0]}", text)[1:]

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def make_folder(self, inside):
        self.path(inside).mkdir(parents=True, exist_ok=True)

    def write(self, inside, text):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        # Keys and passwords may hold what looks like a port.
        self.path(inside).write_text(text if re.match(r"-----|\w+$", text) else self.translate(text))

    def url(self, port, scheme="http"):
        return f"{scheme}://{self.address}:{self.network.port(port)}"

    def s3_client(self, secret, ca_file=None):
        key = {"access_key_id": "dynrep", "secret_access_key": secret}
        return client(self.url(9000, "https" if ca_file else "http"), key, ca_file and str(ca_file))

    def invocation(self, command):
        """The arguments and `Popen` options of a command that runs here."""
        environment = outside_environment() | self._environment
        environment["PATH"] = os.pathsep.join([str(image().bin), environment["PATH"], "/usr/sbin"])
        return [self.translate(word) for word in command], {"cwd": self.root, "env": environment}

    def start(self, command, environment):
        self._environment = {name: self.translate(value) for name, value in environment.items()}
        arguments, options = self.invocation(command)
        self.launch(arguments, **options)

    def launch(self, arguments, **options):
        """Nothing in `arguments` is replaced."""
        process = Process(arguments, self.root / "output.log", **options)
        self.network.processes[self.name] = self.network.enter_context(process)
