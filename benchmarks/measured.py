"""The CPU time and peak memory of a whole Python process."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from tests.servers.server import clean_environment

ROOT = Path(__file__).parents[1]
PORTS = {"DYNREP_METRICS__PORT": "0", "DYNREP_AUDIT__METRICS_PORT": "0"}
# Linux starts a child's peak memory at its parent's, so a small parent stands between.
LAUNCHER = """
import os, signal, sys
pid = os.posix_spawn(sys.executable, [sys.executable, *sys.argv[1:]], os.environ)
signal.signal(signal.SIGTERM, lambda *_: os.kill(pid, signal.SIGTERM))
_, status, usage = os.wait4(pid, 0)
print(f"\\n{usage.ru_utime + usage.ru_stime} {usage.ru_maxrss}", end="")
sys.exit(status != 0)
"""


class Usage(NamedTuple):
    cpu_seconds: float
    wall_seconds: float
    peak_mib: float
    output: str


class Measured:
    """Start-up and exit are included."""

    def __init__(self, *arguments, cwd=ROOT):
        self._output, self._errors = (tempfile.TemporaryFile("w+") for _ in range(2))  # noqa: SIM115
        self._arguments, self._started_at = list(map(str, arguments)), time.monotonic()
        self._launcher = subprocess.Popen(
            [sys.executable, "-S", "-c", LAUNCHER, *self._arguments],
            cwd=cwd,
            env=clean_environment() | PORTS | {"PYTHONPATH": str(ROOT)},
            stdout=self._output,
            stderr=self._errors,
        )

    def stop(self):
        self._launcher.terminate()
        return self.finish()

    def finish(self):
        with self._output, self._errors:
            try:
                failed = self._launcher.wait()
            finally:
                self._launcher.terminate()
            seconds = time.monotonic() - self._started_at
            self._output.seek(0), self._errors.seek(0)
            if failed:
                raise RuntimeError(f"{self._arguments} failed:\n{self._errors.read()[-4000:]}")
            output, _, usage = self._output.read().rpartition("\n")
        cpu_seconds, peak = map(float, usage.split())
        return Usage(cpu_seconds, seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), output)
