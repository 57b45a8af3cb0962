"""However the demo ends, it says why and leaves nothing."""

import os
import signal
import socket
import subprocess
import sys

import pytest

from controller.demo import scene
from tests.demo.watching import alive, parts
from tests.servers.process import HOST, ROOT, wait_until


@pytest.fixture
def demo(dynrep, tmp_path):
    """One whose parts have all been started. Afterwards, nothing of it may be left."""
    process = dynrep.start("demo", "--duration", "600", "--metrics-port", "0", env={"TMPDIR": tmp_path})

    def started():
        assert process.poll() is None, process.output()
        process.parts = parts(process.pid)
        return any(command.endswith("--site edge") for command in process.parts)

    wait_until(started, "the parts", 180)
    assert list(tmp_path.iterdir())
    yield process
    if process.poll() == -signal.SIGKILL:
        wait_until(lambda: not alive(process.parts.values()) and not any(tmp_path.iterdir()), "the keeper")
    assert alive(process.parts.values()) == []
    assert list(tmp_path.iterdir()) == []
    assert "Traceback" not in process.output()


def test_ctrl_c_gives_the_summary(demo):
    wait_until(lambda: "Metrics:" in demo.output(), "the workload", 180)
    os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
    assert demo.wait() == 0
    assert "Summary after" in demo.output()


def test_sigterm_during_the_start(demo):
    assert demo.stop() == 0


def test_sigkill(demo):
    assert demo.kill() == -signal.SIGKILL


def test_it_fails_when_a_part_dies(demo):
    next(part for command, part in demo.parts.items() if " audit " in command).kill()
    assert demo.wait() == 1
    assert "dynrep: the audit ended (signal 9" in demo.output()


def test_an_output_that_nobody_reads(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "controller", "demo", "--metrics-port", "0"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with os.fdopen(writing, "wb") as output:
        done = subprocess.run(command, cwd=ROOT, env=environment, stdout=output, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"")
    assert list(tmp_path.iterdir()) == []


def test_a_port_that_is_taken(dynrep, monkeypatch):
    with socket.create_server((HOST, 0)) as taken:
        port = taken.getsockname()[1]
        done = dynrep.run("demo", "--metrics-port", port)
        monkeypatch.setattr(scene, "USUAL_METRICS_PORT", port)
        assert scene.choose_ports(None).metrics != port
    assert done.returncode == 2
    assert f"--metrics-port: cannot listen on {HOST}:{port}" in done.stderr


@pytest.mark.parametrize("duration", ["0", "nan"])
def test_a_duration_that_is_none(dynrep, duration):
    done = dynrep.run("demo", "--duration", duration)
    assert (done.returncode, done.stderr.split(":")[1]) == (2, " --duration")


def test_without_the_extra():
    script = "import sys; sys.modules['amqtt'] = None; from controller.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", script, "demo"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 2
    assert "extra `demo` (missing: amqtt)" in done.stderr
