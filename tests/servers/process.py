"""Ports, waiting, and child processes that never outlive this one."""

import asyncio
import contextlib
import fcntl
import functools
import http.client
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HOST = "127.0.0.1"
# Below the ports that Linux (32768 up) and macOS (49152 up) give to clients, and Kubernetes' node ports.
PORTS = range(20000, 30000)

_handed_out = set()


class ServerError(RuntimeError):
    """A server is not installed, or did not start."""


def free_port():
    """A port that no other test run on this machine is given while this one lives."""
    for port in random.SystemRandom().sample(PORTS, len(PORTS)):
        if port in _handed_out:
            continue
        try:
            fcntl.lockf(_port_locks(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
        except OSError:
            continue
        _handed_out.add(port)
        if can_bind(port):
            return port
    raise ServerError("no free port")


@functools.cache
def _port_locks():
    """One byte of this file is locked for each port. All users share it."""
    path = Path(tempfile.gettempdir()) / "dynrep-test-ports.lock"
    with contextlib.suppress(FileExistsError):
        path.touch(exist_ok=False)
        path.chmod(0o666)
    return os.open(path, os.O_RDWR | os.O_NOFOLLOW)


def can_bind(port):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return False
    return True


def is_listening(port):
    with socket.socket() as probe:
        probe.settimeout(2)
        return probe.connect_ex((HOST, port)) == 0


def http_request(port, path, method="GET"):
    """The body of a loopback server's answer. Raises `OSError`, with the body, for an error status."""
    with contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=30)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        body = response.read().decode()
    if response.status >= 400:
        raise OSError(f"{method} {path}: {response.status} {body}")
    return body


def wait_until(condition, what, seconds=60):
    """Returns the first true value of `condition()`. It blocks: async tests can use `asyncio.to_thread`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.05)
    return value


def run_blocking(coroutine):
    """Runs it in a loop of its own, so the caller may be sync or async."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, coroutine).result()


def find_program(name, *folders):
    search = [
        *folders,
        *(ROOT / ".cache" / tools / "bin" for tools in ("interop", "seaweedfs")),
        Path(sys.executable).parent,
        os.environ.get("PATH", ""),
        "/usr/sbin",
        "/usr/local/sbin",
    ]
    found = shutil.which(name, path=os.pathsep.join(map(str, search)))
    if found is None:
        raise ServerError(f"{name} is not installed: `make setup` or `make interop` installs it")
    return found


@functools.cache
def _reaper():
    command = [sys.executable, "-I", "-S", Path(__file__).with_name("reaper.py")]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0, start_new_session=True
    )


def tell_reaper(line):
    _reaper().stdin.write(f"{line}\n".encode())


def scratch_folder(name):
    """A new folder, removed when this process ends."""
    folder = Path(tempfile.mkdtemp(prefix=f"dynrep-{name}-"))
    tell_reaper(f"+{folder}")
    return folder


@contextlib.contextmanager
def process_group(command, **options):
    """A `Popen` in a group of its own. Leaving kills whatever remains of the group."""
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as child:
        tell_reaper(f"+{child.pid}")
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
            tell_reaper(f"-{child.pid}")


class Process:
    """A background process whose stdout and stderr are appended to `log`."""

    def __init__(self, command, log, **options):
        self.log = log
        self._group = contextlib.ExitStack()
        with log.open("ab") as output:
            self._start_byte = output.tell()
            self._child = self._group.enter_context(self._launch(command, output, **options))
        self.pid = self._child.pid

    def _launch(self, command, output, **options):
        return process_group(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options)

    def output(self):
        return self.log.read_bytes()[self._start_byte :].decode(errors="replace")

    def poll(self):
        return self._child.poll()

    def wait(self, seconds=60):
        """The exit status. Raises `subprocess.TimeoutExpired`."""
        return self._child.wait(seconds)

    def send_signal(self, number):
        self._child.send_signal(number)

    def stop(self, seconds=60, how=signal.SIGTERM):
        """Asks it to end, and returns its status. Its children are left for `close`, so a leak shows."""
        self.send_signal(how)
        self.send_signal(signal.SIGCONT)
        try:
            return self.wait(seconds)
        except subprocess.TimeoutExpired:
            self.close()
            raise

    def kill(self):
        """SIGKILL for this process alone, as in a crash."""
        self._child.kill()
        return self.wait()

    def close(self):
        """Kills it and all its children."""
        self._group.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
