"""Runs the `dynrep` command as a user would."""

import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.servers.forked import ForkedProcess, forked_group
from tests.servers.process import ROOT, Process, process_group, scratch_folder
from tests.servers.server import clean_environment

SHOWN_CHARACTERS = 20_000


class Dynrep:
    """Leaving it kills every process that it started. They run in `cwd`, by default an empty folder."""

    def __init__(self, cwd=None, python=sys.executable):
        self._command = [python, "-m", "controller"]
        self._folder = scratch_folder("command")
        self.cwd = cwd or self._folder / "cwd"
        self.cwd.mkdir(exist_ok=True)
        self._started = []
        self._finished = []

    def run(self, *args, input=None, env=None, cwd=None, seconds=240):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        text = {"encoding": "utf-8", "errors": "surrogateescape"}
        with process_group([*self._command, *args], **self._options(env, cwd), **pipes, **text) as child:
            try:
                stdout, stderr = child.communicate(input, seconds)
            except subprocess.TimeoutExpired as error:
                output = (error.stdout or b"") + (error.stderr or b"")
                self._finished.append((args, "timed out", output.decode(errors="replace")))
                raise
        self._finished.append((args, child.returncode, stdout + stderr))
        return subprocess.CompletedProcess(child.args, child.returncode, stdout, stderr)

    def start(self, *args, env=None, cwd=None):
        log = self._folder / f"{len(self._started)}.log"
        process = self._launch(args, log, env, cwd)
        self._started.append((args, process))
        return process

    def _launch(self, args, log, env, cwd):
        return Process([*self._command, *args], log, **self._options(env, cwd))

    def _options(self, env, cwd):
        fixed = {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}
        extra = {name: str(value) for name, value in (env or {}).items()}
        return {"cwd": cwd or self.cwd, "env": clean_environment() | fixed | extra}

    def outputs(self):
        """A title and the end of the output, for each process."""
        started = [(args, process.poll(), process.output()) for args, process in self._started]
        for args, status, output in self._finished + started:
            title = f"dynrep {shlex.join(map(str, args))} ({'running' if status is None else status})"
            yield title, output[-SHOWN_CHARACTERS:]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for _args, process in self._started:
            process.close()
        shutil.rmtree(self._folder, ignore_errors=True)


class QuickDynrep(Dynrep):
    """Forks dynrep where that makes no difference: with no input, and no settings for Python itself."""

    def run(self, *args, input=None, env=None, cwd=None, seconds=240):
        if input is not None or self._needs_new_python(env):
            return super().run(*args, input=input, env=env, cwd=cwd, seconds=seconds)
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        paths = {"stdout": folder / "stdout", "stderr": folder / "stderr"}
        with forked_group(args, **self._options(env, cwd), **paths) as child:
            try:
                child.wait(seconds)
            finally:
                stdout, stderr = (path.read_text("utf-8", "surrogateescape") for path in paths.values())
                self._finished.append((args, child.poll(), stdout + stderr))
        return subprocess.CompletedProcess(args, child.poll(), stdout, stderr)

    def _launch(self, args, log, env, cwd):
        if self._needs_new_python(env):
            return super()._launch(args, log, env, cwd)
        return ForkedProcess(args, log, **self._options(env, cwd))

    def _needs_new_python(self, env):
        read_at_start = {
            name for name in env or {} if name.startswith(("PYTHON", "LANG", "LC_", "TZ", "TMP"))
        }
        if read_at_start - {"PYTHONDONTWRITEBYTECODE", "PYTHONPATH"}:
            return True
        return str((env or {}).get("PYTHONPATH", ROOT)) != str(ROOT)
