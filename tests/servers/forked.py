"""Starts dynrep by forking a server that has imported it already.

Importing dynrep takes longer than most of its commands do, and the tests start it hundreds of times. The
child is still a process of its own, with its own group, environment, folder and streams.
"""

import contextlib
import functools
import gc
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

from tests.servers.process import Process, tell_reaper

PRELOADED = [
    __name__,
    "controller.cli",
    "controller.admin.check",
    "controller.admin.recover.run",
    "controller.admin.status",
    "controller.admin.trash",
    "controller.admin.verify.run",
    "controller.agent.daemon",
    "controller.agent.importing",
    "controller.audit.once",
    "controller.daemon.run",
    "controller.replay.job",
]


@functools.cache
def _forking():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    return context


def _become_dynrep(arguments, cwd, env, stdout, stderr):
    gc.freeze()  # a collection would touch, and so copy, every page that is shared with the server
    os.setsid()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for stream, path in (sys.stdout, stdout), (sys.stderr, stderr):
        with path.open("ab") as file:
            os.dup2(file.fileno(), stream.fileno())
        stream.reconfigure(line_buffering=True, write_through=True)
    with Path(os.devnull).open() as nothing:
        os.dup2(nothing.fileno(), 0)
    sys.argv = ["dynrep", *arguments]
    runpy.run_module("controller", run_name="__main__")


class _Child:
    """The part of `subprocess.Popen` that `Process` uses."""

    def __init__(self, *settings):
        self._process = _forking().Process(target=_become_dynrep, args=settings)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, seconds=None):
        self._process.join(seconds)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("dynrep", seconds)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@contextlib.contextmanager
def forked_group(arguments, cwd, env, stdout, stderr):
    """Like `process_group`, for dynrep's arguments. `stdout` and `stderr` are paths to append to."""
    child = _Child(list(map(str, arguments)), cwd, env, stdout, stderr)
    tell_reaper(f"+{child.pid}")
    try:
        yield child
    finally:
        child.kill()  # it may have no group of its own yet
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        tell_reaper(f"-{child.pid}")


class ForkedProcess(Process):
    def _launch(self, arguments, output, **options):
        path = Path(output.name)
        return forked_group(arguments, stdout=path, stderr=path, **options)
