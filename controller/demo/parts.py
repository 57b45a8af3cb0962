"""The demo's processes and their folder, none of which outlive it."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from controller.config.variables import PREFIX
from controller.demo import keeper
from controller.errors import DynrepError

SHOWN_LINES = 15


class Parts:
    """The processes that the demo has started. Each logs to a file in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # A group of their own, so that Ctrl-C reaches only the demo, which still needs them for its summary.
        command = [sys.executable, "-I", "-S", keeper.__file__, str(folder)]
        quiet = subprocess.DEVNULL
        self._keeper = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
        )
        self._running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, module: str, *arguments: str) -> None:
        """Run a Python module as the part `name`, out of reach of the user's `DYNREP_` variables."""
        environment = {key: value for key, value in os.environ.items() if not key.startswith(PREFIX)}
        # The same code as this process, although the working directory differs.
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        with self._log(name).open("wb") as log:
            self._running[name] = subprocess.Popen(
                [sys.executable, "-m", module, *arguments],
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=self._keeper.pid,
            )

    def check(self) -> None:
        """Raises if a part has ended."""
        for name, process in self._running.items():
            if (status := process.poll()) is not None:
                how = f"status {status}" if status >= 0 else f"signal {-status}, {signal.strsignal(-status)}"
                raise self.failure(name, f"the {name} ended ({how})")

    def failure(self, name: str, what: str) -> DynrepError:
        """An error that says `what`, and quotes the end of the part's log, which is about to be removed."""
        lines = self._log(name).read_text(errors="replace").splitlines()[-SHOWN_LINES:]
        return DynrepError("\n  ".join([f"{what}. The {name}'s log ends:", *lines]) if lines else what)

    def close(self) -> None:
        """Kill the parts. Nothing of theirs is kept, so they need no time to finish."""
        keeper.kill_group(self._keeper.pid)
        for process in (self._keeper, *self._running.values()):
            process.communicate()

    def _log(self, name: str) -> Path:
        return self.folder / f"{name}.log"


@contextlib.contextmanager
def open_parts() -> Iterator[Parts]:
    try:
        folder = Path(tempfile.mkdtemp(prefix="dynrep-demo-"))
    except OSError as error:
        raise DynrepError(f"cannot make a temporary folder: {error}") from None
    try:
        with contextlib.closing(Parts(folder)) as parts:
            yield parts
    finally:
        keeper.remove(folder)
